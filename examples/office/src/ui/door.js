/** What stands between the user and the organism, and what to do about it. */

import { visible } from "./text.js";

export class Door {
  #root;

  /** `root` has a notice for each status that needs one, with the status as its id. */
  constructor(root, server, onKey) {
    this.#root = root;
    for (const name of root.querySelectorAll(".server")) name.textContent = visible(server.url);
    root.querySelector("#address").value = server.url;
    root.querySelector("#refused pre").textContent = `server:\n  origins: ["${location.origin}"]`;
    root.querySelector("#locked form").addEventListener("submit", (event) => {
      event.preventDefault();
      const key = root.querySelector("#key");
      onKey(key.value.trim());
      key.value = "";
    });
  }

  show(status, reason = "") {
    for (const notice of this.#root.children) notice.hidden = notice.id !== status;
    for (const line of this.#root.querySelectorAll(".reason")) line.textContent = visible(reason);
    if (status === "locked") this.#root.querySelector("#key").focus();
  }
}
