// A table whose rows keep their identity, focus and place under the pointer between updates.

import { element, moveFocus, resize, setText } from "./dom.js";
import { UNKNOWN } from "./format.js";

export const text = (value, kind = "") => ({ value, kind });
export const number = (value, kind = "") => ({
  value,
  kind: `number ${value === UNKNOWN ? "unknown" : kind}`,
});
/** A figure with its error in small print beneath it. */
export const withError = (cell, error) => ({ ...cell, error });
export const optional = (cell) => ({ ...cell, kind: `${cell.kind} optional` });

/** A bar on a scale that ends at `top`, with a tick at `mark`. */
export function bar(value, top, mark = null) {
  const at = (amount) => `${top > 0 ? (100 * amount) / top : 0}%`;
  const tick = mark === null ? "" : `max(2px, ${at(mark)})`;
  return { value: "", kind: "bar", fill: at(value ?? 0), tick };
}

function fill(row, cells) {
  resize(row, cells.length, () => element("td")).forEach((target, index) => {
    const cell = cells[index];
    setText(target, cell.value);
    target.className = cell.kind;
    if (cell.error !== undefined) target.dataset.error = cell.error;
    if (cell.kind === "bar") {
      target.style.setProperty("--fill", cell.fill);
      target.style.setProperty("--tick", cell.tick);
    } else if (!cell.kind.startsWith("number")) {
      target.title = cell.value;
    }
  });
}

export class Table {
  #body;
  #onPick;
  #rows = new Map();
  #picks = new WeakMap();

  constructor(table, onPick = null) {
    this.#body = table.tBodies[0];
    this.#onPick = onPick;
  }

  /** Each entry is `{key, cells}`, and in a table that can be picked from, `pick` and `current`. */
  show(entries) {
    const focused = this.#body.querySelector(":focus");
    const rows = new Map(entries.map(({ key }) => [key, this.#rows.get(key) ?? this.#makeRow()]));
    for (const [key, row] of this.#rows) if (!rows.has(key)) row.remove();
    this.#rows = rows;

    // Rows that swapped places each second could not be picked.
    const hold = this.#onPick && this.#body.matches(":hover, :has(:focus-visible)");
    entries.forEach((entry, index) => {
      const row = rows.get(entry.key);
      fill(row, entry.cells);
      this.#picks.set(row, entry.pick);
      if (this.#onPick) row.setAttribute("aria-current", Boolean(entry.current));
      const there = this.#body.children[index] ?? null;
      if (row !== there && !(hold && row.isConnected)) this.#body.insertBefore(row, there);
    });

    if (!this.#onPick) return;
    const stop = focused?.isConnected ? focused : this.#body.firstElementChild;
    for (const row of rows.values()) row.tabIndex = row === stop ? 0 : -1;
    if (focused) stop?.focus({ preventScroll: true });
  }

  #makeRow() {
    const row = element("tr");
    if (!this.#onPick) return row;
    const pick = () => this.#onPick(this.#picks.get(row));
    row.addEventListener("click", pick);
    row.addEventListener("keydown", (event) => {
      if (event.key === "Enter" || event.key === " ") pick();
      else if (event.key === "ArrowDown") moveFocus(row, row.nextElementSibling);
      else if (event.key === "ArrowUp") moveFocus(row, row.previousElementSibling);
      else return;
      event.preventDefault();
    });
    return row;
  }
}
