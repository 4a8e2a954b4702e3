// What appears over the page: dialogs and toasts.

import { h, patch } from "./dom.js";
import { button, iconButton, notice } from "./widgets.js";

const TOAST_MS = 5000;
const MAX_TOASTS = 3;

/** `state` gives the look: `done` or `error`. An error stays until it is dismissed. */
export function toast(state, text) {
  const shelf = document.getElementById("toasts");
  const element = notice(state, text);
  element.append(iconButton("Dismiss", "close", { onclick: () => element.remove() }));
  shelf.append(element);
  if (shelf.children.length > MAX_TOASTS) shelf.firstChild.remove();
  if (state !== "error") setTimeout(() => element.remove(), TOAST_MS);
}

/** Show a modal dialog. The browser keeps focus inside it, closes it on Escape and gives focus back. */
export function openDialog(title, ...content) {
  const close = iconButton("Close", "close", { onclick: () => dialog.close() });
  const dialog = h("dialog", { "aria-label": title }, h("header", {}, h("h2", {}, title), close), content);
  dialog.addEventListener("close", () => dialog.remove());
  document.body.append(dialog);
  dialog.showModal();
  return dialog;
}

/**
 * A dialog that closes once `submit` has succeeded. If it throws, the dialog stays with all that was typed,
 * and shows the error, or what `explain` makes of it.
 */
export function openForm({ title, content, action, kind = "primary", submit, explain = (error) => error.message }) {
  const problem = h("div", { role: "alert" });
  const confirm = button(action, { type: "submit", kind });
  const cancel = button("Cancel", { onclick: () => dialog.close() });
  const body = h("div", { class: "body" }, content);
  const form = h("form", { onsubmit }, body, problem, h("footer", {}, cancel, confirm));
  const dialog = openDialog(title, form);
  (body.querySelector("select, textarea, input") ?? cancel).focus();

  async function onsubmit(event) {
    event.preventDefault();
    // Not `disabled`, which would take the focus away.
    if (confirm.ariaDisabled === "true") return;
    confirm.ariaDisabled = "true";
    patch(problem);
    try {
      await submit();
      dialog.close();
    } catch (error) {
      patch(problem, notice("error", explain(error)));
    } finally {
      confirm.ariaDisabled = null;
    }
  }
}
