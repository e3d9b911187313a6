// A worker that places a graph's nodes so that distance on the page follows distance in hops.
//
// Each connected part starts from its two main axes (pivot MDS) and is then relaxed (stress
// majorisation). A node heeds only its nearest nodes and a few pivots, so work grows linearly.
// Nothing is random: one network always gives one picture.

const PIVOTS = 60;
const NEAREST = 40;
const ROUNDS = 120;
const ASPECT = 1.6;

const sum = (values) => values.reduce((a, b) => a + b, 0);
const mean = (values) => sum(values) / values.length;
const dot = (a, b) => a.reduce((total, value, index) => total + value * b[index], 0);
const scatter = (index) => ((Math.sin(index * 12.9898 + 1) * 43758.5453) % 1) / 2;

/** Hops from `start` to each of its `most` nearest nodes. */
function hopsFrom(neighbours, start, most = Infinity) {
  const hops = new Map([[start, 0]]);
  for (const [node, distance] of hops) {
    for (const next of neighbours[node]) {
      if (hops.size >= most && distance > 0) return hops;
      if (!hops.has(next)) hops.set(next, distance + 1);
    }
  }
  return hops;
}

/** Nodes spread over the graph, each as far as can be from those before it. */
function choosePivots(neighbours) {
  const pivots = [];
  const nearest = neighbours.map(() => Infinity);
  let node = 0;
  while (pivots.length < Math.min(PIVOTS, neighbours.length)) {
    const reached = hopsFrom(neighbours, node);
    const hops = neighbours.map((_, other) => reached.get(other));
    pivots.push({ node, hops });
    hops.forEach((distance, other) => (nearest[other] = Math.min(nearest[other], distance)));
    node = nearest.indexOf(Math.max(...nearest));
  }
  return pivots;
}

function mainAxes(pivots) {
  const squares = pivots.map(({ hops }) => hops.map((distance) => distance ** 2));
  const ofNode = squares[0].map((_, node) => mean(squares.map((row) => row[node])));
  const overall = mean(ofNode);
  const centred = squares.map((row) => {
    const ofPivot = mean(row);
    return row.map((value, node) => value - ofPivot - ofNode[node] + overall);
  });
  const product = centred.map((a) => centred.map((b) => dot(a, b)));
  const axes = [];
  for (const seed of [0, PIVOTS]) {
    let axis = pivots.map((_, index) => scatter(seed + index));
    for (let round = 0; round < ROUNDS; round += 1) {
      axis = product.map((row) => dot(row, axis));
      for (const other of axes) {
        const overlap = dot(axis, other);
        axis = axis.map((value, index) => value - overlap * other[index]);
      }
      const length = Math.hypot(...axis) || 1;
      axis = axis.map((value) => value / length);
    }
    axes.push(axis);
  }
  return ofNode.map((_, node) =>
    axes.map((axis) =>
      dot(
        axis,
        centred.map((row) => row[node]),
      ),
    ),
  );
}

function relax(neighbours, pivots, start) {
  const reach = Math.max(...start.map((point) => Math.hypot(...point))) || 1;
  const scale = Math.max(...pivots.at(-1).hops) / 2 / reach;
  // A nudge parts nodes that start on one spot, such as one parent's leaves. It would bend a line.
  const nudge = neighbours.some((list) => list.length > 2) ? 0.05 : 0;
  const x = Float64Array.from(start, (point, node) => point[0] * scale + nudge * scatter(2 * node));
  const y = Float64Array.from(
    start,
    (point, node) => point[1] * scale + nudge * scatter(2 * node + 1),
  );
  const terms = neighbours.map((_, node) => {
    const near = hopsFrom(neighbours, node, NEAREST);
    const far = pivots.filter((pivot) => !near.has(pivot.node));
    const standsFor = (neighbours.length - near.size) / far.length;
    near.delete(node);
    return [
      ...[...near].map(([other, hops]) => ({ other, hops, weight: 1 / hops ** 2 })),
      ...far.map(({ node: other, hops }) => ({
        other,
        hops: hops[node],
        weight: standsFor / hops[node] ** 2,
      })),
    ];
  });
  for (let round = 0; round < ROUNDS; round += 1) {
    terms.forEach((list, node) => {
      let [toX, toY, weights] = [0, 0, 0];
      for (const { other, hops, weight } of list) {
        const dx = x[node] - x[other];
        const dy = y[node] - y[other];
        const stretch = hops / (Math.sqrt(dx * dx + dy * dy) || 1);
        toX += weight * (x[other] + dx * stretch);
        toY += weight * (y[other] + dy * stretch);
        weights += weight;
      }
      x[node] = toX / weights;
      y[node] = toY / weights;
    });
  }
  return start.map((_, node) => [x[node], y[node]]);
}

