/** The organism's name, the state of the connection, and a legend that counts the agents in each state. */

import { LOOKS } from "../looks.js";
import { counted, element, visible } from "./text.js";

const STATUSES = {
  live: "Live",
  connecting: "Connecting…",
  unreachable: "No answer",
  refused: "Refused",
  locked: "Needs a key",
};

export class Header {
  status = "connecting";
  #root;
  #legend = new Map();

  constructor(root) {
    this.#root = root;
    for (const [look, { colour }] of Object.entries(LOOKS)) {
      const entry = element("li");
      entry.style.setProperty("--light", colour);
      this.#legend.set(look, entry);
    }
    root.querySelector("#legend").append(...this.#legend.values());
  }

  name(organism) {
    this.#root.querySelector("h1").textContent = visible(organism);
    document.title = `${organism} · Office`;
  }

  show(staff) {
    const link = this.#root.querySelector("#link");
    const headcount = this.status === "live" ? ` · ${counted(staff.agents.size, "agent")}` : "";
    const text = STATUSES[this.status] + headcount;
    link.dataset.status = this.status;
    // A screen reader speaks at each change, even to the same words.
    if (link.textContent !== text) link.textContent = text;
    const looks = [...staff.agents.keys()].map((name) => staff.lookOf(name));
    for (const [look, entry] of this.#legend) {
      entry.textContent = `${looks.filter((other) => other === look).length} ${look}`;
    }
  }
}
