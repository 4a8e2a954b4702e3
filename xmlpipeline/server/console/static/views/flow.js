// The graph, and beside it either the organism at a glance or one agent.

import { needs, setPaused } from "../actions.js";
import { path } from "../api.js";
import { jsonBlock, xmlBlock } from "../code.js";
import { h, patch } from "../dom.js";
import { ago, compact, cost, count, tokens } from "../format.js";
import { openInject } from "../forms/inject.js";
import { Graph } from "../graph/graph.js";
import { stateOf } from "../graph/shapes.js";
import { links } from "../links.js";
import { openDialog, toast } from "../overlays.js";
import { Resource } from "../resource.js";
import { isBuiltin } from "../store.js";
import { badge, button, emptyState, facts, iconButton, placeholder, when } from "../widgets.js";
import { briefRow, ThreadList } from "./thread-list.js";
import { noThreadsYet } from "./threads.js";

const RECENT = 12;

export function flowPage(app, root, signal) {
  const { api, store } = app;
  let name = null;
  const graph = new Graph(store, signal);
  const panel = h("aside", { class: "panel" });
  const list = new ThreadList(app, panel, paint, signal);
  // Usage and the time of the last activity come with no event.
  const details = new Resource(async () => name && api.get(path`v1/agents/${name}`), paint, 1000);
  root.classList.add("split");
  root.append(graph.element, panel);
  store.onChange(paint, signal);
  store.onEvent((event) => name && event.agent === name && details.refresh(), signal);
  signal.addEventListener("abort", () => details.close());

  function paint() {
    const read = details.value?.name === name ? details.value : null;
    patch(panel, name ? agentPanel(app, name, read, list) : overview(app, list));
  }

  return ({ id }) => {
    name = id || null;
    list.show(() => ({ agent: id, limit: RECENT }));
    details.refreshNow();
    graph.select(name);
    paint();
  };
}

function overview(app, list) {
  const { organism, messagesPerSecond, declared } = app.store;
  const figure = (value, label) => h("div", {}, h("strong", {}, value), h("span", {}, label));
  const noAgents = () => emptyState("flow", "No agents", "Declare some under agents: in the organism's file, and reload.");
  return [
    h("header", {}, h("h1", {}, "Overview"), h("span", { class: "hint" }, `started ${ago(Date.now() - organism.uptime_seconds * 1000)}`)),
    h(
      "div",
      { class: "figures" },
      figure(count(declared.length), "agents"),
      figure(count(organism.active_threads), "active threads"),
      figure(compact(organism.total_messages), "messages"),
      figure(count(messagesPerSecond), "per second"),
    ),
    recentThreads(list, {}, () => (declared.length ? noThreadsYet(app) : noAgents())),
  ];
}

function recentThreads(list, filters, whenEmpty) {
  const { page } = list;
  if (!page) return placeholder(list);
  if (!page.threads.length) return h("section", {}, whenEmpty());
  return h(
    "section",
    {},
    h("header", {}, h("h2", {}, "Recent threads"), h("a", { href: links.threads(filters) }, `All ${count(page.total)}`)),
    h("div", { class: "rows" }, page.threads.map(briefRow)),
  );
}

function agentPanel(app, name, details, list) {
  const agent = app.store.agents.get(name);
  const close = iconButton("Close", "close", { onclick: () => location.assign(links.flow()) });
  const heading = h("header", {}, h("h1", {}, name), close);
  if (!agent) return [heading, emptyState("help", "No such agent", "A reload may have removed it.")];
  const callers = app.store.declared.filter(({ peers }) => peers.includes(name)).map((caller) => caller.name);
  return [
    heading,
    agent.description && h("p", { class: "prose" }, agent.description),
    agentActions(app, agent),
    facts([
      ["State", badge(stateOf(agent))],
      ["Queued", count(agent.queue_depth)],
      ["Takes", h("code", {}, agent.payload_type)],
      ["Peers", isBuiltin(name) || agent.peers.includes("*") ? "any agent" : agentLinks(agent.peers)],
      ["Peer of", callers.length > 0 && agentLinks(callers)],
      ["Last active", details?.last_activity && when(details.last_activity)],
      ["Tokens", details?.usage.calls > 0 && tokens(details.usage)],
      ["Cost", details?.usage.calls > 0 && cost(details.usage)],
    ]),
    recentThreads(list, { agent: name }, () => h("p", { class: "hint" }, "It has not been in any thread yet.")),
  ];
}

function agentLinks(names) {
  if (!names.length) return "none";
  return h("span", { class: "chips" }, names.map((name) => h("a", { href: links.agent(name) }, name)));
}

function agentActions(app, { name, paused }) {
  const { api, store } = app;
  const operator = needs(store, "operator");
  const toggle = { shape: paused ? "play" : "paused", onclick: () => setPaused(api, name, !paused), ...operator };
  const inject = { shape: "send", onclick: () => openInject(app, { to: name }), ...operator };
  return h(
    "div",
    { class: "actions" },
    !isBuiltin(name) && button("Send to it", inject),
    button(paused ? "Resume" : "Pause", toggle),
    button("Definition", { onclick: () => showDefinition(api, name) }),
  );
}

async function showDefinition(api, name) {
  try {
    const route = path`v1/agents/${name}`;
    const [config, schema] = await Promise.all([api.get(`${route}/config`), api.text(`${route}/schema`)]);
    const parts = [h("h3", {}, "Configuration"), jsonBlock(config), h("h3", {}, "Schema"), xmlBlock(schema)];
    openDialog(name, h("div", { class: "body" }, parts));
  } catch (error) {
    toast("error", error.message);
  }
}
