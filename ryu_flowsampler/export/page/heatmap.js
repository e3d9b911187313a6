// The matrix as a heat map: a table, with sources in rows and destinations in columns.

import { ramp } from "./colours.js";
import { byId, element, moveFocus, resize, setText } from "./dom.js";
import * as format from "./format.js";
import { isStale } from "./health.js";
import { hideTooltip, showTooltip } from "./tooltip.js";

// In pixels: the room for the labels, the range of a cell's size, and a cell that can hold its figure.
const LABELS = { width: 106, height: 86 };
const CELL = { least: 12, widest: 84, tallest: 52 };
const ROOMY = { width: 62, height: 18 };
const MOST_DECADES = 5;
const STEPS = { ArrowUp: [-1, 0], ArrowDown: [1, 0], ArrowLeft: [0, -1], ArrowRight: [0, 1] };

const natural = new Intl.Collator("en", { numeric: true });

/** The ends of the largest pairs, as many as fit, each axis as `[id, label]` in natural order. */
function chooseAxes(pairs, mostRows, mostColumns) {
  const rows = new Map();
  const columns = new Map();
  for (const pair of pairs) {
    if (
      (rows.has(pair.src) || rows.size < mostRows) &&
      (columns.has(pair.dst) || columns.size < mostColumns)
    ) {
      rows.set(pair.src, format.end(pair, "src"));
      columns.set(pair.dst, format.end(pair, "dst"));
    }
  }
  return [rows, columns].map((axis) => [...axis].sort((a, b) => natural.compare(a[1], b[1])));
}

/** Whole decades, so that colours hold still while rates wander. */
function logScale(values) {
  const exponents = values.filter((value) => value > 0).map(Math.log10);
  if (!exponents.length) return null;
  const top = Math.ceil(Math.max(...exponents));
  const low = Math.min(Math.max(Math.floor(Math.min(...exponents)), top - MOST_DECADES), top - 1);
  return {
    low: 10 ** low,
    top: 10 ** top,
    share: (value) => (Math.log10(value) - low) / (top - low),
  };
}

function describe(pair, status) {
  const age = format.seconds(pair.age_seconds);
  return [
    format.pairName(pair),
    (pair.src_name || pair.dst_name) && format.arrow(pair.src, pair.dst),
    `Rate ${format.rate(pair.bytes_per_second)} ${format.rateError(pair)}`.trim(),
    `Total ${`${format.total(pair)} ${format.totalError(pair)}`.trim()} in ${format.plural(pair.packets, "packet")}`,
    pair.flows ? `${format.plural(pair.flows, "flow")}, age ${age}` : `Ended ${age} ago`,
    isStale(pair, status) && "Stale",
    pair.unreadable && `${format.plural(pair.unreadable, "flow")} cannot be read`,
  ];
}

function header(scope) {
  const cell = element("th");
  cell.scope = scope;
  cell.append(element("span"));
  return cell;
}

function label(cell, name) {
  setText(cell.firstChild, name);
  cell.title = name;
}

export class HeatMap {
  #table = byId("heat");
  #cells = new WeakMap();
  #snapshot = null;

  constructor(onPick) {
    const pick = ({ target }) =>
      this.#cells.get(target)?.pick && onPick(this.#cells.get(target).pick);
    const explain = (cell, x, y) => {
      const lines = this.#cells.get(cell)?.lines();
      if (lines) showTooltip(lines, x, y);
      else hideTooltip();
    };
    const on = (type, listener) => this.#table.addEventListener(type, listener);
    on("click", pick);
    on("pointermove", (event) => explain(event.target, event.clientX, event.clientY));
    on("pointerleave", hideTooltip);
    on("focusout", hideTooltip);
    on("focusin", ({ target }) => {
      const box = target.getBoundingClientRect();
      explain(target, box.right, box.bottom);
    });
    on("keydown", (event) => {
      const cell = event.target;
      if (event.key in STEPS) {
        const [down, right] = STEPS[event.key];
        const next =
          this.#table.rows[cell.parentNode.rowIndex + down]?.cells[cell.cellIndex + right];
        if (next?.matches("td")) moveFocus(cell, next);
      } else if (event.key === "Enter" || event.key === " ") pick(event);
      else return;
      event.preventDefault();
    });
    new ResizeObserver(() => this.#snapshot && this.show(this.#snapshot)).observe(
      this.#table.parentNode,
    );
  }

