// The flow graph on the page. It is drawn when the organism changes, and after that only touched up.

import { h, patch, svg } from "../dom.js";
import { agentOf } from "../format.js";
import { iconButton, lookOf } from "../widgets.js";
import { layOut } from "./layout.js";
import * as shapes from "./shapes.js";
import { ANYONE } from "./topology.js";
import { Traffic } from "./traffic.js";
import { Viewport, ZOOM_STEP } from "./viewport.js";

export class Graph {
  element;
  #store;
  #viewport;
  #traffic = new Traffic();
  #drawing = svg("g", {});
  /** By agent: `{element, place, label}`. */
  #nodes = new Map();
  #edges = [];
  #shape = null;
  #drawn = null;
  #selected = null;

  constructor(store, signal) {
    this.#store = store;
    // Two layers, so that a moving dot does not make the browser paint the agents again.
    const canvas = h(
      "div",
      { class: "canvas", tabindex: 0, role: "group", "aria-label": "Flow graph. Arrow keys pan; plus and minus zoom" },
      svg("svg", {}, shapes.arrowhead(), this.#drawing),
      svg("svg", { class: "traffic", "aria-hidden": "true" }, this.#traffic.element),
    );
    this.#viewport = new Viewport(canvas, (transform) => {
      for (const layer of [this.#drawing, this.#traffic.element]) layer.setAttribute("transform", transform);
    });
    this.element = h("section", { class: "graph" }, canvas, legend(), zoomButtons(this.#viewport));
    canvas.addEventListener("focusin", ({ target }) => target.matches(":focus-visible") && this.#reveal(target.dataset.agent));
    const resizing = new ResizeObserver(() => this.#viewport.fitted && this.#draw());
    resizing.observe(canvas);
    signal.addEventListener("abort", () => resizing.disconnect());
    store.onChange(() => (this.#shape === store.shape ? this.#showStates() : this.#draw()), signal);
    store.onEvent(({ event, message }) => {
      if (event === "message") this.#traffic.send(agentOf(message.from), agentOf(message.to));
    }, signal);
  }

  /** Picks out an agent with its edges and neighbours; or, given null, none. */
  select(name) {
    this.#selected = name;
    this.#showSelection();
    this.#reveal(name);
  }

  #reveal(name) {
    if (this.#nodes.has(name)) this.#viewport.reveal(this.#nodes.get(name).place);
  }

  #draw() {
    const { declared, busyBuiltins, agents, shape } = this.#store;
    const builtins = [...busyBuiltins].filter((name) => agents.has(name));
    // A built-in agent may address anyone, which says nothing about this organism.
    const shown = [...declared, ...builtins.map((name) => ({ ...agents.get(name), peers: [] }))];
    const { room } = this.#viewport;
    const wanted = JSON.stringify([room, shown.map((agent) => [agent.name, agent.peers, agent.description, agent.is_agent])]);
    this.#shape = shape;
    if (wanted !== this.#drawn) this.#build(shown, layOut(shown, room, shapes.nameWidth));
    this.#drawn = wanted;
    this.#showStates();
    this.#showSelection();
  }

  #build(agents, layout) {
    this.#nodes = new Map();
    for (const agent of agents) {
      const place = layout.nodes.get(agent.name);
      this.#nodes.set(agent.name, { place, element: shapes.agentNode(agent, place), label: null });
    }
    this.#edges = layout.edges.map((edge) => ({ ...edge, element: shapes.edgeShape(edge) }));
    const pills = [...layout.nodes].filter(([name]) => !this.#nodes.has(name));
    this.#drawing.replaceChildren(
      ...layout.frames.map(shapes.frameShape),
      ...this.#edges.map((edge) => edge.element),
      ...pills.map(([name, place]) => shapes.pillNode(name, place)),
      ...[...this.#nodes.values()].map((node) => node.element),
    );
    this.#traffic.use(layout);
    this.#viewport.fit(layout);
    this.#reveal(this.#selected);
  }

  #showStates() {
    for (const [name, node] of this.#nodes) {
      const agent = this.#store.agents.get(name);
      const label = shapes.agentLabel(agent);
      if (label === node.label) continue;
      node.label = label;
      node.element.setAttribute("aria-label", label);
      node.element.dataset.tone = lookOf(shapes.stateOf(agent)).tone;
      patch(node.element.lastChild, shapes.agentStatus(agent, node.place));
    }
  }

  #showSelection() {
    const box = this.#nodes.get(this.#selected)?.place.box;
    const near = new Set();
    for (const { left, right, element } of this.#edges) {
      const touches = left === box || right === box;
      if (touches) near.add(left === box ? right : left);
      element.classList.toggle("near", touches);
    }
    for (const [name, { element, place }] of this.#nodes) {
      element.classList.toggle("selected", name === this.#selected);
      element.classList.toggle("near", near.has(place.box) || near.has(ANYONE));
    }
    this.#drawing.classList.toggle("selecting", box !== undefined);
  }
}

function legend() {
  const entry = (kind, text) => h("li", {}, h("i", { class: kind }), text);
  return h(
    "ul",
    { class: "legend", "aria-hidden": "true" },
    entry("round", "agent"),
    entry("square", "tool"),
    entry("line", "may address"),
    entry("spot", "message"),
    entry("count", "queued"),
  );
}

function zoomButtons(viewport) {
  return h(
    "div",
    { class: "zoom" },
    iconButton("Zoom out", "minus", { onclick: () => viewport.zoom(1 / ZOOM_STEP) }),
    iconButton("Zoom in", "plus", { onclick: () => viewport.zoom(ZOOM_STEP) }),
    iconButton("Fit to the window", "fit", { onclick: () => viewport.fit() }),
  );
}
