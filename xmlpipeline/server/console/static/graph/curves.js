// Lines as lists of `{x, y}`, which serve both to draw an edge and to move a message along it.

const SAMPLES = 16;

function bezier(a, b, c, d) {
  return Array.from({ length: SAMPLES + 1 }, (_, step) => {
    const t = step / SAMPLES;
    const u = 1 - t;
    const along = (axis) => u ** 3 * a[axis] + 3 * u * u * t * b[axis] + 3 * u * t * t * c[axis] + t ** 3 * d[axis];
    return { x: along("x"), y: along("y") };
  });
}

/** Leaves and arrives level, with a straight end for the arrowhead to sit on. */
export function sweep(from, to) {
  const lead = 8 * Math.sign(to.x - from.x);
  const middle = (from.x + to.x) / 2;
  const [start, end] = [{ x: from.x + lead, y: from.y }, { x: to.x - lead, y: to.y }];
  return [from, ...bezier(start, { x: middle, y: from.y }, { x: middle, y: to.y }, end), to];
}

/** From the end of one row to the start of the next, by way of the gutter at `y`. */
export function carriageReturn(from, to, y, reach) {
  const turn = (a, b, side) => bezier(a, { x: a.x + side, y: a.y }, { x: b.x + side, y: b.y }, b);
  const [start, end] = [{ x: from.x + 8, y: from.y }, { x: to.x - 8, y: to.y }];
  return [from, ...turn(start, { x: start.x, y }, reach), ...turn({ x: end.x, y }, end, -reach), to];
}

/** Between two rectangles that no edge joins, or from one to itself. */
export function arc(from, to) {
  const rightwards = to.x >= from.x + from.width;
  const leftwards = from.x >= to.x + to.width;
  const start = { x: from.x + (leftwards ? 0 : from.width), y: from.y + from.height / 2 };
  const end = { x: to.x + (rightwards ? 0 : to.width), y: to.y + to.height / 2 };
  const [out, back] = [leftwards ? -50 : 50, rightwards ? -50 : 50];
  // Bowed, so that it does not hide behind the boxes of a row.
  const bow = Math.abs(end.x - start.x) > 150 ? 70 : 0;
  const loop = from === to ? 30 : 0;
  return bezier(start, { x: start.x + out, y: start.y + bow - loop }, { x: end.x + back, y: end.y + bow + loop }, end);
}

export function pathData(points) {
  return `M${points.map(({ x, y }) => `${x.toFixed(1)} ${y.toFixed(1)}`).join("L")}`;
}

/** A function from a fraction of the line's length to the point there. */
export function measure(points) {
  const distances = [0];
  for (let index = 1; index < points.length; index++) {
    const [a, b] = [points[index - 1], points[index]];
    distances.push(distances.at(-1) + Math.hypot(b.x - a.x, b.y - a.y));
  }
  return (fraction) => {
    const distance = fraction * distances.at(-1);
    const index = Math.max(distances.findIndex((each) => each >= distance), 1);
    const [a, b] = [points[index - 1], points[index]];
    const t = (distance - distances[index - 1]) / (distances[index] - distances[index - 1] || 1);
    return { x: a.x + t * (b.x - a.x), y: a.y + t * (b.y - a.y) };
  };
}
