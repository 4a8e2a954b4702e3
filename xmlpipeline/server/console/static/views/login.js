// Asks for a key, when the server wants one.

import { h, patch } from "../dom.js";
import { icon } from "../icons.js";
import { button, notice } from "../widgets.js";

export function loginPage({ api, store, connection }, root) {
  const key = h("input", { id: "key", type: "password", required: true, autocomplete: "current-password" });
  const problem = h("div", { role: "alert" });
  const submit = button("Unlock", { type: "submit", kind: "primary" });

  function showRefusal() {
    if (store.link !== "locked" || (!api.key && store.obstacle.status === 401)) return;
    patch(problem, notice("error", `The server refused: ${store.obstacle.message}`));
    api.key = null;
    submit.disabled = false;
    key.select();
  }

  async function onsubmit(event) {
    event.preventDefault();
    const typed = key.value.trim();
    if (!/^\P{Cc}+$/u.test(typed)) return patch(problem, notice("error", "That cannot be a key."));
    submit.disabled = true;
    api.key = typed;
    if (!(await connection.open())) showRefusal();
  }

  root.append(
    h(
      "form",
      { class: "login card", onsubmit },
      icon("key"),
      h("h1", {}, "This organism needs a key"),
      h("p", {}, "Give one of the keys under ", h("code", {}, "auth"), " in its file, or a JWT. It is kept in this tab only."),
      h("div", { class: "field" }, h("label", { class: "label", for: "key" }, "Key"), key),
      problem,
      submit,
    ),
  );
  showRefusal();
  key.focus();
}
