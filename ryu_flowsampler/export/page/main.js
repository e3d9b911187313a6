// Joins the controls, the polling and the views.

import { Locked, downloadMatrix, setToken } from "./api.js";
import { showBatteries } from "./batteries.js";
import { onThemeChange } from "./colours.js";
import { byId } from "./dom.js";
import { showEvents } from "./events.js";
import { showHealth } from "./health.js";
import { HeatMap } from "./heatmap.js";
import { showHistory } from "./history.js";
import { showLedger } from "./ledger.js";
import { Links } from "./links.js";
import { Lists } from "./lists.js";
import { showPicked } from "./picked.js";
import { poll } from "./poll.js";
import { fetchSnapshot, pause } from "./snapshot.js";
import { showTiles } from "./tiles.js";
import { Topology } from "./topology.js";

const RETRY_MS = 2000;
const TYPING_MS = 250;

let pick = null;
let snapshot = null;
let error = null;
let downloadError = null;
let typing;

const views = [new Topology(choose), new HeatMap(choose), new Lists(choose), new Links(choose)];
const chosen = (name) => document.querySelector(`[name=${name}]:checked`).value;
const matrixQuery = () => ({
  by: chosen("by"),
  sort: chosen("sort"),
  q: byId("search").value.trim(),
});

function show() {
  if (snapshot || error) showHealth(snapshot, error, downloadError);
  if (!snapshot) return;
  showTiles(snapshot);
  showLedger(snapshot);
  showBatteries(snapshot);
  showPicked(snapshot);
  showHistory(snapshot);
  showEvents(snapshot);
  for (const view of views) view.show(snapshot);
}

const refresh = poll(async () => {
  try {
    const view = { ...matrixQuery(), pick, range: chosen("range") };
    snapshot = await fetchSnapshot(view, error ? null : snapshot);
    error = null;
  } catch (caught) {
    error = caught;
  }
  show();
  if (error) return error instanceof Locked ? Infinity : RETRY_MS;
  return pause(snapshot.status);
});

function choose(next) {
  pick = next;
  if (next) byId("network").scrollIntoView({ block: "nearest" });
  refresh();
}

for (const radio of document.querySelectorAll("[type=radio]")) {
  radio.addEventListener("change", ["shade", "unit"].includes(radio.name) ? show : refresh);
}
onThemeChange(show);
byId("find").addEventListener("input", show);
byId("search").addEventListener("input", () => {
  clearTimeout(typing);
  typing = setTimeout(refresh, TYPING_MS);
});
byId("unpick").addEventListener("click", () => choose(null));
document.addEventListener("keydown", (event) => event.key === "Escape" && pick && choose(null));

byId("login").addEventListener("submit", (event) => {
  event.preventDefault();
  setToken(byId("token").value.trim());
  event.target.reset();
  refresh();
});

byId("csv").addEventListener("click", async () => {
  byId("csv").disabled = true;
  downloadError = await downloadMatrix(matrixQuery()).then(
    () => null,
    (caught) => caught,
  );
  byId("csv").disabled = false;
  show();
});
