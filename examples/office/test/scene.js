/** The scene needs no browser until it is drawn. The tests that do need one are in tests/office. */

import assert from "node:assert/strict";
import { test } from "node:test";
import { Vector3 } from "three";
import { LOOKS } from "../src/looks.js";
import { AT_ONCE } from "../src/motion.js";
import { Cubicle } from "../src/scene/cubicle.js";
import { Staff } from "../src/staff.js";

const FRAME = 1 / 30;

const looking = (look) => ({ look, lit: true, queued: 0 });

function cubicleIn(look) {
  const cubicle = new Cubicle("clerk", { is_agent: true });
  cubicle.show(looking(look), 0, AT_ONCE);
  return cubicle;
}

const headOf = (cubicle) => cubicle.getObjectByName("head").getWorldPosition(new Vector3());

test("each state has a pose of its own", () => {
  const heads = Object.keys(LOOKS).map((look) => String(headOf(cubicleIn(look)).toArray()));
  assert.equal(new Set(heads).size, 5);
});

test("a change of state takes several frames, and then asks for no more", () => {
  const cubicle = cubicleIn("idle");
  let frames = 0;
  while (frames < 100 && cubicle.show(looking("paused"), 0, FRAME)) frames += 1;
  assert.ok(frames > 5 && frames < 100, `${frames} frames`);
  assert.deepEqual(headOf(cubicle), headOf(cubicleIn("paused")));
});

test("a working agent goes on typing, unless there is to be no animation", () => {
  const cubicle = cubicleIn("processing");
  assert.equal(cubicle.show(looking("processing"), 100, FRAME), true);
  assert.equal(cubicle.show(looking("processing"), 200, AT_ONCE), false);
});

test("keyed actors share their agent's desk, and the unlisted share the front desk", () => {
  const staff = new Staff();
  staff.replace([{ name: "worker", peers: [] }]);
  const desks = ["worker/3", "console", "system.run"].map((address) => staff.deskOf(address));
  assert.deepEqual(desks, ["worker", "console", "console"]);
});

test("a fetched list does not undo a state that an event brought", () => {
  const staff = new Staff();
  staff.replace([{ name: "old", state: "idle" }]);
  staff.update({ agent: "old", state: "error" });
  staff.merge(["old", "new"].map((name) => ({ name, state: "waiting" })));
  assert.deepEqual([staff.lookOf("old"), staff.lookOf("new")], ["error", "waiting"]);
});
