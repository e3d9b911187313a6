// The strip under the map that tells of the picked flow, pair, switch or link.

import { byId, element, resize, setText } from "./dom.js";
import * as format from "./format.js";
import { describeLink, sameLink } from "./links.js";

export function describeSwitch(device) {
  const budget = device.budget === null ? "" : ` of a budget of ${format.load(device.budget)}`;
  const trip = device.round_trip_seconds;
  return [
    device.name,
    `dpid ${device.dpid}`,
    format.trouble(device),
    `Load ${format.load(device.load)} entries/s${budget}`,
    `last-hop ${format.load(device.last_hop_load)}, poll-all ${format.load(device.poll_all_load)}`,
    `${format.plural(device.hosts, "host")}, round trip ${trip === null ? format.UNKNOWN : `${format.load(trip * 1000)} ms`}`,
  ].filter(Boolean);
}

function describe({ view: { pick }, picked, network }) {
  if (pick.by === "switch")
    return [pick.title, "These edge switches are marked. Pick a flow to see a path."];
  if (pick.by === "group") return [pick.title, "The history below sums these groups' hosts."];
  if (pick.by === "link") {
    const now = pick.links.map((link) => network.links.find((each) => sameLink(each, link)));
    const lines = now.filter(Boolean).map((link) => describeLink(link, network));
    return [pick.title, ...(lines.length ? lines : ["This link is down."])];
  }
  if (pick.by === "device") {
    const device = network.device(pick.dpid);
    return device ? describeSwitch(device) : [pick.dpid, "This switch has left."];
  }
  const { flow, total, ended } = picked;
  if (ended)
    return [
      pick.title,
      pick.id === undefined ? "This pair has no active flow." : "This flow has ended.",
    ];
  if (!flow) return [pick.title, "This flow is no longer among its pair's largest."];
  return [
    format.flowName(flow),
    (flow.src_name || flow.dst_name) && format.arrow(flow.src, flow.dst),
    `${format.rate(flow.bytes_per_second)} ${format.rateError(flow)}`.trim(),
    flow.delay_seconds !== null && `delay ${format.delay(flow.delay_seconds)}`,
    flow.readable ? `age ${format.seconds(flow.age_seconds)}` : "no switch on its path may be read",
    pick.id === undefined && total > 1 && `the largest of ${format.count(total)} flows`,
  ].filter(Boolean);
}

export function showPicked(snapshot) {
  byId("picked").hidden = !snapshot.view.pick;
  if (!snapshot.view.pick) return;
  const [title, ...notes] = describe(snapshot);
  setText(byId("picked-title"), title);
  setText(byId("picked-note"), notes.join(" · "));

  const flow = snapshot.picked?.flow;
  const make = () => {
    const hop = element("li");
    hop.append(element("span"), element("span"));
    return hop;
  };
  resize(byId("hops"), flow?.path.length ?? 0, make).forEach((hop, index) => {
    const last = flow.path[index] === flow.read_at;
    hop.title = snapshot.network.name(flow.path[index]) + (last ? ", where it was last read" : "");
    hop.classList.toggle("read", last);
    setText(hop.firstChild, snapshot.network.name(flow.path[index]));
    setText(hop.lastChild, format.plural(flow.reads[index], "read"));
  });
}
