/** A name at each desk. They are buttons, so the office can be used by keyboard and by screen reader. */

import { MathUtils } from "three";
import { LOOKS } from "../looks.js";
import { COLUMN_WIDTH } from "../scene/floor.js";
import { Space } from "./space.js";
import { element, visible } from "./text.js";

const MIN_ROOM_PIXELS = 72;
const ROOMY_SCALE = 32;
const MAX_QUEUE_SHOWN = 99;

export class Labels {
  #root;
  #onSelect;
  #buttons = new Map();

  constructor(root, onSelect) {
    this.#root = root;
    this.#onSelect = onSelect;
  }

  furnish(staff) {
    this.#buttons = new Map(staff.desks.map((name) => [name, this.#button(name)]));
    this.#root.replaceChildren(...this.#buttons.values());
  }

  show(staff) {
    const { lit } = staff;
    for (const [name, button] of this.#buttons) {
      const look = staff.lookOf(name);
      const agent = staff.agents.get(name);
      const queued = agent?.queue_depth ?? 0;
      button.dataset.look = look;
      button.title = agent ? `${visible(name)}: ${look}, ${queued} queued` : "The world outside";
      // Its text is in pieces, which a screen reader would take for separate words.
      button.ariaLabel = agent ? button.title : name;
      button.ariaPressed = String(name === staff.selected);
      button.classList.toggle("dimmed", !lit.has(name));
      button.style.setProperty("--light", agent ? LOOKS[look]?.colour : "white");
      button.lastChild.textContent = queued > MAX_QUEUE_SHOWN ? `${MAX_QUEUE_SHOWN}+` : queued || "";
    }
  }

  /** Where two would overlap, the later is hidden until there is room; the selected and its peers go first. */
  place(staff, floor, view) {
    const scale = view.pixelsPerUnit;
    this.#root.style.setProperty("--room", `${Math.max(MIN_ROOM_PIXELS, 0.97 * COLUMN_WIDTH * scale)}px`);
    this.#root.style.setProperty("--text-size", `${Math.round(MathUtils.clamp(scale / 3.5, 11, 15))}px`);
    this.#root.classList.toggle("tight", scale < ROOMY_SCALE);
    // All are measured before any is moved, or each would cost a layout of its own.
    const order = new Set([...staff.lit, ...staff.desks]);
    const measured = [...order]
      .filter((name) => this.#buttons.has(name))
      .map((name) => {
        const button = this.#buttons.get(name);
        return { name, button, width: button.offsetWidth, height: button.offsetHeight };
      });
    const space = new Space();
    for (const { name, button, width, height } of measured) {
      const { x, y } = view.toPixels(floor.cubicles.get(name).doorstep);
      const [left, top] = [Math.round(x - width / 2), Math.round(y - height / 2)];
      button.style.translate = `${left}px ${top}px`;
      button.classList.toggle("crowded", !space.claim(left, top, width, height));
    }
  }

  #button(name) {
    const button = element("button", "", "label");
    button.dataset.name = name;
    // A name is cut in the middle, since it is the end that tells `billing-writer` from `billing-auditor`.
    const [, stem = "", ending] = name.match(/^(?:(.{4,}?)(?=[-_.][^-_.]{1,9}$|\d{1,4}$))?(.*)$/);
    button.append(element("span", stem, "stem"), element("span", ending), element("b"));
    button.addEventListener("click", () => this.#onSelect(name));
    return button;
  }
}
