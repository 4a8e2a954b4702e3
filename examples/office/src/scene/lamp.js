/**
 * A hanging lamp, its cone and its pool on the floor. They are glowing shapes and not real lights, of
 * which a shader can afford a handful, and an office may need hundreds.
 */

import {
  AdditiveBlending,
  BufferAttribute,
  CircleGeometry,
  CylinderGeometry,
  Group,
  Mesh,
  MeshBasicMaterial,
} from "three";

export const LAMP_HEIGHT = 3;

const REACH = 1.45;
const SHADE = new CylinderGeometry(0.06, 0.26, 0.22, 16).translate(0, LAMP_HEIGHT, 0);
const CONE = faded(
  new CylinderGeometry(0.22, REACH, LAMP_HEIGHT - 0.2, 32, 4, true).translate(0, LAMP_HEIGHT / 2, 0),
  (_, y) => 0.07 + 0.55 * (y / LAMP_HEIGHT) ** 2,
);
const POOL = faded(new CircleGeometry(REACH, 32).rotateX(-Math.PI / 2).translate(0, 0.09, 0), (x, _, z) =>
  Math.hypot(x, z) < REACH / 2 ? 0.45 : 0.12,
);

export class Lamp extends Group {
  #shade = new MeshBasicMaterial();
  #glow = new MeshBasicMaterial({
    vertexColors: true,
    transparent: true,
    depthWrite: false,
    blending: AdditiveBlending,
  });

  constructor() {
    super();
    this.add(new Mesh(SHADE, this.#shade), new Mesh(CONE, this.#glow), new Mesh(POOL, this.#glow));
  }

  /** `strength` is from 0 to 1. */
  shine(colour, strength) {
    this.#shade.color.copy(colour).multiplyScalar(0.06 + strength);
    this.#glow.color.copy(colour);
    this.#glow.opacity = strength;
  }
}

function faded(geometry, alphaAt) {
  const { position } = geometry.attributes;
  const colours = new BufferAttribute(new Float32Array(4 * position.count), 4);
  for (let index = 0; index < position.count; index++) {
    colours.setXYZW(index, 1, 1, 1, alphaAt(position.getX(index), position.getY(index), position.getZ(index)));
  }
  return geometry.setAttribute("color", colours);
}
