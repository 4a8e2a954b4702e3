// A live list of threads, for the threads page and the side of the flow.

import { h } from "../dom.js";
import { between, count, plural, shortId } from "../format.js";
import { links } from "../links.js";
import { Resource } from "../resource.js";
import { badge, when } from "../widgets.js";

const HOLD_MS = 2000;
const MAX_NAMES = 4;

export class ThreadList {
  #resource;
  #parameters = () => ({});
  #shown = null;
  #heldUntil = 0;

  /** The rows keep their places while someone points or tabs in `element`, or they could not be clicked. */
  constructor({ api, store }, element, paint, signal) {
    const read = async () => {
      const parameters = this.#parameters;
      return { parameters, page: await api.get("v1/threads", parameters()) };
    };
    this.#resource = new Resource(read, paint, 1000);
    store.onEvent((event) => {
      if (event.seq || event.event === "connected" || event.event === "poll") this.#resource.refresh();
    }, signal);
    for (const kind of ["pointermove", "keydown"]) {
      element.addEventListener(kind, (event) => this.#hold(event), { signal });
    }
    signal.addEventListener("abort", () => this.#resource.close());
  }

  /** `parameters` gives the query anew for each read, because `since` moves with the clock. */
  show(parameters) {
    this.#parameters = parameters;
    this.#shown = null;
    this.#resource.refreshNow();
  }

  get error() {
    return this.#resource.error;
  }

  /** `{threads, total, offset}`, or null while it loads. */
  get page() {
    const { value } = this.#resource;
    if (value?.parameters !== this.#parameters) return null;
    if (!this.#shown || performance.now() > this.#heldUntil) this.#shown = value.page;
    return this.#shown;
  }

  #hold({ target }) {
    if (target.closest(".thread-row")) this.#heldUntil = performance.now() + HOLD_MS;
  }
}

function participants({ participants: all }) {
  const names = all.filter((name) => name !== "console");
  const more = names.length - MAX_NAMES;
  return names.slice(0, MAX_NAMES).join(", ") + (more > 0 ? ` and ${more} more` : "");
}

/** What a row says of a thread's failures, if it has any. */
function failures({ dead_letters }, error = null) {
  const parts = [dead_letters > 0 && plural(dead_letters, "dead letter"), error].filter(Boolean);
  return parts.length > 0 && h("small", { class: "bad" }, parts.join(" · "));
}

export function briefRow(thread) {
  return h(
    "a",
    { class: "thread-row brief", href: links.thread(thread.id), "data-key": thread.id },
    h("span", { class: "names" }, participants(thread), failures(thread)),
    badge(thread.status),
    h("small", {}, h("code", {}, shortId(thread.id)), ` · ${plural(thread.message_count, "message")}`),
    h("small", { class: "number" }, when(thread.created_at)),
  );
}

export function fullHeading() {
  const column = (text, kind) => h("span", { class: kind }, text);
  return h(
    "div",
    { class: "thread-row full titles", "aria-hidden": "true" },
    [column("Status"), column("Thread", "extra"), column("Agents")],
    [column("Messages", "number extra"), column("Tokens", "number extra"), column("Took", "number extra")],
    column("Started", "number"),
  );
}

export function fullRow(thread) {
  const figure = (text) => h("span", { class: "number extra" }, text);
  return h(
    "a",
    { class: "thread-row full", href: links.thread(thread.id), "data-key": thread.id },
    badge(thread.status),
    h("code", { class: "extra" }, shortId(thread.id)),
    h("span", { class: "names" }, participants(thread), failures(thread, thread.error)),
    figure(count(thread.message_count)),
    figure(thread.usage.total_tokens ? count(thread.usage.total_tokens) : "–"),
    figure(thread.status === "active" ? "–" : between(thread.created_at, thread.last_activity)),
    h("span", { class: "number" }, when(thread.created_at)),
  );
}
