// Lays out one connected graph in columns, after Sugiyama: rank, order, space, route.

import { carriageReturn, sweep } from "./curves.js";
import { reduceCrossings, straighten } from "./ordering.js";
import { rank } from "./ranking.js";

const COLUMN_GAP = 48;
const LINE_GAP = 10;
const ROW_GAP = 56;
/** A long graph is folded into rows, but only where no more than so many edges have to follow. */
const MAX_FOLDED_EDGES = 3;
const FOLD_MARGIN = 48;
/** Ordering takes time for each column that an edge passes, and more than so many could not be followed anyway. */
const MAX_PASSAGES = 200;

/**
 * `boxes` are `{id, width, height, gap}`, and one that `stretches` gets the width of the widest such in its
 * column. Returns a function from the width that there is room for to a drawing:
 * `{width, height, boxes, edges}`, whose boxes have `x` and `y`, and whose edges have `points`. Returns
 * null if the graph is too tangled.
 */
export function layer(boxes, links) {
  const { ranks, edges } = rank(boxes.map((box) => box.id), links);
  const passages = edges.reduce((sum, { left, right }) => sum + ranks.get(right) - ranks.get(left) - 1, 0);
  if (passages > MAX_PASSAGES) return null;
  const first = Math.min(...ranks.values());
  const unordered = Array.from({ length: Math.max(...ranks.values()) - first + 1 }, () => []);
  const addCell = (column, box) => {
    const cell = { box, column, height: box?.height ?? 0, gap: box?.gap ?? LINE_GAP, before: [], after: [] };
    unordered[column].push(cell);
    return cell;
  };
  const cells = new Map(boxes.map((box) => [box.id, addCell(ranks.get(box.id) - first, box)]));
  const chains = edges.map((edge) => ({ edge, cells: chain(cells.get(edge.left), cells.get(edge.right), addCell) }));
  const columns = reduceCrossings(unordered);
  straighten(columns);
  columns.forEach(stretch);
  const drawings = new Map();
  return (room) => {
    const rows = fold(columns, room);
    const folds = String(rows.map((row) => row.length));
    if (!drawings.has(folds)) drawings.set(folds, draw(rows, chains));
    return drawings.get(folds);
  };
}

/** An edge has a cell of its own in each column that it passes, which keeps it clear of the boxes there. */
function chain(left, right, addCell) {
  const cells = [left];
  for (let column = left.column + 1; column <= right.column; column++) {
    const cell = column === right.column ? right : addCell(column, null);
    cells.at(-1).after.push(cell);
    cell.before.push(cells.at(-1));
    cells.push(cell);
  }
  return cells;
}

function stretch(column) {
  const cells = column.filter((cell) => cell.box?.stretches);
  const width = widthOf(cells);
  for (const cell of cells) cell.box = { ...cell.box, width };
}

function widthOf(column) {
  return Math.max(0, ...column.map((cell) => cell.box?.width ?? 0));
}

function fold(columns, room) {
  const rows = [[]];
  let used = 0;
  for (const column of columns) {
    const arriving = column.reduce((sum, cell) => sum + cell.before.length, 0);
    if (used > 0 && used + widthOf(column) > room && arriving <= MAX_FOLDED_EDGES) {
      rows.push([]);
      used = 0;
    }
    rows.at(-1).push(column);
    used += widthOf(column) + COLUMN_GAP;
  }
  return rows;
}

function draw(rows, chains) {
  const margin = rows.length > 1 ? FOLD_MARGIN : 0;
  const spots = new Map();
  let [width, top] = [0, 0];
  for (const row of rows) {
    const highest = Math.min(...row.flat().map((cell) => cell.y - cell.height / 2));
    const bottom = top + Math.max(...row.flat().map((cell) => cell.y + cell.height / 2)) - highest;
    let left = margin;
    for (const column of row) {
      const right = left + widthOf(column);
      for (const cell of column) spots.set(cell, { left, right, y: top + cell.y - highest, bottom });
      width = Math.max(width, right + margin);
      left = right + COLUMN_GAP;
    }
    top = bottom + ROW_GAP;
  }
  const boxes = [...spots]
    .filter(([cell]) => cell.box)
    .map(([{ box }, { left, right, y }]) => ({ ...box, x: (left + right - box.width) / 2, y: y - box.height / 2 }));
  const edges = chains.map(({ edge, cells }) => ({ ...edge, points: route(cells, spots) }));
  return { width, height: top - ROW_GAP, boxes, edges };
}

function route(cells, spots) {
  const points = [];
  for (let index = 1; index < cells.length; index++) {
    const [a, b] = [cells[index - 1], cells[index]];
    const [here, there] = [spots.get(a), spots.get(b)];
    const from = { x: here.right, y: here.y + port(a, a.after, b) };
    const to = { x: there.left, y: there.y + port(b, b.before, a) };
    if (a.box) points.push({ x: (here.left + here.right + a.box.width) / 2, y: from.y });
    if (here.bottom === there.bottom) points.push(...sweep(from, to));
    else points.push(...carriageReturn(from, to, here.bottom + ROW_GAP / 2 + 6 * Math.min(b.index, 2), 40));
    if (b.box) points.push({ x: (there.left + there.right - b.box.width) / 2, y: to.y });
  }
  return points.filter((point, index) => point.x !== points[index - 1]?.x || point.y !== points[index - 1].y);
}

/** Spreads a box's edges along its side, so that each arrowhead belongs to one of them. */
function port(cell, neighbours, neighbour) {
  const place = neighbours.filter((other) => other.index < neighbour.index).length;
  const step = Math.min(10, (0.7 * cell.height) / neighbours.length);
  return (place - (neighbours.length - 1) / 2) * step;
}
