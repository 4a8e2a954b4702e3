// The small pieces that pages are made of.

import { h } from "./dom.js";
import { ago, count, moment } from "./format.js";
import { icon } from "./icons.js";

/** The icon and the tone of each state of an agent, a thread or a message. */
const LOOKS = {
  idle: ["idle", "quiet"],
  processing: ["running", "busy"],
  running: ["running", "busy"],
  active: ["running", "busy"],
  queued: ["waiting", "busy"],
  waiting: ["waiting", "warn"],
  held: ["waiting", "warn"],
  scheduled: ["waiting", "quiet"],
  paused: ["paused", "warn"],
  completed: ["done", "good"],
  done: ["done", "good"],
  error: ["error", "bad"],
  failed: ["error", "bad"],
  handled: ["error", "quiet"],
  dismissed: ["stopped", "quiet"],
  diverged: ["error", "warn"],
  denied: ["stopped", "bad"],
  killed: ["stopped", "quiet"],
  dropped: ["stopped", "quiet"],
  replaced: ["reload", "quiet"],
};

export function lookOf(state) {
  const [shape, tone] = LOOKS[state] ?? LOOKS.idle;
  return { shape, tone };
}

export function badge(state) {
  const { shape, tone } = lookOf(state);
  return h("span", { class: `badge ${tone}` }, icon(shape), state);
}

/** `props` may name an icon as `shape`, and a `kind`: primary, danger or plain. */
export function button(label, { shape, kind = "", ...props }) {
  return h("button", { type: "button", class: `button ${kind}`, ...props }, shape && icon(shape), label);
}

export function iconButton(label, shape, props) {
  return button(null, { shape, kind: "plain square", "aria-label": label, title: label, ...props });
}

/** A row of buttons of which one is pressed. */
export function switcher(label, options, chosen, choose) {
  const choice = (option) =>
    h("button", { type: "button", "aria-pressed": String(option === chosen), onclick: () => choose(option) }, option);
  return h("div", { class: "switcher", role: "group", "aria-label": label }, options.map(choice));
}

/** `options` are pairs of a value and its text. */
export function select(props, options, chosen) {
  const option = ([value, text]) => h("option", { value, selected: value === chosen }, text);
  return h("select", props, options.map(option));
}

/** `pairs` are a term and its value. One that is false or has no value is left out. */
export function facts(pairs) {
  const shown = pairs.filter((pair) => pair && (pair[1] || pair[1] === 0));
  const fact = ([term, value]) => h("div", { "data-key": term }, h("dt", {}, term), h("dd", {}, value));
  return h("dl", { class: "facts" }, shown.map(fact));
}

export function when(time) {
  return h("time", { title: moment(time) }, ago(time));
}

export function emptyState(shape, title, text, ...actions) {
  return h("div", { class: "empty" }, icon(shape), h("h2", {}, title), h("p", {}, text), actions);
}

export function notice(state, ...content) {
  const { shape, tone } = lookOf(state);
  return h("div", { class: `notice ${tone}` }, icon(shape), h("div", {}, content));
}

/** Stands in for a Resource that has no value yet. */
export function placeholder({ error }) {
  if (error) return emptyState("error", "This could not be read", error.message);
  return h("p", { class: "loading" }, "Loading…");
}

/** Links to the pages around one that shows `shown` items from `offset`. Nothing, if it shows them all. */
export function pager({ offset, shown, total, size }, [back, forth], linkTo) {
  if (offset === 0 && shown >= total) return null;
  const step = (label, target, possible) =>
    h("a", { class: "button", href: possible && linkTo(target), "aria-disabled": !possible && "true" }, label);
  return h(
    "nav",
    { class: "pager", "aria-label": "Pages" },
    h("span", {}, `${shown ? `${count(offset + 1)}–${count(offset + shown)}` : "None"} of ${count(total)}`),
    step(back, Math.max(offset - size, 0), offset > 0),
    step(forth, offset + shown, offset + shown < total),
  );
}
