/** Who works here, what each is doing, and who is selected. It knows nothing of how that is drawn. */

/** The front desk stands for the world outside, and for the built-in agents, which have no cubicle. */
export const FRONT_DESK = "console";

export class Staff {
  /** The API's agent records, by name. */
  agents = new Map();
  selected = null;

  /** The names of all desks, in the order in which they stand. */
  get desks() {
    return [...this.agents.keys(), FRONT_DESK];
  }

  replace(agents) {
    this.agents = new Map(agents.map((agent) => [agent.name, agent]));
    if (!this.agents.has(this.selected)) this.selected = null;
  }

  /** Take up a list that was fetched. Events may have overtaken it, so known agents keep their states. */
  merge(agents) {
    this.replace(agents.map((agent) => ({ ...agent, ...liveFields(this.agents.get(agent.name) ?? agent) })));
  }

  /** Take up an `agent_state` event. */
  update(event) {
    const agent = this.agents.get(event.agent);
    if (agent) Object.assign(agent, liveFields(event));
  }

  /** Take the queues' depths, and nothing else, from a list that was fetched. */
  recount(agents) {
    for (const { name, queue_depth } of agents) {
      if (this.agents.has(name)) this.agents.get(name).queue_depth = queue_depth;
    }
  }

  /** The desk of an address such as `worker/3`. */
  deskOf(address) {
    const [name] = address.split("/");
    return this.agents.has(name) ? name : FRONT_DESK;
  }

  /** A key of `LOOKS`. A paused agent shows as working until its running steps have ended. */
  lookOf(name) {
    const agent = this.agents.get(name);
    if (!agent) return "idle";
    return agent.paused && agent.state !== "processing" ? "paused" : agent.state;
  }

  peersOf(name) {
    const { peers } = this.agents.get(name);
    const all = [...this.agents.keys()];
    return peers.includes("*") ? all.filter((other) => other !== name) : peers;
  }

  /** The desks whose lights stay up: all, or the selected agent's and its peers'. */
  get lit() {
    return new Set(this.selected === null ? this.desks : [this.selected, ...this.peersOf(this.selected)]);
  }
}

function liveFields({ state, paused, queue_depth }) {
  return { state, paused, queue_depth };
}
