// The latest events.

import { byId, setText } from "./dom.js";
import * as format from "./format.js";
import { Table, text } from "./table.js";

const BAD = new Set(["switch_disconnected", "link_lost", "fault"]);
const table = new Table(byId("events"));

function when(time) {
  const date = new Date(time * 1000);
  const today = date.toDateString() === new Date().toDateString();
  return today ? date.toLocaleTimeString() : date.toLocaleDateString();
}

export function showEvents({ events: { events, total } }) {
  setText(byId("events-note"), format.extent(events.length, total, "event"));
  table.show(
    events.map((event) => ({
      key: event.time,
      cells: [
        text(when(event.time)),
        BAD.has(event.kind) ? text(`✕ ${event.text}`, "bad") : text(event.text),
      ],
    })),
  );
}
