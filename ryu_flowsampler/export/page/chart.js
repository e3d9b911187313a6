// One figure over time, as SVG. Time that was not measured is a gap, and never a zero.

import { element, resize, setText } from "./dom.js";
import { hideTooltip, showTooltip } from "./tooltip.js";

const SVG = "http://www.w3.org/2000/svg";
const [WIDTH, HEIGHT] = [1000, 100];

const clock = (time, long) =>
  new Date(time * 1000).toLocaleString([], {
    ...(long ? { month: "short", day: "numeric" } : { second: "2-digit" }),
    hour: "2-digit",
    minute: "2-digit",
  });

/** The least of 1, 2, 5, 10 and so on that is no less than `value`. */
function roundUp(value) {
  const decade = 10 ** Math.floor(Math.log10(value));
  return [1, 2, 5, 10].map((factor) => factor * decade).find((top) => top >= value);
}

/** A point is a mean over its step, so it is drawn level across it. */
function trace(points, x, y) {
  let reached = null;
  return points
    .filter((point) => point.value !== null)
    .map(({ time, seconds, value }) => {
      const move = time === reached ? "L" : "M";
      reached = time + seconds;
      return `${move}${x(time)},${y(value)}H${x(reached)}`;
    })
    .join("");
}

export function makeChart() {
  const figure = element("figure", "", "chart");
  const plot = document.createElementNS(SVG, "svg");
  plot.setAttribute("viewBox", `0 0 ${WIDTH} ${HEIGHT}`);
  plot.setAttribute("preserveAspectRatio", "none");
  plot.setAttribute("role", "img");
  plot.addEventListener("pointerleave", hideTooltip);
  const labels = ["top", "zero", "from", "to"].map((name) => element("span", "", name));
  figure.append(element("figcaption"), plot, ...labels);
  return figure;
}

/** `lines` are `{name, points}`, each point with a `time`, `seconds` and a `value`. */
export function showChart(figure, { title, unit, lines, from, to }) {
  const [caption, plot, topLabel, zero, fromLabel, toLabel] = figure.children;
  const values = lines.flatMap(({ points }) => points.map((point) => point.value));
  const known = values.filter((value) => value !== null);
  const most = known.reduce((a, b) => Math.max(a, b), 0);
  const top = most > 0 ? roundUp(most) : 1;
  const x = (time) => ((WIDTH * (Math.min(Math.max(time, from), to) - from)) / (to - from)).toFixed(1);
  const y = (value) => (HEIGHT * (1 - value / top)).toFixed(1);
  const long = to - from > 6 * 3600;

  setText(caption, known.length ? `${title}, at most ${unit(most)}` : `${title}: unknown`);
  plot.setAttribute("aria-label", caption.textContent);
  setText(topLabel, most > 0 ? unit(top) : "");
  setText(zero, "0");
  setText(fromLabel, clock(from, long));
  setText(toLabel, clock(to, long));
  resize(plot, lines.length, () => document.createElementNS(SVG, "path")).forEach((path, index) =>
    path.setAttribute("d", trace(lines[index].points, x, y)),
  );
  plot.onpointermove = (event) => {
    const box = plot.getBoundingClientRect();
    const at = from + ((to - from) * (event.clientX - box.left)) / box.width;
    const said = lines.map(({ name, points }) => {
      const point = points.find(({ time, seconds }) => time <= at && at < time + seconds);
      return [name, point ? unit(point.value) : "not measured"].filter(Boolean).join(": ");
    });
    showTooltip([clock(at, long), ...said], event.clientX, event.clientY);
  };
}
