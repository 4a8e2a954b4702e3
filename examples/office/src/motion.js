/** How things move, and whether they should. */

const SETTLED = 0.004;
const RATE_PER_SECOND = 9;

/** As a frame's `seconds`: there is no animation, and each change is made at once. */
export const AT_ONCE = Infinity;

export function wantsStillness() {
  return matchMedia("(prefers-reduced-motion: reduce)").matches;
}

/** Move each of `values` towards its target, by what `seconds` allow. Returns whether any changed. */
export function ease(values, targets, seconds) {
  const share = 1 - Math.exp(-RATE_PER_SECOND * seconds);
  let changed = false;
  for (const [key, target] of Object.entries(targets)) {
    const gap = target - values[key];
    if (gap === 0) continue;
    values[key] = Math.abs(gap) < SETTLED || seconds === AT_ONCE ? target : values[key] + gap * share;
    changed = true;
  }
  return changed;
}

/**
 * Returns `wake`, which has `draw(now, seconds)` called on each frame for as long as it returns true.
 * A quiet office so costs nothing, and a busy one no more than `perSecond` frames.
 */
export function onDemand(draw, perSecond) {
  const interval = 1000 / perSecond;
  let awake = false;
  let last = 0;

  function frame(now) {
    // Frames come a little early or late, and one that is barely early should not be skipped.
    if (now - last < interval * 0.9) return requestAnimationFrame(frame);
    const seconds = (now - last) / 1000;
    last = now;
    awake = false;
    if (draw(now, seconds)) wake();
  }

  function wake() {
    if (awake) return;
    awake = true;
    requestAnimationFrame(frame);
  }

  return () => {
    if (!awake) last = Math.max(last, performance.now() - interval);
    wake();
  };
}
