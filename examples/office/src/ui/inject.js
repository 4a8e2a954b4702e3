/** The box that sends a message. It starts from the agent's example, and keeps a draft for each agent. */

import { visible } from "./text.js";

export class InjectBox {
  #server;
  #connection;
  #to;
  #payload;
  #outcome;
  #button;
  #drafts = new Map();

  constructor(form, server, connection) {
    this.#server = server;
    this.#connection = connection;
    this.#to = form.querySelector("select");
    this.#payload = form.querySelector("textarea");
    this.#outcome = form.querySelector("output");
    this.#button = form.querySelector("button");
    this.#to.addEventListener("change", () => this.#load());
    this.#payload.addEventListener("input", () => this.#drafts.set(this.#to.value, this.#payload.value));
    this.#payload.addEventListener("keydown", (event) => {
      if (event.key === "Enter" && (event.ctrlKey || event.metaKey)) this.#button.click();
    });
    form.addEventListener("submit", (event) => {
      event.preventDefault();
      this.#send();
    });
  }

  furnish(staff) {
    const chosen = this.#to.value;
    this.#to.replaceChildren(...[...staff.agents.keys()].map((name) => new Option(visible(name), name)));
    if (staff.agents.has(chosen)) this.#to.value = chosen;
    else this.#load();
  }

  address(name) {
    if (name === this.#to.value) return;
    this.#to.value = name;
    this.#load();
  }

  async #load() {
    const name = this.#to.value;
    this.#report("");
    this.#payload.value = this.#drafts.get(name) ?? "";
    if (!name || this.#drafts.has(name)) return;
    const example = await this.#server.example(name).catch(() => ({}));
    if (name !== this.#to.value || this.#drafts.has(name)) return;
    this.#payload.value = JSON.stringify(example, null, 2);
    // Whoever is about to type into what was an empty box should replace the example, and not add to it.
    if (document.activeElement === this.#payload) this.#payload.select();
  }

  async #send() {
    this.#button.disabled = true;
    this.#report("");
    try {
      const ack = await this.#connection.inject(this.#to.value, this.#payload.value);
      this.#report(`Sent, in thread ${ack.thread_id}`);
    } catch (error) {
      this.#report(explained(error), "problem");
    } finally {
      this.#button.disabled = false;
    }
  }

  #report(text, className = "hint") {
    Object.assign(this.#outcome, { textContent: visible(text), className });
  }
}

function explained(error) {
  if (error instanceof SyntaxError) return `That is not JSON: ${error.message}`;
  if (!error.details?.length) return error.message;
  return error.details.map(({ path, problem }) => (path ? `${path}: ${problem}` : problem)).join("\n");
}
