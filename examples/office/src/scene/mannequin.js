/** A seated, jointed figure: of wood for an agent, and of steel, with a square head, for a plain handler. */

import { BoxGeometry, CapsuleGeometry, Color, Group, Mesh, MeshLambertMaterial, SphereGeometry } from "three";
import { mergeGeometries } from "three/addons/utils/BufferGeometryUtils.js";
import { AT_ONCE, ease } from "../motion.js";

const LIMB = 0.38;
const TORSO = new CapsuleGeometry(0.23, 0.36, 3, 10).scale(1.15, 1, 0.8).translate(0, 0.4, 0);
const ROUND_HEAD = new SphereGeometry(0.2, 12, 8).scale(0.95, 1.15, 1).translate(0, 0.22, 0);
const SQUARE_HEAD = new BoxGeometry(0.4, 0.34, 0.34).translate(0, 0.2, 0);
const ARM = new CapsuleGeometry(0.075, LIMB - 0.08, 2, 6).translate(0, -LIMB / 2, 0);
const LEGS = mergeGeometries(
  [-0.14, 0.14].flatMap((x) => [
    new CapsuleGeometry(0.1, 0.45, 2, 6).rotateX(Math.PI / 2).translate(x, 0.06, 0.28),
    new CapsuleGeometry(0.085, 0.4, 2, 6).translate(x, -0.22, 0.54),
  ]),
);

export class Mannequin extends Group {
  #colour;
  #material = new MeshLambertMaterial();
  #torso = new Mesh(TORSO, this.#material);
  #head;
  #arms;
  #joints;

  constructor(isAgent) {
    super();
    this.#colour = new Color(isAgent ? "#f2d3a4" : "#c2d0e6");
    this.#head = new Mesh(isAgent ? ROUND_HEAD : SQUARE_HEAD, this.#material);
    this.#head.name = "head";
    this.#head.position.y = 0.82;
    this.#torso.add(this.#head);
    this.#arms = { left: this.#arm(1), right: this.#arm(-1) };
    this.add(this.#torso, new Mesh(LEGS, this.#material));
    this.position.set(0, 0.55, -0.32);
  }

  /** Move towards a pose of `LOOKS`. Returns whether it moved. */
  strike(pose, now, seconds) {
    const targets = flattened(pose);
    const joints = (this.#joints ??= { ...targets });
    const eased = ease(joints, targets, seconds);
    const tap = seconds === AT_ONCE ? 0 : joints.typing * 0.16 * Math.sin(now / 70 + this.id);
    this.#torso.rotation.x = joints.lean;
    this.#head.rotation.x = joints.nod;
    for (const [name, { shoulder, elbow, side }] of Object.entries(this.#arms)) {
      shoulder.rotation.set(-joints[`${name}Raise`], 0, side * joints[`${name}Spread`]);
      elbow.rotation.set(side * tap - joints[`${name}Bend`], 0, -side * joints[`${name}Spread`] * 1.3);
    }
    return eased || tap !== 0;
  }

  tint(light) {
    this.#material.color.copy(this.#colour).multiply(light);
  }

  #arm(side) {
    const shoulder = new Mesh(ARM, this.#material);
    const elbow = new Mesh(ARM, this.#material);
    shoulder.position.set(side * 0.32, 0.68, 0);
    elbow.position.y = -LIMB;
    this.#torso.add(shoulder.add(elbow));
    return { shoulder, elbow, side };
  }
}

function flattened({ left, right, ...rest }) {
  const [leftRaise, leftSpread, leftBend] = left;
  const [rightRaise, rightSpread, rightBend] = right;
  return { ...rest, leftRaise, leftSpread, leftBend, rightRaise, rightSpread, rightBend };
}
