/**
 * How each state looks: the colour and strength of its light, and the mannequin's pose.
 *
 * Angles are in radians. `lean` and `nod` are forwards. An arm is `[raise, spread, bend]`: forwards from
 * hanging, out to the side, and at the elbow.
 */
export const LOOKS = {
  idle: {
    colour: "#8fb0e8",
    strength: 0.3,
    pose: { lean: -0.22, nod: -0.1, left: [0.2, 0.3, 0.9], right: [0.2, 0.3, 0.9], typing: 0 },
  },
  processing: {
    colour: "#5cf0a0",
    strength: 1,
    pose: { lean: 0.22, nod: 0.25, left: [0.95, 0.05, 0.85], right: [0.95, 0.05, 0.85], typing: 1 },
  },
  waiting: {
    colour: "#ffc24d",
    strength: 0.65,
    pose: { lean: -0.05, nod: -0.2, left: [0.6, 0.1, 1.0], right: [2.9, 0.35, 0.15], typing: 0 },
  },
  error: {
    colour: "#ff5252",
    strength: 1,
    pose: { lean: 0.1, nod: 0.35, left: [2.3, 0.7, 1.9], right: [2.3, 0.7, 1.9], typing: 0 },
  },
  paused: {
    colour: "#b388ff",
    strength: 0.35,
    pose: { lean: 0.8, nod: 0.6, left: [2.0, 0.6, 0.9], right: [2.0, 0.6, 0.9], typing: 0 },
  },
};
