/** The scene: a cubicle for each of the staff, in rows on a floor that fits them. */

import { BoxGeometry, DirectionalLight, HemisphereLight, Mesh, MeshLambertMaterial, Scene, Vector3 } from "three";
import { Cubicle } from "./cubicle.js";
import { LAMP_HEIGHT } from "./lamp.js";

export const COLUMN_WIDTH = 4.5;
const ROW_DEPTH = 6.2;
const COLUMNS_PER_ROW = 1.25;
const SLAB = 0.3;

export class Floor extends Scene {
  cubicles = new Map();
  #slab = new Mesh(
    new BoxGeometry(1, SLAB, 1).translate(0, -SLAB / 2, 0),
    new MeshLambertMaterial({ color: "#272f45" }),
  );
  #plan;

  constructor() {
    super();
    const sun = new DirectionalLight("#fff4e2", 1.7);
    sun.position.set(2, 5, 3.5);
    this.add(sun, new HemisphereLight("#dfe8ff", "#3a3f55", 1.5), this.#slab);
    this.#slab.visible = false;
  }

  /** Returns false, and leaves all as it is, if the same staff already sit here. */
  furnish(staff) {
    const { desks, agents } = staff;
    const plan = JSON.stringify(desks.map((name) => [name, agents.get(name)?.is_agent]));
    if (plan === this.#plan) return false;
    this.#plan = plan;

    for (const cubicle of this.cubicles.values()) cubicle.dispose();
    this.cubicles.clear();
    const columns = Math.ceil(Math.sqrt(desks.length * COLUMNS_PER_ROW));
    const rows = Math.ceil(desks.length / columns);
    desks.forEach((name, index) => {
      const row = Math.floor(index / columns);
      const inRow = Math.min(columns, desks.length - row * columns);
      const cubicle = new Cubicle(name, agents.get(name));
      cubicle.position.x = ((index % columns) - (inRow - 1) / 2) * COLUMN_WIDTH;
      cubicle.position.z = (row - (rows - 1) / 2) * ROW_DEPTH - 0.2;
      this.cubicles.set(name, cubicle);
      this.add(cubicle);
    });
    this.#slab.scale.set(columns * COLUMN_WIDTH + 0.4, 1, rows * ROW_DEPTH - 1);
    this.#slab.visible = true;
    return true;
  }

  /** Points that a view of the whole office must hold. */
  get outline() {
    const { x, z } = this.#slab.scale;
    const corners = [-x, x].flatMap((across) => [-z, z].map((along) => new Vector3(across / 2, -SLAB, along / 2)));
    const lamps = [...this.cubicles.values()].map(({ position }) => position.clone().setY(LAMP_HEIGHT + 0.6));
    return [...corners, ...lamps];
  }

  /** Returns whether anything changed. */
  show(staff, now, seconds) {
    const { lit } = staff;
    let changed = false;
    for (const [name, cubicle] of this.cubicles) {
      const queued = staff.agents.get(name)?.queue_depth ?? 0;
      if (cubicle.show({ look: staff.lookOf(name), lit: lit.has(name), queued }, now, seconds)) changed = true;
    }
    return changed;
  }

  /** The name of the nearest desk on a ray, or null. */
  deskOn(ray) {
    const hits = [...this.cubicles.values()].flatMap(({ name, space }) => {
      const point = ray.intersectBox(space, new Vector3());
      return point ? [{ name, distance: point.distanceTo(ray.origin) }] : [];
    });
    return hits.sort((a, b) => a.distance - b.distance)[0]?.name ?? null;
  }
}
