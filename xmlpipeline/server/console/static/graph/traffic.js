// Messages as dots on their way. Under load it shows a sample, so a frame's cost has a limit.

import { svg } from "../dom.js";
import { arc, measure, pathData } from "./curves.js";

const MAX_DOTS = 60;
/** Of those, how many may fly where there is no edge, each with a line of its own. */
const MAX_TRAILS = 6;
const FLIGHT_MS = 900;
/** The least time between two dots on one way. */
const SPACING_MS = 450;
/** Dots far apart make the browser paint the whole layer, so a crowd of them moves less often. */
const CROWD = 15;
const CROWDED_FRAME_MS = 33;

export class Traffic {
  element = svg("g", {});
  #nodes = new Map();
  #ways = new Map();
  #dots = [];
  #moving = false;
  #calm = matchMedia("(prefers-reduced-motion: reduce)");

  use({ nodes, edges }) {
    this.#nodes = nodes;
    this.#ways = new Map();
    for (const { left, right, points } of edges) {
      this.#ways.set(`${left} ${right}`, measure(points));
      // An answer goes back along the edge that its question came by.
      this.#ways.set(`${right} ${left}`, measure(points.toReversed()));
    }
  }

  send(sender, receiver) {
    if (this.#dots.length >= MAX_DOTS || document.hidden) return;
    const [from, to] = [this.#nodes.get(sender), this.#nodes.get(receiver)];
    if (!from || !to) return;
    const way = `${from.box} ${to.box}`;
    const started = performance.now();
    if (this.#dots.some((dot) => dot.way === way && started - dot.started < SPACING_MS)) return;
    let pointAt = this.#ways.get(way);
    let trail = null;
    if (!pointAt) {
      if (this.#dots.filter((dot) => dot.trail).length >= MAX_TRAILS) return;
      const points = arc(from, to);
      pointAt = measure(points);
      trail = this.element.appendChild(svg("path", { class: "trail", d: pathData(points) }));
    }
    const { x: cx, y: cy } = pointAt(0);
    const circle = this.element.appendChild(svg("circle", { class: "dot", r: 4.5, cx, cy }));
    this.#dots.push({ way, started, pointAt, circle, trail });
    if (!this.#moving) this.#moveSoon();
  }

  #moveSoon() {
    this.#moving = true;
    requestAnimationFrame(() => this.#move());
  }

  #move() {
    const now = performance.now();
    while (this.#dots.length && now - this.#dots[0].started >= FLIGHT_MS) {
      const { circle, trail } = this.#dots.shift();
      circle.remove();
      trail?.remove();
    }
    for (const { started, pointAt, circle } of this.#dots) {
      const { x, y } = pointAt(this.#calm.matches ? 0.5 : (now - started) / FLIGHT_MS);
      circle.cx.baseVal.value = x;
      circle.cy.baseVal.value = y;
    }
    this.#moving = this.#dots.length > 0;
    if (this.#dots.length > CROWD) setTimeout(() => this.#moveSoon(), CROWDED_FRAME_MS);
    else if (this.#moving) this.#moveSoon();
  }
}
