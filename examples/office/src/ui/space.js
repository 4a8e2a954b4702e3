/** Room on the screen, first come first served. It keeps labels, and bubbles, off one another. */
export class Space {
  #taken = [];

  /** Takes the rectangle and returns true, unless some of it is taken already. */
  claim(left, top, width, height) {
    const [right, bottom] = [left + width, top + height];
    const overlaps = (other) => left < other.right && other.left < right && top < other.bottom && other.top < bottom;
    if (this.#taken.some(overlaps)) return false;
    this.#taken.push({ left, top, right, bottom });
    return true;
  }
}
