// The map: keeps the graph, its places and the viewport together, and answers the pointer.

import { byId, setText } from "./dom.js";
import * as format from "./format.js";
import { Placer, buildGraph } from "./graph.js";
import { describeLink, pickLink } from "./links.js";
import { paint } from "./paint.js";
import { describeSwitch } from "./picked.js";
import { hideTooltip, showTooltip } from "./tooltip.js";
import { Viewport } from "./viewport.js";

// In pixels: how near the pointer must come, and the room for a node at which names are easy to read.
const REACH = 5;
const READABLE = 48;

function distanceToEdge(x, y, { from, to }) {
  const [dx, dy] = [to.x - from.x, to.y - from.y];
  const along = Math.min(
    Math.max(((x - from.x) * dx + (y - from.y) * dy) / (dx * dx + dy * dy), 0),
    1,
  );
  return Math.hypot(from.x + along * dx - x, from.y + along * dy - y);
}

function nearest(items, distance) {
  let [best, least] = [null, REACH];
  for (const item of items) if (distance(item) < least) [best, least] = [item, distance(item)];
  return best;
}

function markedBy({ view: { pick }, picked }) {
  if (pick?.by === "device") return [pick.dpid];
  if (pick?.by === "switch") return [pick.src, pick.dst];
  if (pick?.by === "link") return [pick.links[0].src, pick.links[0].dst];
  return picked?.flow?.path ?? [];
}

export class Topology {
  #canvas = byId("map");
  #placer = new Placer(() => this.#repaint());
  #viewport;
  #snapshot = null;
  #graph = null;
  #scene = { nodes: [], edges: [] };
  #frame = 0;

  constructor(onPick) {
    this.#viewport = new Viewport(this.#canvas, {
      onChange: () => this.#repaint(),
      onHover: (event) => this.#hover(event),
      onClick: (event) => {
        const node = this.#nodeAt(event);
        const link = node ? null : this.#edgeAt(event)?.links[0];
        if (link) onPick({ ...pickLink(link, this.#snapshot.network), onMap: true });
        else onPick(node?.device ? { by: "device", dpid: node.id, onMap: true } : null);
      },
    });
    this.#canvas.addEventListener("pointerleave", hideTooltip);
    for (const [id, factor] of Object.entries({
      "zoom-in": 1.5,
      "zoom-out": 1 / 1.5,
      "zoom-fit": 0,
    })) {
      byId(id).addEventListener("click", () => this.#viewport.zoomBy(factor));
    }
  }

  show(snapshot) {
    const last = this.#snapshot;
    this.#snapshot = snapshot;
    if (snapshot.network !== last?.network) {
      this.#graph = buildGraph(snapshot.network);
      this.#placer.update(this.#graph);
    }
    const empty = this.#graph.nodes.size === 0;
    byId("map-empty").hidden = !empty;
    byId("zoom").hidden = empty;
    const age = format.seconds(snapshot.networkAge);
    setText(byId("map-age"), snapshot.networkAge < 2 ? "" : `${age} old`);
    const { pick } = snapshot.view;
    if (pick && pick !== last?.view.pick && !pick.onMap) this.#bringIntoView(markedBy(snapshot));
    this.#repaint();
  }

  #bringIntoView(ids) {
    const places = ids.map((id) => this.#placer.places.get(id)).filter(Boolean);
    if (!places.length) return;
    this.#viewport.zoomBy(0);
    const { project, room } = this.#projection();
    if (room < READABLE / 3) this.#viewport.frame(places.map(project), READABLE / room);
  }

  /** In a dense mesh a node has far less room than a hop is long. */
  #projection() {
    const { width, height, places } = this.#placer;
    const { project, hop } = this.#viewport.projection(width, height);
    return {
      project,
      room: hop * Math.min(1, Math.sqrt(((width + 1) * (height + 1)) / (places.size || 1))),
    };
  }

  #repaint() {
    cancelAnimationFrame(this.#frame);
    this.#frame = requestAnimationFrame(() => {
      if (!this.#graph) return;
      this.#scene = this.#buildScene();
      paint(this.#canvas, this.#scene);
      setText(byId("load-top"), `${format.load(this.#scene.topLoad)} entries/s`);
      setText(byId("link-top"), format.rate(this.#scene.topRate));
    });
  }

  #buildScene() {
    const { network, picked } = this.#snapshot;
    const { project, room } = this.#projection();
    const shade = document.querySelector("[name=shade]:checked").value;
    const topLoad = Math.max(0, ...network.switches.map((device) => device[shade]));
    const largest = Math.min(Math.max(room * 0.28, 3.5), 15);

    const nodes = new Map();
    for (const node of this.#graph.nodes.values()) {
      if (!this.#placer.places.has(node.id)) continue;
      const [x, y] = project(this.#placer.places.get(node.id));
      const share = node.device ? node.device[shade] / (topLoad || 1) : 1;
      nodes.set(node.id, {
        ...node,
        x,
        y,
        share,
        radius: largest * (0.55 + 0.45 * Math.sqrt(share)),
      });
    }
    const join = (a, b) => ({ from: nodes.get(a), to: nodes.get(b) });
    const placed = ({ from, to }) => from && to;
    const edges = [...this.#graph.edges.values()].map((edge) => ({
      ...edge,
      ...join(edge.a, edge.b),
    }));
    const hops = picked?.flow?.path ?? [];
    const { clientWidth, clientHeight } = this.#canvas;
    const inView = ({ x, y, radius }) =>
      Math.min(x, y, clientWidth - x, clientHeight - y) > -radius;
    return {
      room,
      topLoad,
      topRate: edges.reduce((top, edge) => Math.max(top, edge.rate), 0),
      nodes: [...nodes.values()].filter(inView).sort((a, b) => a.share - b.share),
      edges: edges.filter(placed),
      marked: new Set(markedBy(this.#snapshot)),
      path: hops
        .slice(1)
        .map((dpid, index) => join(hops[index], dpid))
        .filter(placed),
      readAt: picked?.flow?.read_at,
    };
  }

  #nodeAt({ offsetX, offsetY }) {
    return nearest(
      this.#scene.nodes,
      (node) => Math.hypot(node.x - offsetX, node.y - offsetY) - node.radius,
    );
  }

  #edgeAt({ offsetX, offsetY }) {
    return nearest(this.#scene.edges, (edge) => distanceToEdge(offsetX, offsetY, edge));
  }

  #hover(event) {
    const node = this.#nodeAt(event);
    const edge = node ? null : this.#edgeAt(event);
    this.#canvas.classList.toggle("over", Boolean(node?.device ?? edge?.links.length));
    if (!node && !edge) return hideTooltip();
    showTooltip(
      node ? this.#describeNode(node) : this.#describeEdge(edge),
      event.clientX,
      event.clientY,
    );
  }

  #describeNode({ device, name }) {
    return device ? describeSwitch(device) : [name, "Another controller's part of the network"];
  }

  #describeEdge({ from, to, links }) {
    const direction = (link) => describeLink(link, this.#snapshot.network);
    const lines = links.length ? links.map(direction) : ["A border link: its loss is not measured"];
    return [`${from.name} – ${to.name}`, ...lines];
  }
}
