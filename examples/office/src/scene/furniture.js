/** The things that never move. Each set is one geometry with its colours in it, and so one draw call. */

import { BoxGeometry, BufferAttribute, Color, CylinderGeometry, IcosahedronGeometry } from "three";
import { mergeGeometries } from "three/addons/utils/BufferGeometryUtils.js";

/** The side of a cubicle. Its origin is the middle of its floor, and it opens towards +z. */
export const SIDE = 3.4;
export const DESK_TOP = 0.84;

const EDGE = SIDE / 2;
const WOOD = "#c99a66";
const METAL = "#39425a";
const TRIM = "#c3cbdc";
const PANEL = "#66769b";

export function cubicleFurniture() {
  return mergeGeometries([
    box("#46516e", [SIDE, 0.06, SIDE], [0, 0, 0]),
    ...partition([SIDE, 1.5, 0.1], 0, -EDGE),
    ...partition([0.1, 1.5, SIDE * 0.8], -EDGE, -SIDE * 0.1),
    ...partition([0.1, 0.6, SIDE * 0.8], EDGE, -SIDE * 0.1),
    ...desk(),
    ...chair(),
    ...plant(1.2, -1.15),
    box("#8d98b3", [0.55, 0.85, 0.6], [-1.28, 0, -1.28]),
    box(METAL, [0.22, 0.04, 0.03], [-1.28, 0.62, -0.97]),
    box(METAL, [0.22, 0.04, 0.03], [-1.28, 0.3, -0.97]),
    box("#f1f3f8", [0.03, 0.55, 0.9], [-EDGE + 0.07, 0.75, -0.1]),
    box("#ffd66b", [0.03, 0.16, 0.16], [-EDGE + 0.09, 1.05, 0.1]),
    box("#7fd0ff", [0.03, 0.16, 0.16], [-EDGE + 0.09, 0.88, -0.25]),
  ]);
}

export function frontDeskFurniture() {
  return mergeGeometries([
    cylinder("#6b5460", EDGE, 0.06, [0, 0, 0]),
    box("#eef0f6", [2.2, 0.9, 0.7], [0, 0, 0.6]),
    box(WOOD, [2.4, 0.08, 0.9], [0, 0.9, 0.6]),
    box("#ffcf70", [2.22, 0.1, 0.72], [0, 0.55, 0.6]),
    cylinder("#ffcf70", 0.11, 0.1, [0.75, 0.98, 0.7]),
    box("#ffffff", [0.5, 0.1, 0.36], [-0.6, 0.98, 0.65]),
    box(TRIM, [1.3, 2.0, 0.12], [0, 0, -1.2]),
    box("#7fb6d9", [1.06, 1.88, 0.14], [0, 0, -1.2]),
    box(METAL, [0.06, 0.36, 0.24], [0.38, 0.8, -1.2]),
    ...plant(-1.1, -0.8),
    ...plant(1.1, -0.8),
  ]);
}

function partition([width, height, depth], x, z) {
  return [
    box(PANEL, [width, height, depth], [x, 0, z]),
    box(TRIM, [width + 0.05, 0.06, depth + 0.05], [x, height, z]),
  ];
}

function desk() {
  return [
    box(WOOD, [2.3, 0.08, 0.95], [0, DESK_TOP - 0.08, 0.6]),
    box(METAL, [0.08, DESK_TOP - 0.08, 0.8], [-1.05, 0, 0.6]),
    box(METAL, [0.08, DESK_TOP - 0.08, 0.8], [1.05, 0, 0.6]),
    box(TRIM, [0.66, 0.03, 0.42], [0, DESK_TOP, 0.6]),
    box(TRIM, [0.66, 0.36, 0.03], [0, DESK_TOP, 0.82]),
    box(METAL, [0.46, 0.04, 0.58], [0.8, DESK_TOP, 0.65]),
    cylinder("#e9776b", 0.08, 0.17, [-0.8, DESK_TOP, 0.75]),
  ];
}

function chair() {
  return [
    cylinder(METAL, 0.34, 0.06, [0, 0.06, -0.3]),
    cylinder(METAL, 0.05, 0.4, [0, 0.06, -0.3]),
    box("#2a3145", [0.72, 0.1, 0.7], [0, 0.42, -0.3]),
    box("#2a3145", [0.72, 0.7, 0.09], [0, 0.6, -0.72]),
  ];
}

function plant(x, z) {
  return [
    cylinder("#d9d2c5", 0.2, 0.4, [x, 0, z]),
    painted("#4da96f", new IcosahedronGeometry(0.33).translate(x, 0.68, z)),
    painted("#69c486", new IcosahedronGeometry(0.22).translate(x + 0.06, 1.02, z)),
  ];
}

/** Boxes and cylinders are placed by the middle of their base. */
function box(colour, [width, height, depth], [x, y, z]) {
  return painted(colour, new BoxGeometry(width, height, depth).translate(x, y + height / 2, z));
}

function cylinder(colour, radius, height, [x, y, z]) {
  const sides = radius > 1 ? 48 : 10;
  return painted(colour, new CylinderGeometry(radius, radius, height, sides).translate(x, y + height / 2, z));
}

function painted(colour, shape) {
  const geometry = shape.index ? shape.toNonIndexed() : shape;
  const rgb = new Color(colour).toArray();
  const colours = Float32Array.from(geometry.attributes.position.array, (_, index) => rgb[index % 3]);
  return geometry.setAttribute("color", new BufferAttribute(colours, 3));
}
