// Says whether the figures can be trusted: the state in the header, and notices under it.

import { Locked, hasToken } from "./api.js";
import { byId, element, resize, setText } from "./dom.js";
import * as format from "./format.js";

const LABELS = {
  live: "Live",
  waiting: "No switches yet",
  standby: "Standby",
  stale: "Stale figures",
  stalled: "Epochs stopped",
  lost: "Controller lost",
  locked: "Token needed",
};

/** The FlowsamplerBatteryLow alert draws the same line. */
const LOW_DAYS = 14;

/** The FlowsamplerMatrixStale alert draws the same line. */
const staleAfter = (status) =>
  Math.max(status.max_age_limit_seconds + 4 * status.epoch_seconds, 5);

/** The age of a pair with no active flow is the time since it ended, and its figures are final. */
export const isStale = (row, status) => row.flows !== 0 && row.age_seconds > staleAfter(status);

function stateOf(snapshot, error) {
  if (error) return error instanceof Locked ? "locked" : "lost";
  const { status, running, network } = snapshot;
  if (!running) return "stalled";
  if (status.role === "standby") return "standby";
  if (network.switches.length === 0) return "waiting";
  return status.switches === 0 || status.max_age_seconds > staleAfter(status) ? "stale" : "live";
}

function* controllerNotices(status) {
  const { role, peer, other_forwarders: others, refused_switches: refused } = status;
  if (role === "standby") {
    const other =
      peer.role === "active"
        ? `The live figures are at ${peer.address}.`
        : `Its peer ${peer.address} is not known to be active: ${peer.problem ?? "it stands by too"}.`;
    yield ["This controller is the standby.", `It reads and forwards nothing. ${other}`];
  }
  if (status.standby_ready === false)
    yield ["No standby is ready.", `The peer is ${peer.address}: ${peer.problem ?? "it is active"}.`];
  if (others.length) {
    yield [
      "Another controller forwards on these switches.",
      `Packets may be delivered twice. Stop ${others.join(", ")}, or set peer on both.`,
    ];
  }
  if (refused.length) {
    const some = refused.slice(0, 5).map((each) => `${each.address} (OpenFlow ${each.version})`);
    const more = refused.length > some.length ? " and more" : "";
    yield [
      "Switches were refused: they do not offer OpenFlow 1.3.",
      `They call from ${some.join(", ")}${more}. In Open vSwitch, set protocols=OpenFlow13.`,
    ];
  }
}

function* notices(state, snapshot, error) {
  if (state === "locked") return;
  if (state === "lost") {
    const cause = error.name === "Error" ? error.message : "It does not answer";
    const shown = snapshot ? ` The figures below are from ${snapshot.at.toLocaleString()}.` : "";
    yield ["The controller is lost.", `${cause}. The page keeps trying.${shown}`];
    return;
  }
  const { status, network } = snapshot;
  if (state === "stalled")
    yield ["Epochs have stopped.", "The controller answers but reads no flows. See its log."];
  yield* controllerNotices(status);
  if (state === "waiting") {
    yield [
      "No switches yet.",
      "Point an OpenFlow 1.3 switch at this controller: ovs-vsctl set-controller BRIDGE tcp:HOST:6653",
    ];
  }
  if (status.max_age_seconds > staleAfter(status)) {
    const age = format.seconds(status.max_age_seconds);
    yield [
      "Some figures are stale.",
      `A flow has not been read for ${age}. Look for a silent switch or a spent budget.`,
    ];
  }
  const troubled = network.switches.filter(format.trouble);
  if (troubled.length) {
    const names = troubled
      .slice(0, 5)
      .map((device) => `${device.name} (${format.trouble(device)})`);
    const title = `${format.plural(troubled.length, "switch is", "switches are")} not answering.`;
    yield [title, names.join(", ") + (troubled.length > names.length ? " and more" : "")];
  }
  const { energy } = status;
  if (energy.days_left !== null && energy.days_left < LOW_DAYS) {
    const left = format.days(energy.days_left);
    yield ["A battery will soon be flat.", `By the model, ${energy.first_flat_name} has ${left} left.`];
  }
  if (status.advice) yield ["Another policy would spare the batteries:", `${status.advice}.`];
  if (energy.in_band_unknown.length && state !== "standby")
    yield ["in_band names no known switch.", `Check ${energy.in_band_unknown.join(", ")}.`];
  if (status.unreadable_flows) {
    const title = `${format.plural(status.unreadable_flows, "flow")} cannot be read.`;
    yield [
      title,
      "No switch on the path may be read, so the rate is unknown and the total is a lower bound.",
    ];
  }
  if (status.unattributed.share >= 0.01) {
    const { share, advice } = status.unattributed;
    yield [`${format.percent(share)} of the traffic is not in the matrix.`, `The cause: ${advice}.`];
  }
  if (status.caps_reached.length)
    yield ["A cap was reached.", `See the setting ${status.caps_reached.join(", ")}.`];
  if (status.history_problem) yield ["The history is not being written.", status.history_problem];
  for (const name of status.bad_files)
    yield [`The ${name} file is bad.`, "The last good one is in force. The log has the cause."];
  if (network.partial)
    yield [
      "The map is incomplete.",
      "The network has more switches or links than this page fetches.",
    ];
}

export function showHealth(snapshot, error, downloadError) {
  const state = stateOf(snapshot, error);
  const newlyLocked = state === "locked" && byId("login").hidden;
  document.body.dataset.state = state;
  document.title = state === "live" ? "flowsampler" : `${LABELS[state]} · flowsampler`;
  setText(byId("state"), LABELS[state]);
  byId("login").hidden = state !== "locked";
  byId("refused").hidden = !hasToken();
  if (newlyLocked) byId("token").focus();

  const all = [...notices(state, snapshot, error)];
  if (downloadError) all.push(["The CSV download failed.", downloadError.message]);
  const make = () => {
    const notice = element("p", "", "notice");
    notice.append(element("strong"), " ", element("span"));
    return notice;
  };
  resize(byId("notices"), all.length, make).forEach((notice, index) => {
    all[index].forEach((text, part) => setText(notice.children[part], text));
  });
}
