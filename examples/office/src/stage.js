/** The scene with its labels and bubbles: draws them when something has changed, and takes clicks. */

import { AT_ONCE, onDemand, wantsStillness } from "./motion.js";
import { Floor } from "./scene/floor.js";
import { View } from "./scene/view.js";
import { Bubbles } from "./ui/bubbles.js";
import { Labels } from "./ui/labels.js";

const FRAMES_PER_SECOND = 30;
const SLOW_FRAMES_PER_SECOND = 2;
const MAX_CLICK_PIXELS = 5;

export class Stage {
  #staff;
  #floor = new Floor();
  #view;
  #labels;
  #bubbles;
  #viewChanged = true;
  #staffChanged = true;
  #animate;
  #wake = onDemand((now) => this.#overlay(now), FRAMES_PER_SECOND);

  /** `onSelect` is given the name of a desk that was clicked, or null for the floor. */
  constructor(root, staff, onSelect) {
    const canvas = root.querySelector("canvas");
    this.#staff = staff;
    this.#view = new View(canvas, () => this.#redraw());
    const rate = this.#view.isSlow ? SLOW_FRAMES_PER_SECOND : FRAMES_PER_SECOND;
    this.#animate = onDemand((now, seconds) => this.#step(now, seconds), rate);
    this.#labels = new Labels(root.querySelector("#labels"), onSelect);
    this.#bubbles = new Bubbles(root.querySelector("#bubbles"));
    root.querySelector("#no-webgl").hidden = this.#view.canDraw;
    this.#listen(canvas, onSelect);
  }

  /** Call it when agents may have come or gone. */
  furnish() {
    if (this.#floor.furnish(this.#staff)) {
      this.#floor.show(this.#staff, 0, AT_ONCE);
      this.#labels.furnish(this.#staff);
      this.showAll();
    }
    this.refresh();
  }

  /** Call it when a state or the selection has changed. */
  refresh() {
    this.#staffChanged = true;
    this.#animate();
    this.#wake();
  }

  showAll() {
    if (this.#floor.cubicles.size > 0) this.#view.frame(this.#floor.outline);
    this.#redraw();
  }

  /** See `Bubbles.send`. */
  bubble(bubble) {
    this.#bubbles.send(bubble);
    this.#wake();
  }

  #redraw() {
    this.#viewChanged = true;
    this.#wake();
  }

  #step(now, seconds) {
    const still = this.#view.isSlow || wantsStillness();
    const moved = this.#floor.show(this.#staff, now, still ? AT_ONCE : seconds);
    if (moved && !this.#viewChanged) this.#view.draw(this.#floor);
    return moved;
  }

  #overlay(now) {
    // Drawn here too, so that the scene and its labels move as one when the view is dragged.
    if (this.#viewChanged) this.#view.draw(this.#floor);
    if (this.#staffChanged) this.#labels.show(this.#staff);
    if (this.#staffChanged || this.#viewChanged) this.#labels.place(this.#staff, this.#floor, this.#view);
    this.#staffChanged = this.#viewChanged = false;
    return this.#bubbles.place(this.#floor, this.#view, now);
  }

  #listen(canvas, onSelect) {
    const deskAt = ({ offsetX, offsetY }) => this.#floor.deskOn(this.#view.rayThrough(offsetX, offsetY));
    let pressed = { x: 0, y: 0 };
    canvas.addEventListener("pointerdown", ({ x, y }) => (pressed = { x, y }));
    canvas.addEventListener("pointermove", (event) => {
      canvas.style.cursor = this.#staff.agents.has(deskAt(event)) ? "pointer" : "grab";
    });
    canvas.addEventListener("click", (event) => {
      const wasDrag = Math.hypot(event.x - pressed.x, event.y - pressed.y) > MAX_CLICK_PIXELS;
      if (!wasDrag) onSelect(deskAt(event));
    });
  }
}
