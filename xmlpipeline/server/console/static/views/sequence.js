// Messages as a sequence diagram: a lane for each address, and a row for each message.

import { preview } from "../code.js";
import { stateOf } from "../dead-letters.js";
import { h } from "../dom.js";
import { agentOf, between, clip } from "../format.js";
import { links } from "../links.js";
import { isBuiltin } from "../store.js";
import { badge, lookOf } from "../widgets.js";

/** With more addresses than this, the keyed actors of an agent share one lane. */
const MAX_LANES = 9;
const STREAM_TAIL = 600;

/** `choose` is called with a message's id. `steps` has what is streaming. */
export function sequence({ thread, messages, selectedId, steps, choose }) {
  const lanes = lanesOf(messages);
  const rows = messages.map((message) => row(message, lanes, thread, message.id === selectedId, steps.of(message.id), choose));
  return h(
    "div",
    { class: "sequence", vars: { lanes: lanes.names.length }, onkeydown: stepWithArrows },
    h("div", { class: "lanes" }, h("span", {}), lanes.names.map(laneHead)),
    h("ol", { "aria-label": "Messages" }, rows),
  );
}

/** The console first, then agents as they appear, each followed by its keyed actors. */
function lanesOf(messages) {
  const addresses = [...new Set(["console", ...messages.flatMap((message) => [message.from, message.to])])];
  const byAgent = Map.groupBy(addresses, agentOf);
  const laneOf = new Map();
  for (const [agent, actors] of byAgent) {
    const shared = addresses.length > MAX_LANES && actors.length > 1;
    for (const address of actors) laneOf.set(address, shared ? `${agent}/…` : address);
  }
  const names = [...new Set(laneOf.values())];
  return {
    names,
    indexOf: (address) => names.indexOf(laneOf.get(address)),
    isShared: (address) => laneOf.get(address) !== address,
  };
}

function laneHead(name) {
  if (name === "console") return h("span", { class: "lane outside" }, name);
  const agent = agentOf(name);
  const key = name.slice(agent.length);
  return h(
    "a",
    { class: isBuiltin(name) ? "lane builtin" : "lane", href: links.agent(agent), title: name },
    agent.split(/(?<=[._])/).map((part) => [part, h("wbr", {})]),
    key && h("span", { class: "key" }, key),
  );
}

function row(message, lanes, thread, selected, step, choose) {
  const [from, to] = [lanes.indexOf(message.from), lanes.indexOf(message.to)];
  const direction = ["leftward", "inward", "rightward"][Math.sign(to - from) + 1];
  const vars = { first: Math.min(from, to), span: Math.abs(to - from), to };
  const keyed = [message.from, message.to].find(lanes.isShared);
  const label = `${message.payload_type} from ${message.from} to ${message.to}, ${stateOf(message)}`;
  return h(
    "li",
    { "data-key": message.id, class: selected && "selected", vars },
    h(
      "button",
      { type: "button", "aria-label": label, "aria-current": selected && "true", tabindex: selected ? 0 : -1, onclick: () => choose(message.id) },
      h("time", {}, `+${between(thread.created_at, message.timestamp)}`),
      h(
        "span",
        { class: `arrow ${direction}`, "data-tone": lookOf(stateOf(message)).tone },
        h("span", { class: "type" }, message.payload_type),
        h("span", { class: "shaft" }),
        h("span", { class: "preview" }, keyed && h("b", {}, `${keyed} `), preview(message.payload)),
      ),
    ),
    aside(stateOf(message), message.error, step),
  );
}

/** What became of a message, by its receiver's lane. One that simply went through needs no remark. */
function aside(status, error, step) {
  if (status === "done") return null;
  const streamed = status === "running" && (step?.token || step?.reasoning);
  if (streamed) {
    const text = streamed.length > STREAM_TAIL ? `…${streamed.slice(-STREAM_TAIL)}` : streamed;
    return h("div", { class: "remark stream" }, h("p", { class: !step.token && "hint" }, text));
  }
  if (!error) return h("div", { class: "remark bare" }, badge(status));
  return h("div", { class: "remark", "data-tone": lookOf(status).tone }, badge(status), h("p", {}, clip(error, 240)));
}

function stepWithArrows(event) {
  const item = event.target.closest("li");
  const next = { ArrowDown: item?.nextSibling, ArrowUp: item?.previousSibling }[event.key]?.firstChild;
  if (!next) return;
  event.preventDefault();
  next.focus();
  next.click();
}
