// Lays out a graph that is too tangled for columns: boxes on a grid, near those they are linked to.

const GAP = { x: 44, y: 36 };
const MAX_PASSES = 8;

/** Takes what `layer` takes, and gives a drawing like its own, shaped like the `window`. */
export function grid(boxes, links, window) {
  const cell = {
    width: Math.max(...boxes.map((box) => box.width)) + GAP.x,
    height: Math.max(...boxes.map((box) => box.height)) + GAP.y,
  };
  const wanted = Math.sqrt((boxes.length * cell.height * window.width) / (cell.width * window.height));
  const across = Math.min(Math.max(Math.round(wanted), 1), boxes.length);
  const centre = (index) => ({
    x: ((index % across) + 0.5) * cell.width,
    y: (Math.floor(index / across) + 0.5) * cell.height,
  });
  const centres = new Map(boxes.map((box, index) => [box.id, centre(index)]));
  gather(centres, links);
  const placed = new Map(boxes.map((box) => [box.id, around(centres.get(box.id), box)]));
  const edges = [...Map.groupBy(links, ({ from, to }) => [from, to].sort().join(" ")).values()].map((both) => {
    const { from: left, to: right } = both[0];
    const points = [rim(placed.get(left), centres.get(right)), rim(placed.get(right), centres.get(left))];
    return { left, right, links: both, points, faint: true };
  });
  const height = Math.ceil(boxes.length / across) * cell.height;
  return { width: across * cell.width, height, boxes: [...placed.values()], edges };
}

/** Swaps two boxes wherever that shortens their edges. The first, the console, keeps its corner. */
function gather(centres, links) {
  const all = new Map([...centres].map(([id, place]) => [id, { place, near: [] }]));
  for (const { from, to } of links) {
    all.get(from).near.push(centres.get(to));
    all.get(to).near.push(centres.get(from));
  }
  const movable = [...all.values()].slice(1);
  const length = (a, b) => Math.sqrt((a.x - b.x) ** 2 + (a.y - b.y) ** 2);
  const cost = ({ place, near }) => near.reduce((sum, other) => sum + length(place, other), 0);
  const swap = ({ place: a }, { place: b }) => ([a.x, a.y, b.x, b.y] = [b.x, b.y, a.x, a.y]);
  // A pass costs boxes times links, so a large graph gets few of them, or none.
  const passes = Math.min(Math.floor(100_000 / (movable.length * links.length)), MAX_PASSES);
  for (let pass = 0; pass < passes; pass++) {
    for (const [index, a] of movable.entries()) {
      for (const b of movable.slice(0, index)) {
        const before = cost(a) + cost(b);
        swap(a, b);
        if (cost(a) + cost(b) >= before) swap(a, b);
      }
    }
  }
}

function around({ x, y }, box) {
  return { ...box, x: x - box.width / 2, y: y - box.height / 2 };
}

/** Where the line from a box's centre to `target` leaves the box. */
function rim({ x, y, width, height }, target) {
  const [dx, dy] = [target.x - x - width / 2, target.y - y - height / 2];
  const share = Math.min(width / 2 / Math.abs(dx), height / 2 / Math.abs(dy));
  return { x: x + width / 2 + share * dx, y: y + height / 2 + share * dy };
}
