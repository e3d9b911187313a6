// The list of links, the lossy and the fullest first.

import { byId, setText } from "./dom.js";
import * as format from "./format.js";
import { LOSSY } from "./graph.js";
import { Table, number, optional, text, withError } from "./table.js";

const ROWS = 50;

export function describeLink(link, network) {
  const used = link.utilisation === null ? "" : ` (${format.share(link.utilisation)} of its speed)`;
  const quality = `loss ${format.percent(link.loss)}, delay ${format.delay(link.delay_seconds)}`;
  return `${format.linkName(link, network)}, ${format.rate(link.bytes_per_second)}${used}, ${quality}`;
}

export const sameLink = (a, b) => ["src", "src_port", "dst"].every((end) => a[end] === b[end]);

/** A pick of both directions of a link. */
export function pickLink(link, network) {
  const back = { src: link.dst, src_port: link.dst_port, dst: link.src };
  const links = [link, ...network.links.filter((each) => sameLink(each, back))];
  return { by: "link", links, title: `${network.name(link.src)} – ${network.name(link.dst)}` };
}

export class Links {
  #table;

  constructor(onPick) {
    this.#table = new Table(byId("links"), (pick) => onPick(pick()));
  }

  show({ network, view: { pick } }) {
    const lossy = (link) => link.loss >= LOSSY;
    const shown = [...network.links]
      .sort(
        (a, b) =>
          lossy(b) - lossy(a) ||
          b.utilisation - a.utilisation ||
          b.bytes_per_second - a.bytes_per_second,
      )
      .slice(0, ROWS);
    setText(byId("links-note"), format.extent(shown.length, network.links.length, "direction"));
    this.#table.show(
      shown.map((link) => ({
        key: `${link.src} ${link.src_port} ${link.dst} ${link.dst_port}`,
        pick: () => pickLink(link, network),
        current: pick?.by === "link" && sameLink(link, pick.links[0]),
        cells: [
          text(format.linkName(link, network)),
          number(format.rate(link.bytes_per_second)),
          optional(number(format.share(link.utilisation))),
          withError(
            number(format.percent(link.loss), lossy(link) ? "bad" : ""),
            format.lossError(link),
          ),
          number(format.delay(link.delay_seconds)),
        ],
      })),
    );
  }
}
