// Places a whole organism: lays out each connected part, and packs the parts to suit the window.

import { grid } from "./grid.js";
import { layer } from "./layers.js";
import { ANYONE, CONSOLE, topology } from "./topology.js";

/** An agent has its state on a second line, or where that would leave names too small, only an icon for it. */
const ROOMY = { height: 48, gap: 16, padding: 24, narrowest: 128, widest: 230 };
const COMPACT = { height: 26, gap: 6, padding: 38, narrowest: 90, widest: 230 };
const PILL = { width: 96, height: 34, gap: 16 };
const GROUP = { padding: 12, caption: 22, gap: 10, narrowest: 230 };
const PART_GAP = 40;
/** Below this scale names get hard to read. */
const READABLE_SCALE = 0.75;
/** A folded or compact drawing is harder to follow, so it must come out this many times larger. */
const WORTHWHILE_GAIN = 1.2;
/** On a grid, edges run behind boxes, so it is the last resort. */
const WORTHWHILE_GRID_GAIN = 2;

/**
 * Lays out `[{name, peers}]` for a window of `{width, height}`, given the width of a name's text. Gives the
 * drawing's `width` and `height`; `nodes`, a map from name to `{x, y, width, height, box, compact}`; the
 * `frames` around groups; and `edges`, each with the boxes `left` and `right`, its `links`, and the `points`
 * from left to right.
 */
export function layOut(agents, window, textWidth) {
  const { boxes, links } = topology(agents);
  const [roomy, compact] = [ROOMY, COMPACT].map((style) => boxes.map((box) => sized(box, style, textWidth)));
  const columns = simplestReadable(arrange(roomy, links, window), () => arrange(compact, links, window));
  const best = simplestReadable(columns, () => scaled(grid(compact, links, window), window), WORTHWHILE_GRID_GAIN);
  const nodes = new Map(best.boxes.flatMap(membersOf));
  const frames = best.boxes.filter((box) => box.caption);
  return { width: best.width, height: best.height, nodes, frames, edges: best.edges };
}

function simplestReadable(simple, makeOther, gain = WORTHWHILE_GAIN) {
  if (simple.scale >= READABLE_SCALE) return simple;
  const other = makeOther();
  return other.scale > simple.scale * gain ? other : simple;
}

function scaled(drawing, window) {
  return { ...drawing, scale: Math.min(window.width / drawing.width, window.height / drawing.height) };
}

function arrange(boxes, links, window) {
  const parts = connectedParts(boxes, links).map((part) => layer(part.boxes, part.links));
  if (parts.includes(null)) return { scale: 0 };
  const largest = (folds) => {
    let best = null;
    for (let room = window.width / (folds ? READABLE_SCALE : 1.1), tries = 0; tries < 18; room *= 1.1, tries++) {
      const packed = scaled(pack(parts.map((draw) => draw(folds ? room : Infinity)), room), window);
      if (!best || packed.scale > best.scale) best = packed;
      if (best.scale >= READABLE_SCALE) break;
    }
    return best;
  };
  return joined(simplestReadable(largest(false), () => largest(true)));
}

function sized(box, style, textWidth) {
  if (box.id === CONSOLE || box.id === ANYONE) return { ...box, ...PILL };
  const wanted = Math.ceil(Math.max(...box.members.map(textWidth))) + style.padding;
  const width = Math.min(Math.max(wanted, style.narrowest), style.widest);
  const member = { width, height: style.height, compact: style === COMPACT };
  if (!box.caption) return { ...box, ...member, gap: style.gap, stretches: true };
  const across = Math.ceil(Math.sqrt((1.3 * box.members.length * member.height) / member.width));
  const down = Math.ceil(box.members.length / across);
  const span = (cells, size) => cells * (size + GROUP.gap) - GROUP.gap + 2 * GROUP.padding;
  // The caption needs its width, however short the names are.
  member.width += Math.max(GROUP.narrowest - span(across, member.width), 0) / across;
  const outline = { width: span(across, member.width), height: span(down, member.height) + GROUP.caption };
  return { ...box, ...outline, gap: ROOMY.gap, across, member };
}

function membersOf({ id, x, y, width, height, compact, caption, members, member, across }) {
  if (!caption) return [[id, { x, y, width, height, compact, box: id }]];
  return members.map((name, index) => {
    const left = x + GROUP.padding + (index % across) * (member.width + GROUP.gap);
    const top = y + GROUP.padding + GROUP.caption + Math.floor(index / across) * (member.height + GROUP.gap);
    return [name, { x: left, y: top, ...member, box: id }];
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
  return {
    width: Math.max(...placed.map((part) => part.x + part.width)),
    height: Math.max(...placed.map((part) => part.y + part.height)),
    placed,
  };
}

/** Makes one drawing of those that were packed. */
function joined({ placed, ...size }) {
  const moved = (point, by) => ({ ...point, x: point.x + by.x, y: point.y + by.y });
  const movedEdge = (edge, by) => ({ ...edge, points: edge.points.map((point) => moved(point, by)) });
  return {
    ...size,
    boxes: placed.flatMap((part) => part.boxes.map((box) => moved(box, part))),
    edges: placed.flatMap((part) => part.edges.map((edge) => movedEdge(edge, part))),
  };
}

function drop(drawing, x, placed) {
  const inTheWay = placed.filter((other) => x < other.x + other.width + PART_GAP && other.x < x + drawing.width + PART_GAP);
  return { ...drawing, x, y: Math.max(0, ...inTheWay.map((other) => other.y + other.height + PART_GAP)) };
}
