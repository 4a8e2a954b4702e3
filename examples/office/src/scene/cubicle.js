/** One desk: its furniture, and for an agent a lamp, a mannequin and an in-tray. */

import { Box3, BoxGeometry, Color, Group, Mesh, MeshLambertMaterial, Vector3 } from "three";
import { LOOKS } from "../looks.js";
import { ease } from "../motion.js";
import { DESK_TOP, SIDE, cubicleFurniture, frontDeskFurniture } from "./furniture.js";
import { Lamp } from "./lamp.js";
import { Mannequin } from "./mannequin.js";

const CUBICLE = cubicleFurniture();
const FRONT_DESK = frontDeskFurniture();
const PAPERS = new BoxGeometry(0.36, 1, 0.48).translate(0, 0.5, 0);
const SPACE = new Box3(new Vector3(-SIDE / 2, 0, -SIDE / 2), new Vector3(SIDE / 2, 1.6, SIDE / 2));
const DIMMED = 0.1;

export class Cubicle extends Group {
  #furniture = new MeshLambertMaterial({ vertexColors: true });
  #papers = new Mesh(PAPERS, new MeshLambertMaterial());
  #lamp = new Lamp();
  #mannequin;
  #light = { r: 0, g: 0, b: 0, strength: 0, level: 1, pile: 0 };

  /** With no `agent`, it is the front desk. */
  constructor(name, agent) {
    super();
    this.name = name;
    this.add(new Mesh(agent ? CUBICLE : FRONT_DESK, this.#furniture));
    if (!agent) return;
    this.#mannequin = new Mannequin(agent.is_agent);
    this.#papers.position.set(0.8, DESK_TOP + 0.04, 0.65);
    this.add(this.#lamp, this.#mannequin, this.#papers);
  }

  /** What a click must hit. */
  get space() {
    return SPACE.clone().translate(this.position);
  }

  get head() {
    return new Vector3(0, 2.3, -0.3).add(this.position);
  }

  get doorstep() {
    return new Vector3(0, 0, SIDE / 2).add(this.position);
  }

  /** Move towards how it should look. Returns whether anything changed. */
  show({ look, lit, queued }, now, seconds) {
    const { colour, strength, pose } = LOOKS[look] ?? LOOKS.idle;
    const { r, g, b } = new Color(colour);
    const pile = Math.min(0.9, 0.11 * Math.log2(1 + queued));
    const light = this.#light;
    const eased = ease(light, { r, g, b, strength, level: lit ? 1 : DIMMED, pile }, seconds);

    const shone = new Color(light.r, light.g, light.b);
    const tint = new Color("white").lerp(shone, 0.3 * light.strength);
    tint.multiplyScalar(light.level * (0.6 + 0.5 * light.strength));
    this.#furniture.color.copy(tint);
    this.#lamp.shine(shone, light.strength * light.level);
    this.#papers.material.color.copy(tint);
    this.#papers.visible = light.pile > 0;
    this.#papers.scale.y = light.pile;
    this.#mannequin?.tint(tint);
    const moved = this.#mannequin?.strike(pose, now, seconds);
    return eased || Boolean(moved);
  }

  /** The geometries are shared, and stay. */
  dispose() {
    this.traverse((part) => part.material?.dispose());
    this.removeFromParent();
  }
}
