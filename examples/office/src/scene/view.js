/** The camera and the canvas: framing, dragging, and going between the scene and pixels. */

import { Box3, OrthographicCamera, Raycaster, Vector2, Vector3, WebGLRenderer } from "three";
import { MapControls } from "three/addons/controls/MapControls.js";

const DISTANCE = 400;
const TILT = 0.88;
const GREATEST_TURN = 0.3;
const SOFTWARE = /swiftshader|llvmpipe|software/i;
const MARGIN_PIXELS = 18;
const MAX_PIXELS_PER_UNIT = 240;
const MAX_FRAMED_PIXELS_PER_UNIT = 80;

export class View {
  width = 1;
  height = 1;
  /** Whether WebGL is emulated, as in many a virtual machine, so that a frame is dear. */
  isSlow;
  /** The camera's frustum is the canvas in pixels, so its zoom is pixels per unit. */
  #camera = new OrthographicCamera(-1, 1, 1, -1, 1, 2 * DISTANCE);
  #renderer;
  #controls;
  #outline = [];
  #dragged = false;

  /** `onChange` is called whenever things have moved on the screen. */
  constructor(canvas, onChange) {
    const fast = canvas.getContext("webgl2", { antialias: true, failIfMajorPerformanceCaveat: true });
    const context = fast ?? canvas.getContext("webgl2", { antialias: true });
    this.#renderer = context && new WebGLRenderer({ canvas, context, alpha: true });
    this.isSlow = !fast || SOFTWARE.test(rendererName(fast));
    this.#controls = new MapControls(this.#camera, canvas);
    Object.assign(this.#controls, { zoomToCursor: true, maxPolarAngle: 1.3, maxZoom: MAX_PIXELS_PER_UNIT });
    this.#controls.addEventListener("change", () => {
      this.#dragged = true;
      this.#camera.updateMatrixWorld();
      onChange();
    });
    canvas.addEventListener("webglcontextrestored", onChange);
    new ResizeObserver(([{ contentRect }]) => {
      this.#resize(contentRect);
      onChange();
    }).observe(canvas);
  }

  get canDraw() {
    return this.#renderer !== null;
  }

  get pixelsPerUnit() {
    return this.#camera.zoom;
  }

  /** Fit the points on the canvas, and keep them fitted until the user moves the view. */
  frame(outline = this.#outline) {
    this.#outline = outline;
    if (outline.length === 0) return;
    const camera = this.#camera;
    // A large office is seen more squarely, or its corners would take the room that its names need.
    const turn = Math.min(GREATEST_TURN, 2.5 / Math.max(...outline.map((point) => point.length())));
    const standpoint = new Vector3().setFromSphericalCoords(DISTANCE, TILT, turn);
    camera.position.copy(standpoint);
    camera.lookAt(0, 0, 0);
    camera.updateMatrixWorld();
    const seen = new Box3().setFromPoints(outline.map((point) => camera.worldToLocal(point.clone())));
    const size = seen.getSize(new Vector3());
    const fit = Math.min((this.width - 2 * MARGIN_PIXELS) / size.x, (this.height - 2 * MARGIN_PIXELS) / size.y);
    camera.zoom = Math.max(1, Math.min(fit, MAX_FRAMED_PIXELS_PER_UNIT));
    camera.updateProjectionMatrix();

    const middle = camera.localToWorld(seen.getCenter(new Vector3()));
    camera.position.addVectors(middle, standpoint);
    this.#controls.target.copy(middle);
    this.#controls.minZoom = camera.zoom / 2;
    this.#controls.update();
    camera.updateMatrixWorld();
    this.#dragged = false;
  }

  toPixels(point) {
    const { x, y } = point.clone().project(this.#camera);
    return { x: ((1 + x) * this.width) / 2, y: ((1 - y) * this.height) / 2 };
  }

  rayThrough(x, y) {
    const caster = new Raycaster();
    caster.setFromCamera(new Vector2((2 * x) / this.width - 1, 1 - (2 * y) / this.height), this.#camera);
    return caster.ray;
  }

  draw(scene) {
    this.#renderer?.render(scene, this.#camera);
  }

  #resize({ width, height }) {
    Object.assign(this, { width, height });
    Object.assign(this.#camera, { left: -width / 2, right: width / 2, top: height / 2, bottom: -height / 2 });
    this.#camera.updateProjectionMatrix();
    this.#renderer?.setDrawingBufferSize(width, height, Math.min(devicePixelRatio, 2));
    if (!this.#dragged) this.frame();
  }
}

function rendererName(context) {
  const details = context.getExtension("WEBGL_debug_renderer_info");
  return context.getParameter(details?.UNMASKED_RENDERER_WEBGL ?? context.RENDERER);
}
