// Pan and zoom, by mouse, touch and keyboard.

const MARGIN = 20;
/** Kept free for the legend and the zoom buttons. */
const FOOT = 40;
const MIN_READABLE_SCALE = 0.5;
const [MIN_SCALE, MAX_SCALE, MAX_FITTED_SCALE] = [0.05, 3, 1.3];
const KEY_STEP = 60;
/** A pointer that moves less than this is clicking. */
const DRAG_DISTANCE = 4;
export const ZOOM_STEP = 1.25;

export class Viewport {
  /** True until somebody pans or zooms. */
  fitted = true;
  #element;
  #apply;
  #content = { width: 1, height: 1 };
  #x = 0;
  #y = 0;
  #scale = 1;
  #pointers = new Map();

  /** `apply` is given an SVG transform whenever the view changes. */
  constructor(element, apply) {
    this.#element = element;
    this.#apply = apply;
    element.addEventListener("wheel", (event) => this.#wheel(event), { passive: false });
    element.addEventListener("keydown", (event) => this.#key(event));
    element.addEventListener("pointerdown", (event) => this.#press(event));
    element.addEventListener("pointermove", (event) => this.#drag(event));
    element.addEventListener("dragstart", (event) => event.preventDefault());
    for (const end of ["pointerup", "pointercancel", "pointerleave"]) {
      element.addEventListener(end, (event) => this.#pointers.delete(event.pointerId));
    }
  }

  /** The space that a fitted drawing may fill. */
  get room() {
    const inner = (length) => Math.max(length - 2 * MARGIN, 100);
    return { width: inner(this.#element.clientWidth), height: inner(this.#element.clientHeight - FOOT) };
  }

  fit(content = this.#content) {
    const { width, height } = (this.#content = content);
    this.#scale = Math.min(this.room.width / width, this.room.height / height, MAX_FITTED_SCALE);
    this.#x = MARGIN + (this.room.width - width * this.#scale) / 2;
    this.#y = MARGIN + (this.room.height - height * this.#scale) / 2;
    this.#pan(0, 0);
    this.fitted = true;
  }

  /** Keeps the point `x`, `y` of the element where it is. */
  zoom(factor, x = this.#element.clientWidth / 2, y = this.#element.clientHeight / 2) {
    const scale = Math.min(Math.max(this.#scale * factor, MIN_SCALE), MAX_SCALE);
    const growth = scale / this.#scale - 1;
    this.#scale = scale;
    this.#pan((this.#x - x) * growth, (this.#y - y) * growth);
  }

  /** Brings a rectangle of the drawing to the middle, unless it is in sight and large enough to read. */
  reveal({ x, y, width, height }) {
    const tooSmall = this.#scale < MIN_READABLE_SCALE;
    if (tooSmall) this.zoom((1.5 * MIN_READABLE_SCALE) / this.#scale);
    const { clientWidth, clientHeight } = this.#element;
    const [left, top] = [this.#x + x * this.#scale, this.#y + y * this.#scale];
    const [right, bottom] = [left + width * this.#scale, top + height * this.#scale];
    if (!tooSmall && left >= 0 && top >= 0 && right <= clientWidth && bottom <= clientHeight) return;
    this.#pan((clientWidth - left - right) / 2, (clientHeight - top - bottom) / 2);
  }

  #pan(dx, dy) {
    this.#x += dx;
    this.#y += dy;
    this.fitted = false;
    this.#apply(`translate(${this.#x} ${this.#y}) scale(${this.#scale})`);
  }

  #pointOf(event) {
    const { left, top } = this.#element.getBoundingClientRect();
    return { x: event.clientX - left, y: event.clientY - top };
  }

  #wheel(event) {
    event.preventDefault();
    const { x, y } = this.#pointOf(event);
    const pixels = event.deltaMode === WheelEvent.DOM_DELTA_PIXEL ? event.deltaY : event.deltaY * 30;
    // A pinch on a touchpad comes as small turns of the wheel with Ctrl held.
    this.zoom(Math.exp(-pixels * (event.ctrlKey ? 0.01 : 0.0015)), x, y);
  }

  #key(event) {
    const action = {
      ArrowLeft: () => this.#pan(KEY_STEP, 0),
      ArrowRight: () => this.#pan(-KEY_STEP, 0),
      ArrowUp: () => this.#pan(0, KEY_STEP),
      ArrowDown: () => this.#pan(0, -KEY_STEP),
      "+": () => this.zoom(ZOOM_STEP),
      "=": () => this.zoom(ZOOM_STEP),
      "-": () => this.zoom(1 / ZOOM_STEP),
      0: () => this.fit(),
    }[event.key];
    if (!action || event.ctrlKey || event.metaKey || event.altKey) return;
    event.preventDefault();
    action();
  }

  #press(event) {
    if (event.button === 0) this.#pointers.set(event.pointerId, this.#pointOf(event));
  }

  #drag(event) {
    const last = this.#pointers.get(event.pointerId);
    if (!last) return;
    const now = this.#pointOf(event);
    const apart = (a, b) => Math.hypot(a.x - b.x, a.y - b.y);
    if (!this.#element.hasPointerCapture(event.pointerId) && apart(now, last) < DRAG_DISTANCE) return;
    // Capture also keeps the end of a drag from being a click on the agent under it.
    this.#element.setPointerCapture(event.pointerId);
    this.#pointers.set(event.pointerId, now);
    const other = [...this.#pointers.values()].find((point) => point !== now);
    if (other) this.zoom(apart(now, other) / (apart(last, other) || 1), other.x, other.y);
    else this.#pan(now.x - last.x, now.y - last.y);
  }
}
