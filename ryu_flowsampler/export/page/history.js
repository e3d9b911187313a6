// Charts of the picked pair, switch or link over time, or else of all traffic.

import { Refused, get } from "./api.js";
import { makeChart, showChart } from "./chart.js";
import { byId, element, resize, setText } from "./dom.js";
import * as format from "./format.js";

// For each range in seconds, the step that gives it a few hundred points at most.
const STEPS = { 600: 10, 3600: 10, 86400: 600, 604800: 3600 };
// Steps are 10 s long, and a long range changes slowly.
const freshFor = (range) => Math.max(5000, STEPS[range] * 100);

const perSecond = (field) => (point) =>
  point.measured_seconds > 0 ? point[field] / point.measured_seconds : null;
const CHARTS = {
  pair: [
    ["Traffic", perSecond("bytes"), format.rate],
    ["Packets", perSecond("packets"), (value) => `${format.load(value)}/s`],
  ],
  device: [
    ["Entries read", perSecond("entries_read"), (value) => `${format.load(value)}/s`],
    ["Control messages", perSecond("control_bytes"), format.rate],
  ],
  link: [
    ["Traffic", (point) => point.bytes_per_second, format.rate],
    ["Loss", (point) => point.loss, format.share],
    ["Delay", (point) => point.delay_seconds, format.delay],
  ],
};

/** What to ask for, with a name for each line if there are several. */
function subject(pick, network) {
  if (!pick) return { title: "All traffic", kind: "pair", lines: [{ query: {} }] };
  if (pick.by === "device") {
    const lines = [{ query: { switch: pick.dpid } }];
    return { title: network.name(pick.dpid), kind: "device", lines };
  }
  if (pick.by === "link") {
    const lines = pick.links.map((link) => ({
      name: format.linkName(link, network),
      query: { link: `${link.src}:${link.src_port}`, dst: link.dst },
    }));
    return { title: pick.title, kind: "link", lines };
  }
  const { by, src, dst } = pick;
  return { title: pick.pair ?? pick.title, kind: "pair", lines: [{ query: { by, src, dst } }] };
}

export async function fetchHistory({ pick, range }, status, network, last) {
  if (!status.history) return null;
  const same = last && last.pick === pick && last.range === range;
  if (same && performance.now() - last.fetched < freshFor(range)) return last;
  const found = { ...subject(pick, network), pick, range, fetched: performance.now() };
  try {
    for (const line of found.lines) {
      const query = { ...line.query, from: `${range}s`, step: STEPS[range] };
      line.points = (await get("history", query)).points;
    }
  } catch (error) {
    if (!(error instanceof Refused)) throw error;
    found.problem = error.reason;
  }
  return found;
}

export function showHistory({ history }) {
  const points = history && !history.problem ? history.lines.flatMap((line) => line.points) : [];
  let note = history?.problem ?? (points.length ? "" : "The first step has not ended yet.");
  if (!history) note = "None is kept. Start the controller with history = FILE.";
  setText(byId("history-subject"), history?.title ?? "");
  setText(byId("history-note"), note);
  byId("history-range").hidden = !history;

  const named = points.length ? history.lines.filter((line) => line.name) : [];
  resize(byId("history-key"), named.length, () => element("span")).forEach((key, index) =>
    setText(key, named[index].name),
  );
  const charts = points.length ? CHARTS[history.kind] : [];
  const from = points.reduce((least, point) => Math.min(least, point.time), Infinity);
  const to = points.reduce((most, point) => Math.max(most, point.time + point.seconds), 0);
  resize(byId("charts"), charts.length, makeChart).forEach((figure, index) => {
    const [title, value, unit] = charts[index];
    const lines = history.lines.map(({ name, points }) => ({
      name,
      points: points.map((point) => ({ ...point, value: value(point) })),
    }));
    showChart(figure, { title, unit, lines, from, to });
  });
}