/** The points moved so that their box starts at the origin, with its size. */
function boxed(points) {
  const [xs, ys] = [0, 1].map((axis) => points.map((point) => point[axis]));
  const [left, top] = [Math.min(...xs), Math.min(...ys)];
  const moved = points.map(([x, y]) => [x - left, y - top]);
  return { points: moved, width: Math.max(...xs) - left, height: Math.max(...ys) - top };
}

/** Turns the points into their smallest box that lies on its side, which squares up lines and grids. */
function level(points) {
  let best = null;
  for (let degrees = 0; degrees < 180; degrees += 1) {
    const [cos, sin] = [Math.cos, Math.sin].map((part) => part((degrees * Math.PI) / 180));
    const box = boxed(points.map(([x, y]) => [x * cos - y * sin, x * sin + y * cos]));
    const smaller = !best || box.width * box.height < best.width * best.height;
    if (box.width >= box.height && smaller) best = box;
  }
  return best;
}

/** Mirrors a part to match where its nodes were; with no past, to put its first node top left. */
function face({ points, width, height }, before) {
  const known = before.flatMap((point, node) => (point ? [node] : []));
  const mirrored = [width, height].map((size, axis) => {
    const middle = mean(known.map((node) => before[node][axis]));
    const agreement = sum(known.map((node) => (before[node][axis] - middle) * points[node][axis]));
    return agreement ? agreement < 0 : points[0][axis] > size / 2;
  });
  const turned = points.map(([x, y]) => [
    mirrored[0] ? width - x : x,
    mirrored[1] ? height - y : y,
  ]);
  return { points: turned, width, height };
}

function placePart(neighbours, before) {
  if (neighbours.length === 1) return boxed([[0, 0]]);
  const pivots = choosePivots(neighbours);
  return face(level(relax(neighbours, pivots, mainAxes(pivots))), before);
}

/** `edges` are pairs of indices into `before`, which holds each node's last place or null. */
function place(edges, before) {
  const neighbours = before.map(() => []);
  for (const [a, b] of edges) {
    neighbours[a].push(b);
    neighbours[b].push(a);
  }
  const parts = [];
  const local = new Map();
  for (const node of before.keys()) {
    if (local.has(node)) continue;
    const nodes = [...hopsFrom(neighbours, node).keys()];
    nodes.forEach((member, index) => local.set(member, index));
    const within = nodes.map((member) => neighbours[member].map((other) => local.get(other)));
    parts.push({
      nodes,
      ...placePart(
        within,
        nodes.map((member) => before[member]),
      ),
    });
  }

  // The parts go on shelves, the largest first, a hop apart.
  parts.sort((a, b) => b.nodes.length - a.nodes.length);
  const shelf = Math.sqrt(ASPECT * sum(parts.map((part) => (part.width + 1) * (part.height + 1))));
  const places = [];
  let [left, top, bottom] = [0, 0, 0];
  for (const { nodes, points, width, height } of parts) {
    if (left > 0 && left + width > shelf) [left, top] = [0, bottom];
    nodes.forEach(
      (node, index) => (places[node] = [left + points[index][0], top + points[index][1]]),
    );
    left += width + 1;
    bottom = Math.max(bottom, top + height + 1);
  }
  return boxed(places);
}

onmessage = ({ data }) => postMessage(place(data.edges, data.before));
