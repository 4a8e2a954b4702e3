// What the graph's agents, frames and edges look like.

import { svg } from "../dom.js";
import { compact as abridged, count } from "../format.js";
import { icon } from "../icons.js";
import { links } from "../links.js";
import { lookOf } from "../widgets.js";
import { pathData } from "./curves.js";
import { CONSOLE } from "./topology.js";

const NAME_FONT = `600 14px ${getComputedStyle(document.documentElement).getPropertyValue("--sans")}`;
const ruler = document.createElement("canvas").getContext("2d");

export function nameWidth(name) {
  ruler.font = NAME_FONT;
  return ruler.measureText(name).width;
}

/** Cuts from the middle, because the names of one organism tend to differ at their ends. */
function shortened(name, width) {
  let text = name;
  for (let kept = name.length - 1; kept > 2 && nameWidth(text) > width; kept--) {
    text = `${name.slice(0, Math.ceil(kept / 2))}…${name.slice(-Math.floor(kept / 2))}`;
  }
  return text;
}

export function stateOf(agent) {
  return agent.paused ? "paused" : agent.state;
}

/** The parts of an agent's node that stay as they are. `agentStatus` fills its last child. */
export function agentNode(agent, { x, y, width, height, compact }) {
  const [left, baseline, corner] = compact ? [27, 18, 9] : [12, 20, 12];
  return svg(
    "a",
    { class: "node", href: links.agent(agent.name), transform: `translate(${x} ${y})`, "data-agent": agent.name },
    svg("title", {}, [agent.name, agent.description].filter(Boolean).join("\n")),
    svg("rect", { class: "box", width, height, rx: agent.is_agent ? corner : 2 }),
    svg("text", { class: "name", x: left, y: baseline }, shortened(agent.name, width - left - 10)),
    svg("g", {}),
  );
}

export function agentLabel(agent) {
  return `${agent.name}, ${stateOf(agent)}${agent.queue_depth ? `, ${count(agent.queue_depth)} queued` : ""}`;
}

export function agentStatus(agent, { width, compact }) {
  const state = stateOf(agent);
  const depth = abridged(agent.queue_depth);
  const pill = 12 + 7 * depth.length;
  const [right, top] = compact ? [width + 8, -7] : [width - 8, 26];
  return [
    icon(lookOf(state).shape, { ...(compact ? { x: 8, y: 6.5 } : { x: 11, y: 27 }), width: 13, height: 13 }),
    !compact && svg("text", { class: "state", x: 29, y: 38 }, state),
    agent.queue_depth > 0 && [
      svg("rect", { class: "queue", x: right - pill, y: top, width: pill, height: 16, rx: 8 }),
      svg("text", { class: "depth", x: right - pill / 2, y: top + 12 }, depth),
    ],
  ];
}

/** The console, or the stand-in for any agent. */
export function pillNode(name, { x, y, width, height }) {
  const [label, hint] =
    name === CONSOLE
      ? ["console", "The world outside. It may inject into any agent"]
      : ["any agent", "The agents that lead here may address all others"];
  return svg(
    "g",
    { class: name === CONSOLE ? "pill outside" : "pill", transform: `translate(${x} ${y})` },
    svg("title", {}, hint),
    svg("rect", { width, height, rx: height / 2 }),
    svg("text", { x: width / 2, y: height / 2 + 4.5 }, label),
  );
}

export function frameShape({ x, y, width, height, caption }) {
  return svg(
    "g",
    { class: "frame" },
    svg("rect", { x, y, width, height, rx: 14 }),
    svg("text", { x: x + 14, y: y + 22 }, caption),
  );
}

export function edgeShape({ left, right, links: both, points, faint }) {
  const arrowAt = (end) => both.some((link) => link.to === end) && "url(#arrow)";
  return svg("path", {
    class: ["edge", both.every((link) => link.implied) && "implied", faint && "faint"].filter(Boolean).join(" "),
    d: pathData(points),
    "marker-start": arrowAt(left),
    "marker-end": arrowAt(right),
  });
}

export function arrowhead() {
  const size = { viewBox: "0 0 8 8", markerWidth: 8, markerHeight: 8, markerUnits: "userSpaceOnUse" };
  const marker = { id: "arrow", refX: 8, refY: 4, orient: "auto-start-reverse", ...size };
  return svg("defs", {}, svg("marker", marker, svg("path", { d: "M0 .5 8 4 0 7.5z" })));
}