  show(snapshot) {
    this.#snapshot = snapshot;
    const { matrix, view } = snapshot;
    const width = this.#table.parentNode.clientWidth - LABELS.width;
    const height = this.#table.parentNode.clientHeight - LABELS.height;
    const fit = (room) => Math.max(1, Math.floor(room / (CELL.least + 1)));
    const [rows, columns] = chooseAxes(matrix.pairs, fit(height), fit(width));
    this.#size(Math.floor(width / columns.length) - 1, Math.floor(height / rows.length) - 1);

    const pairs = new Map(matrix.pairs.map((pair) => [`${pair.src} ${pair.dst}`, pair]));
    const grid = rows.map(([src]) => columns.map(([dst]) => pairs.get(`${src} ${dst}`)));
    const shown = grid.flat().filter(Boolean);
    const [field, unit] =
      view.sort === "rate" ? ["bytes_per_second", format.rate] : ["bytes", format.bytes];
    const scale = logScale(shown.map((pair) => pair[field]));

    const [head, ...lines] = resize(this.#table, rows.length + 1, () => element("tr"));
    const corner = () => element("th", "from ↓ to →", "corner");
    resize(head, columns.length + 1, (index) => (index ? header("col") : corner()))
      .slice(1)
      .forEach((cell, column) => label(cell, columns[column][1]));
    lines.forEach((line, row) => {
      const [first, ...cells] = resize(line, columns.length + 1, (index) =>
        index ? element("td") : header("row"),
      );
      label(first, rows[row][1]);
      cells.forEach((cell, column) => {
        const pair = grid[row][column];
        if (pair) this.#paint(cell, pair, pair[field], unit, scale);
        else this.#clear(cell, format.arrow(rows[row][1], columns[column][1]));
        if (!cell.hasAttribute("tabindex")) cell.tabIndex = -1;
      });
    });
    if (rows.length && !this.#table.querySelector("[tabindex='0']")) lines[0].cells[1].tabIndex = 0;

    this.#table.hidden = !rows.length;
    setText(
      byId("heat-empty"),
      rows.length ? "" : view.q ? "Nothing matches the search" : "No traffic yet",
    );
    byId("heat-scale").hidden = !scale;
    setText(byId("heat-low"), scale ? unit(scale.low) : "");
    setText(byId("heat-top"), scale ? unit(scale.top) : "");
    const part = `${format.count(shown.length)} of ${format.count(matrix.total)} pairs: search for more`;
    setText(byId("heat-note"), shown.length < matrix.total ? part : "");
  }

  #size(width, height) {
    this.#table.style.setProperty("--width", `${Math.min(width, CELL.widest)}px`);
    this.#table.style.setProperty("--height", `${Math.min(height, width, CELL.tallest)}px`);
    this.#table.classList.toggle("roomy", width >= ROOMY.width && height >= ROOMY.height);
  }

  #paint(cell, pair, value, unit, scale) {
    const { status, view } = this.#snapshot;
    const share = value > 0 ? scale.share(value) : null;
    setText(cell, unit(value));
    cell.className = "pair";
    cell.classList.toggle("unknown", value === null);
    cell.classList.toggle("stale", value !== null && isStale(pair, status));
    cell.classList.toggle("strong", share > 0.55);
    cell.style.backgroundColor = share === null ? "" : ramp("traffic", share);
    cell.setAttribute("aria-selected", pair.src === view.pick?.src && pair.dst === view.pick?.dst);
    this.#cells.set(cell, {
      pick: { by: view.by, src: pair.src, dst: pair.dst, title: format.pairName(pair) },
      lines: () => describe(pair, status),
    });
  }

  #clear(cell, name) {
    const { matrix, view } = this.#snapshot;
    let why = view.q ? "No traffic that matches the search" : "No traffic";
    if (matrix.total > matrix.pairs.length)
      why = `Not among the ${format.count(matrix.pairs.length)} largest pairs`;
    setText(cell, "");
    cell.className = "";
    cell.style.backgroundColor = "";
    cell.removeAttribute("aria-selected");
    this.#cells.set(cell, { lines: () => [name, why] });
  }
}
