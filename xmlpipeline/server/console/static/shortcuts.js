// Keys that work on every page, and the dialog that lists them.

import { h } from "./dom.js";
import { openInject } from "./forms/inject.js";
import { currentPlace, links } from "./links.js";
import { openDialog } from "./overlays.js";

const HELP = [
  [["1", "2", "3"], "Flow, threads, inbox"],
  [["i"], "Inject a message"],
  [["Enter"], "In a form: send it. Shift+Enter starts a new line"],
  [["←", "↑", "↓", "→"], "Pan the graph; step through a thread"],
  [["+", "−", "0"], "Zoom the graph in, out, or to fit"],
  [["Esc"], "Close a dialog or an agent"],
  [["?"], "This list"],
];

export function listenForShortcuts(app) {
  const selectedAgent = () => (currentPlace().section === "agents" ? currentPlace().id : undefined);
  const actions = new Map([
    ["1", () => location.assign(links.flow())],
    ["2", () => location.assign(links.threads())],
    ["3", () => location.assign(links.inbox())],
    ["i", () => app.store.may("operator") && openInject(app, { to: selectedAgent() })],
    ["Escape", () => selectedAgent() && location.assign(links.flow())],
    ["?", openHelp],
  ]);
  addEventListener("keydown", (event) => {
    const typing = event.target.closest?.("input, textarea, select") || document.querySelector("dialog[open]");
    const modified = event.ctrlKey || event.metaKey || event.altKey;
    if (typing || modified || !app.store.organism || !actions.has(event.key)) return;
    event.preventDefault();
    actions.get(event.key)();
  });
}

export function openHelp() {
  const row = ([keys, effect]) => [h("dt", {}, keys.map((key) => h("kbd", {}, key))), h("dd", {}, effect)];
  openDialog("Keyboard", h("div", { class: "body" }, h("dl", { class: "keys" }, HELP.map(row))));
}
