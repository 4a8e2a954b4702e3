/** The latest messages and failures, newest first: what the bubbles said, for reading at leisure. */

import { element, summary } from "./text.js";

const KEPT = 30;

export class Activity {
  #list;
  #fresh = [];

  constructor(root) {
    this.#list = root.querySelector("ol");
  }

  note({ title, content, failure = false }) {
    this.#fresh.push({ title, text: summary(content), failure });
    if (this.#fresh.length > KEPT) this.#fresh.shift();
  }

  show() {
    for (const { title, text, failure } of this.#fresh.splice(0)) {
      const row = element("li", "", failure ? "failure" : "");
      row.append(element("b", title), element("span", text));
      this.#list.prepend(row);
    }
    while (this.#list.childElementCount > KEPT) this.#list.lastChild.remove();
  }
}
