// What every page knows of the organism. Its size depends on the agents, never on the traffic.

import { agentOf } from "./format.js";
import { Resource } from "./resource.js";
import { Steps } from "./steps.js";

const ROLES = ["viewer", "operator", "admin"];
const PAINT_MS = 200;
const TICK_MS = 1000;
const TICKS_BETWEEN_POLLS = 10;
const INBOX_PAGE = 50;

export class Store {
  /** `connecting`, `live`, `offline` or `locked`. */
  link = "connecting";
  /** The ApiError that keeps it from being live, if there is one. */
  obstacle = null;
  role = "admin";
  /** Null until the first snapshot. */
  organism = null;
  /** By name. Built-in agents are among them. */
  agents = new Map();
  /** The built-in agents that have had work while the page was open. */
  busyBuiltins = new Set();
  /** Rises whenever the agents or their peers may have changed. */
  shape = 0;
  messagesPerSecond = 0;
  steps = new Steps();
  /** Its value is `{approvals, reviews, total}`. */
  inbox;
  #totals;
  #agentList;
  #eventListeners = new Set();
  #painters = new Set();
  #paintTimer = null;
  #messages = 0;
  #ticks = 0;
  #tickedAt = performance.now();

  constructor(api) {
    const changed = () => this.changed();
    this.inbox = new Resource(() => readInbox(api), changed);
    this.#totals = new Resource(async () => (this.organism = await api.get("v1/organism")), changed, 1000);
    this.#agentList = new Resource(async () => this.#takeAgents(await api.get("v1/agents?builtin=true")), changed);
    setInterval(() => this.#tick(), TICK_MS);
  }

  may(role) {
    return ROLES.indexOf(this.role) >= ROLES.indexOf(role);
  }

  /** The agents that the organism's file declares. */
  get declared() {
    return [...this.agents.values()].filter((agent) => !isBuiltin(agent.name));
  }

  /** Until `signal` aborts, call `listener` with each event, and with a `poll` of our own now and then. */
  onEvent(listener, signal) {
    subscribe(this.#eventListeners, listener, signal);
  }

  /** Until `signal` aborts, call `painter` after changes: a few times a second, however many they are. */
  onChange(painter, signal) {
    subscribe(this.#painters, painter, signal);
  }

  changed() {
    this.#paintTimer ??= setTimeout(() => {
      this.#paintTimer = null;
      for (const painter of this.#painters) painter();
    }, PAINT_MS);
  }

  lost(obstacle = null) {
    Object.assign(this, { link: "offline", obstacle });
    this.changed();
  }

  locked(obstacle) {
    Object.assign(this, { link: "locked", obstacle });
    this.changed();
  }

  receive(event) {
    this.#apply(event);
    for (const listener of this.#eventListeners) listener(event);
    this.changed();
  }

  #apply(event) {
    switch (event.event) {
      case "connected":
        return this.#takeSnapshot(event);
      case "ack":
        if (event.cmd === "auth") this.role = event.role;
        return;
      case "message":
        return this.#countMessage(event.message);
      case "agent_state":
      case "agent_updated":
        return this.#updateAgent(event);
      case "thread_created":
      case "thread_updated":
      case "thread_erased":
        // A thread that ends takes its approvals and reviews with it.
        if (this.inbox.value?.total) this.inbox.refresh();
        return this.#totals.refresh();
      case "organism_reloaded":
        return this.#agentList.refreshNow();
      case "poll":
        this.#totals.refresh();
        return this.inbox.refresh();
      case "error":
      case "message_ended":
      case "signal_awaited":
      case "replay_diverged":
        return;
      default:
        if (/^(approval|run\.review)_/.test(event.event)) this.inbox.refresh();
        // A run's events repeat what its steps have said already.
        else if (event.message_id && !event.event.startsWith("run.")) this.steps.record(event);
    }
  }

  #takeSnapshot({ organism, agents }) {
    Object.assign(this, { link: "live", obstacle: null, organism });
    this.agents = new Map(agents.map((agent) => [agent.name, agent]));
    this.shape += 1;
    this.#agentList.refreshNow();
    this.inbox.refreshNow();
  }

  #takeAgents({ agents }) {
    const known = this.agents;
    this.agents = new Map(agents.map((agent) => [agent.name, agent]));
    // The socket may have overtaken this reply.
    for (const [name, { state, paused, queue_depth }] of known) {
      this.#updateAgent({ agent: name, state, paused, queue_depth });
    }
    for (const { name, state, queue_depth } of agents) {
      if (isBuiltin(name) && (state === "processing" || state === "waiting" || queue_depth > 0)) this.busyBuiltins.add(name);
    }
    this.shape += 1;
  }

  #updateAgent(event) {
    const agent = this.agents.get(event.agent);
    if (!agent) return;
    agent.paused = event.paused;
    agent.state = event.state ?? agent.state;
    agent.queue_depth = event.queue_depth ?? agent.queue_depth;
  }

  #countMessage({ to }) {
    this.#messages += 1;
    this.#totals.refresh();
    if (isBuiltin(to) && !this.busyBuiltins.has(agentOf(to))) {
      this.busyBuiltins.add(agentOf(to));
      this.shape += 1;
    }
  }

  #tick() {
    const now = performance.now();
    this.messagesPerSecond = Math.round((1000 * this.#messages) / (now - this.#tickedAt));
    this.#messages = 0;
    this.#tickedAt = now;
    this.#ticks += 1;
    // Makes up for a read that failed, and for the few changes that no event reports.
    if (this.link === "live" && this.#ticks % TICKS_BETWEEN_POLLS === 0) this.receive({ event: "poll" });
    this.changed();
  }
}

export function isBuiltin(address) {
  return address.startsWith("system.");
}

function subscribe(listeners, listener, signal) {
  listeners.add(listener);
  signal?.addEventListener("abort", () => listeners.delete(listener));
}

async function readInbox(api) {
  const [held, { reviews }] = await Promise.all([
    api.get("v1/approvals", { limit: INBOX_PAGE }),
    api.get("reviews").catch(noneUnlessConfigured),
  ]);
  return { approvals: held.approvals, reviews: reviews.slice(0, INBOX_PAGE), total: held.total + reviews.length };
}

function noneUnlessConfigured(error) {
  if (error.status === 404 || error.status === 503) return { reviews: [] };
  throw error;
}
