// Places a whole organism: lays out each connected part, and packs the parts to suit the window.

import { layer } from "./layers.js";
import { ANYONE, CONSOLE, topology } from "./topology.js";

const AGENT = { width: 164, height: 48 };
const PILL = { width: 112, height: 36 };
const GROUP = { padding: 12, caption: 22, gap: 10 };
const PART_GAP = 40;
/** Below this scale names get hard to read, and folding a graph is worth the longer edges. */
const READABLE_SCALE = 0.75;

/**
 * Lays out `[{name, peers}]` for a window of `{width, height}`. Gives the drawing's `width` and `height`;
 * `nodes`, a map from name to `{x, y, width, height, box}`; the `frames` around groups; and `edges`, each
 * with the boxes `left` and `right`, its `links`, and the `points` from left to right.
 */
export function layOut(agents, window) {
  const { boxes, links } = topology(agents);
  const parts = connectedParts(boxes.map(sized), links).map((part) => layer(part.boxes, part.links));
  const scaleOf = ({ width, height }) => Math.min(window.width / width, window.height / height);
  let best = null;
  for (let room = window.width / READABLE_SCALE, tries = 0; tries < 14; room *= 1.1, tries++) {
    const packed = pack(parts.map((draw) => draw(room)), room);
    if (!best || scaleOf(packed) > scaleOf(best)) best = packed;
    if (scaleOf(best) >= READABLE_SCALE) break;
  }
  const nodes = new Map(best.boxes.flatMap(membersOf));
  const frames = best.boxes.filter((box) => box.caption);
  return { width: best.width, height: best.height, nodes, frames, edges: best.edges };
}

function sized(box) {
  if (!box.caption) return { ...box, ...(box.id === CONSOLE || box.id === ANYONE ? PILL : AGENT) };
  const across = Math.ceil(Math.sqrt(box.members.length / 2.5));
  const down = Math.ceil(box.members.length / across);
  const span = (cells, size) => cells * (size + GROUP.gap) - GROUP.gap + 2 * GROUP.padding;
  return { ...box, across, width: span(across, AGENT.width), height: span(down, AGENT.height) + GROUP.caption };
}

function membersOf(box) {
  if (!box.caption) return [[box.id, { x: box.x, y: box.y, width: box.width, height: box.height, box: box.id }]];
  return box.members.map((name, index) => {
    const x = box.x + GROUP.padding + (index % box.across) * (AGENT.width + GROUP.gap);
    const y = box.y + GROUP.padding + GROUP.caption + Math.floor(index / box.across) * (AGENT.height + GROUP.gap);
    return [name, { x, y, ...AGENT, box: box.id }];
  });
}

/** The console's part comes first, and then the larger before the smaller. */
function connectedParts(boxes, links) {
  const partOf = new Map(boxes.map((box) => [box.id, box.id]));
  const find = (id) => (partOf.get(id) === id ? id : find(partOf.get(id)));
  for (const link of links) partOf.set(find(link.to), find(link.from));
  const linksOf = Map.groupBy(links, (link) => find(link.from));
  const [first, ...others] = [...Map.groupBy(boxes, (box) => find(box.id))].map(([id, members]) => ({
    boxes: members,
    links: linksOf.get(id) ?? [],
  }));
  const size = (part) => part.boxes.flatMap((box) => box.members).length;
  return [first, ...others.sort((a, b) => size(b) - size(a))];
}

/** Puts each drawing at the highest place, and then the leftmost, where it fits in the `room`. */
function pack(drawings, room) {
  const placed = [];
  for (const drawing of drawings) {
    const xs = new Set([0, ...placed.map((other) => other.x + other.width + PART_GAP)]);
    const spots = [...xs].filter((x) => x === 0 || x + drawing.width <= room).map((x) => drop(drawing, x, placed));
    placed.push(spots.sort((a, b) => a.y - b.y || a.x - b.x)[0]);
  }
  const moved = (point, by) => ({ ...point, x: point.x + by.x, y: point.y + by.y });
  const movedEdge = (edge, by) => ({ ...edge, points: edge.points.map((point) => moved(point, by)) });
  return {
    width: Math.max(...placed.map((part) => part.x + part.width)),
    height: Math.max(...placed.map((part) => part.y + part.height)),
    boxes: placed.flatMap((part) => part.boxes.map((box) => moved(box, part))),
    edges: placed.flatMap((part) => part.edges.map((edge) => movedEdge(edge, part))),
  };
}

function drop(drawing, x, placed) {
  const inTheWay = placed.filter((other) => x < other.x + other.width + PART_GAP && other.x < x + drawing.width + PART_GAP);
  return { ...drawing, x, y: Math.max(0, ...inTheWay.map((other) => other.y + other.height + PART_GAP)) };
}
