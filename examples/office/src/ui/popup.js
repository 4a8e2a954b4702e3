/** The card of the selected agent: its state, its peers and its section of the configuration. */

import { LOOKS } from "../looks.js";
import { element, visible } from "./text.js";

export class Popup {
  #root;
  #server;
  #onSelect;
  #agent;

  constructor(root, server, onSelect) {
    this.#root = root;
    this.#server = server;
    this.#onSelect = onSelect;
    root.querySelector("button").addEventListener("click", () => onSelect(null));
  }

  show(staff) {
    const agent = staff.agents.get(staff.selected);
    this.#root.hidden = !agent;
    // A snapshot or a reload brings a new record, and with it perhaps a new configuration.
    const isNew = agent !== this.#agent;
    this.#agent = agent;
    if (!agent) return;
    if (isNew) this.#fill(agent, staff.peersOf(agent.name));
    const status = this.#root.querySelector(".status");
    status.style.setProperty("--light", LOOKS[staff.lookOf(agent.name)]?.colour);
    status.textContent = `${agent.state}${agent.paused ? ", paused" : ""} · ${agent.queue_depth} queued`;
  }

  async #fill(agent, peers) {
    this.#write("h2", agent.name);
    this.#write(".description", agent.description);
    const buttons = peers.map((name) => this.#peer(name));
    this.#root.querySelector(".peers").replaceChildren(...(peers.length ? buttons : ["None: it only answers."]));
    this.#write("pre", "Loading…");
    const config = await this.#server.config(agent.name).then(
      (section) => JSON.stringify(section, null, 2),
      (error) => `It could not be fetched: ${error.message}`,
    );
    if (agent === this.#agent) this.#write("pre", config);
  }

  #peer(name) {
    const button = element("button", name);
    button.addEventListener("click", () => this.#onSelect(name));
    return button;
  }

  #write(selector, text) {
    this.#root.querySelector(selector).textContent = visible(text);
  }
}
