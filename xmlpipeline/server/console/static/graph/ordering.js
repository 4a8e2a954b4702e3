// Orders and spaces the cells of each column. A cell is `{height, gap, before, after}`, where the last two
// are its neighbours in the adjoining columns. It is given an `index`, and a `y` for its middle.

const SWEEPS = 12;
const RELAXATIONS = 24;

const mean = (numbers) => numbers.reduce((sum, number) => sum + number, 0) / numbers.length;

/** Sorts by barycentre to and fro, swaps neighbours where that helps, and keeps the best order seen. */
export function reduceCrossings(columns) {
  let best = { crossings: Infinity };
  columns.forEach(renumber);
  for (let sweep = 0; sweep < SWEEPS && best.crossings > 0; sweep++) {
    const side = sweep % 2 ? "after" : "before";
    for (const column of sweep % 2 ? columns.toReversed() : columns) {
      const pull = (cell) => (cell[side].length ? mean(cell[side].map((other) => other.index)) : cell.index);
      const pulls = new Map(column.map((cell) => [cell, pull(cell)]));
      renumber(column.sort((a, b) => pulls.get(a) - pulls.get(b)));
    }
    columns.forEach(swapNeighbours);
    const crossings = columns.reduce((sum, column) => sum + crossingsAfter(column), 0);
    if (crossings < best.crossings) best = { crossings, columns: columns.map((column) => [...column]) };
  }
  best.columns.forEach(renumber);
  return best.columns;
}

function renumber(column) {
  column.forEach((cell, index) => (cell.index = index));
}

/** How often the edges of `upper` cross those of `lower` on one side, were they in that order. */
function crossingsOf(upper, lower, side) {
  let crossings = 0;
  for (const a of upper[side]) {
    for (const b of lower[side]) crossings += a.index > b.index;
  }
  return crossings;
}

function crossingsAfter(column) {
  let crossings = 0;
  for (const upper of column) {
    for (const lower of column.slice(upper.index + 1)) crossings += crossingsOf(upper, lower, "after");
  }
  return crossings;
}

function swapNeighbours(column) {
  const cost = (upper, lower) => crossingsOf(upper, lower, "before") + crossingsOf(upper, lower, "after");
  for (let index = 1; index < column.length; index++) {
    for (let at = index; at > 0 && cost(column[at], column[at - 1]) < cost(column[at - 1], column[at]); at--) {
      [column[at - 1], column[at]] = [column[at], column[at - 1]];
    }
  }
  renumber(column);
}

/** Moves each cell towards its neighbours, as far as the order and the gaps allow. */
export function straighten(columns) {
  for (const column of columns) settle(column, () => 0);
  for (let round = 0; round < RELAXATIONS; round++) {
    for (const column of round % 2 ? columns.toReversed() : columns) {
      settle(column, (cell) => {
        const neighbours = [...cell.before, ...cell.after];
        return neighbours.length ? mean(neighbours.map((other) => other.y)) : cell.y;
      });
    }
  }
}

/** The least-squares fit to the wanted places: cells that would overlap are pooled, and move as one. */
function settle(column, wanted) {
  const offsets = [];
  const pools = [];
  for (const [index, cell] of column.entries()) {
    const above = column[index - 1];
    offsets.push(above ? offsets.at(-1) + (above.height + cell.height) / 2 + Math.max(above.gap, cell.gap) : 0);
    let pool = { size: 1, sum: wanted(cell) - offsets[index] };
    while (pools.length && pools.at(-1).sum / pools.at(-1).size > pool.sum / pool.size) {
      const last = pools.pop();
      pool = { size: last.size + pool.size, sum: last.sum + pool.sum };
    }
    pools.push(pool);
  }
  const shifts = pools.flatMap(({ size, sum }) => Array(size).fill(sum / size));
  column.forEach((cell, index) => (cell.y = shifts[index] + offsets[index]));
}
