// Decides how much to ask the controller for, and how often.

import { epochsRun, get } from "./api.js";
import { fetchHistory } from "./history.js";

const LIMITS = {
  pairs: 1000,
  flows: 50,
  pairFlows: 1000,
  switches: 5000,
  links: 40_000,
  rules: 50,
  events: 50,
};

/** A second, or more on a large network, where each answer costs the controller a sort. */
export const pause = (status) => Math.min(Math.max(1000, status.flows / 20), 10_000);

/** The map's rows are the bulk of what is fetched: about 700 of them a second are allowed. */
function networkIsDue(network, status) {
  if (!network || network.connected !== status.switches) return true;
  return performance.now() - network.fetched > (status.switches + status.links) / 0.7;
}

async function fetchNetwork(status) {
  const switches = await get("switches", { limit: LIMITS.switches });
  const links = await get("links", { limit: LIMITS.links });
  const byDpid = new Map(switches.switches.map((device) => [device.dpid, device]));
  return {
    fetched: performance.now(),
    connected: status.switches,
    switches: switches.switches,
    links: links.links,
    borders: links.borders,
    partial: switches.total > switches.switches.length || links.total > links.links.length,
    device: (dpid) => byDpid.get(dpid),
    name: (dpid) => byDpid.get(dpid)?.name ?? dpid,
  };
}

/** The picked flow as it is now; for a picked pair of hosts, its largest flow. */
async function fetchPicked({ src, dst, id }, sort) {
  const limit = id === undefined ? 1 : LIMITS.pairFlows;
  const { flows, total } = await get("flows", { src, dst, sort, limit });
  const flow = id === undefined ? flows[0] : flows.find((each) => each.id === id);
  return { flow, total, ended: !flow && total === flows.length };
}

/** Everything that the page shows for the choices in `view`, one request at a time. */
export async function fetchSnapshot(view, last) {
  const { by, sort, q, pick } = view;
  const status = await get("status");
  const network = networkIsDue(last?.network, status) ? await fetchNetwork(status) : last.network;
  return {
    view,
    status,
    network,
    networkAge: (performance.now() - network.fetched) / 1000,
    running: await epochsRun(),
    matrix: await get("matrix", { by, sort, q, limit: LIMITS.pairs }),
    flows: await get("flows", { sort, q, limit: LIMITS.flows }),
    picked: pick?.by === "host" ? await fetchPicked(pick, sort) : null,
    unattributed:
      status.mode === "observe" ? await get("unattributed", { limit: LIMITS.rules }) : null,
    events: await get("events", { limit: LIMITS.events }),
    history: await fetchHistory(view, status, network, last?.history),
    at: new Date(),
  };
}
