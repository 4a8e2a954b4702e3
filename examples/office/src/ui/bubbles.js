/**
 * Thought bubbles that travel from sender to receiver.
 *
 * However busy the organism, at most `MAX_BUBBLES` are under way and further messages get none. The first few
 * that have room show their words, and the others are dots.
 */

import { MathUtils } from "three";
import { wantsStillness } from "../motion.js";
import { Space } from "./space.js";
import { element, summary } from "./text.js";

const MAX_BUBBLES = 40;
const MAX_WITH_WORDS = 5;
const LIFE_MS = 2200;
const FADE_MS = 150;
/** An answer may come a millisecond after its question. It sets off later, so that the eye can follow. */
const AFTER_PARENT_MS = 900;
const MAX_DELAY_MS = 3600;
/** Under load, places would all fall free together, and the bubbles go in waves. */
const MIN_GAP_MS = LIFE_MS / MAX_BUBBLES;
const TAIL_PIXELS = 18;

export class Bubbles {
  #root;
  #flights = new Map();
  #lastStart = 0;

  constructor(root) {
    this.#root = root;
  }

  /** `from` and `to` are desks, and `parent` is the `id` of the bubble that caused this one. */
  send({ id, parent, from, to, title, content, failure = false }) {
    const now = performance.now();
    this.#retire(now);
    if (this.#flights.size >= MAX_BUBBLES || this.#flights.has(id)) return;
    const afterParent = (this.#flights.get(parent)?.start ?? -Infinity) + AFTER_PARENT_MS;
    this.#lastStart = Math.max(now, this.#lastStart + MIN_GAP_MS);
    const start = MathUtils.clamp(afterParent, this.#lastStart, now + MAX_DELAY_MS);

    const cloud = element("div", "", "cloud");
    cloud.append(element("b", title), element("span", summary(content)));
    const node = element("div", "", failure ? "bubble failure" : "bubble");
    node.style.opacity = 0;
    node.append(cloud);
    this.#root.append(node);
    this.#flights.set(id, { from, to, start, node, cloud });
  }

  /** Returns whether any are still under way. */
  place(floor, view, now) {
    this.#retire(now);
    const flights = [...this.#flights.values()].filter(({ start }) => start <= now);
    for (const flight of flights) flight.size ??= [flight.cloud.offsetWidth, flight.cloud.offsetHeight];
    const space = new Space();
    let withWords = 0;
    for (const { from, to, start, node, cloud, size } of flights.sort((a, b) => a.start - b.start)) {
      const [sender, receiver] = [floor.cubicles.get(from), floor.cubicles.get(to)];
      node.hidden = !sender || !receiver; // A reload has taken one of them away.
      if (node.hidden) continue;
      const age = now - start;
      const { x, y } = view.toPixels(along(sender.head, receiver.head, age / LIFE_MS));
      const [width, height] = size;
      const left = MathUtils.clamp(x - width / 2, 0, view.width - width);
      const top = y - TAIL_PIXELS - height;
      const hasWords = withWords < MAX_WITH_WORDS && space.claim(left, top, width, height + TAIL_PIXELS);
      if (hasWords) withWords += 1;
      node.classList.toggle("wordless", !hasWords);
      node.style.translate = `${x}px ${y}px`;
      node.style.opacity = Math.min(1, age / FADE_MS, (LIFE_MS - age) / FADE_MS);
      // Near an edge the cloud stays on the stage, and only its tail goes on.
      const onStage = x > 0 && x < view.width && y > 0;
      cloud.style.left = `${onStage ? left + width / 2 - x : 0}px`;
      cloud.style.marginBottom = `${onStage ? Math.min(0, top) : 0}px`;
    }
    return this.#flights.size > 0;
  }

  #retire(now) {
    for (const [id, { start, node }] of this.#flights) {
      if (now - start < LIFE_MS) continue;
      node.remove();
      this.#flights.delete(id);
    }
  }
}

/** It lingers over the sender, crosses in an arc, and lingers over the receiver. */
function along(from, to, share) {
  const progress = wantsStillness() ? Math.round(share) : MathUtils.smoothstep(share, 0.18, 0.82);
  const point = from.clone().lerp(to, progress);
  point.y += Math.sin(Math.PI * progress) * Math.min(3, from.distanceTo(to) / 6);
  return point;
}
