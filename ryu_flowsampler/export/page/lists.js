// The tables under the figures: flows, each switch's load, top talkers and unattributed rules.

import { byId, setText } from "./dom.js";
import * as format from "./format.js";
import { isStale } from "./health.js";
import { Table, bar, number, optional, text, withError } from "./table.js";

const ROWS = { switches: 100, talkers: 20 };

// As in the FlowsamplerBudgetExhausted alert.
const SPENT = 0.9;

export class Lists {
  #flows;
  #loads;
  #talkers;
  #rules = new Table(byId("unattributed"));

  constructor(onPick) {
    this.#flows = new Table(byId("flows"), onPick);
    this.#loads = new Table(byId("loads"), onPick);
    this.#talkers = new Table(byId("talkers"), onPick);
  }

  show(snapshot) {
    this.#showFlows(snapshot);
    this.#showLoads(snapshot);
    this.#showTalkers(snapshot);
    this.#showUnattributed(snapshot);
  }

  #showFlows({ flows: { flows, total }, network, picked, status }) {
    setText(byId("flows-note"), format.extent(flows.length, total, "active flow"));
    const readAt = (flow) => {
      if (!flow.readable) return text("unreadable", "bad");
      return flow.read_at === null ? text("not yet", "unknown") : text(network.name(flow.read_at));
    };
    this.#flows.show(
      flows.map((flow) => ({
        key: flow.id,
        pick: {
          by: "host",
          src: flow.src,
          dst: flow.dst,
          id: flow.id,
          title: format.flowName(flow),
          pair: format.pairName(flow),
        },
        current: flow.id === picked?.flow?.id,
        cells: [
          text(format.flowName(flow)),
          readAt(flow),
          withError(number(format.rate(flow.bytes_per_second)), format.rateError(flow)),
          number(format.seconds(flow.age_seconds), isStale(flow, status) ? "stale" : ""),
        ],
      })),
    );
  }

  #showLoads({ network, view }) {
    const wanted = byId("find").value.trim().toLowerCase();
    const spent = (device) => device.budget > 0 && device.load >= SPENT * device.budget;
    const urgency = (device) => (format.trouble(device) ? 2 : Number(spent(device)));
    const shown = network.switches
      .filter(
        (device) => device.name.toLowerCase().includes(wanted) || device.dpid.includes(wanted),
      )
      .sort((a, b) => urgency(b) - urgency(a) || b.load - a.load)
      .slice(0, ROWS.switches);
    setText(
      byId("loads-note"),
      `entries/s${shown.length < network.switches.length ? `, ${shown.length} of ${format.count(network.switches.length)}` : ""}`,
    );

    // Bars share the busiest switch's scale, stretched where a budget lies beyond it.
    const busiest = Math.max(...network.switches.map((device) => device.load));
    const gauge = ({ load, budget }) =>
      budget === null ? bar(load, busiest) : bar(load, Math.max(busiest, budget), budget);
    this.#loads.show(
      shown.map((device) => ({
        key: device.dpid,
        pick: { by: "device", dpid: device.dpid },
        current: device.dpid === view.pick?.dpid,
        cells: [
          format.trouble(device) ? text(`✕ ${device.name}`, "bad") : text(device.name),
          gauge(device),
          number(format.load(device.load)),
          spent(device)
            ? number(`▲ ${format.load(device.budget)}`, "bad")
            : number(device.budget === null ? "–" : format.load(device.budget)),
          optional(number(format.load(device.last_hop_load))),
          optional(number(format.load(device.poll_all_load))),
        ],
      })),
    );
  }

  #showTalkers({ matrix, status, view: { by, sort, pick } }) {
    const pairs = matrix.pairs.slice(0, ROWS.talkers);
    const size = (pair) => (sort === "rate" ? pair.bytes_per_second : pair.bytes);
    const top = Math.max(...pairs.map(size));
    setText(byId("talkers-note"), format.extent(pairs.length, matrix.total, "pair"));
    this.#talkers.show(
      pairs.map((pair) => ({
        key: `${pair.src} ${pair.dst}`,
        pick: { by, src: pair.src, dst: pair.dst, title: format.pairName(pair) },
        current: pair.src === pick?.src && pair.dst === pick?.dst,
        cells: [
          text(format.pairName(pair)),
          bar(size(pair), top),
          withError(
            number(format.rate(pair.bytes_per_second), isStale(pair, status) ? "stale" : ""),
            format.rateError(pair),
          ),
          withError(number(format.total(pair)), format.totalError(pair)),
        ],
      })),
    );
  }

  #showUnattributed({ unattributed, network }) {
    byId("unattributed-card").hidden = !unattributed?.total;
    if (!unattributed) return;
    const { rules, total } = unattributed;
    setText(
      byId("unattributed-note"),
      `${format.extent(rules.length, total, "rule")} whose traffic belongs to no one pair`,
    );
    this.#rules.show(
      rules.map((rule, index) => ({
        key: index,
        cells: [
          text(network.name(rule.dpid)),
          optional(number(String(rule.table))),
          optional(number(String(rule.priority))),
          text(rule.dst),
          text(rule.match || "any packet"),
          text(rule.reason),
          number(format.bytes(rule.bytes)),
          optional(number(format.count(rule.packets))),
        ],
      })),
    );
  }
}
