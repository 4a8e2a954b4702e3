// One thread: its state, what can be done about it, its diagram and the chosen message.

import { dismissDeadLetters, killThread, needs, retryDeadLetters, sendSignal } from "../actions.js";
import { path } from "../api.js";
import { canDismissAll, canRetryAll } from "../dead-letters.js";
import { h, patch } from "../dom.js";
import { agentOf, between, cost, count, moment, shortId, tokens } from "../format.js";
import { openInject } from "../forms/inject.js";
import { links, offsetOf } from "../links.js";
import { Resource } from "../resource.js";
import { isBuiltin } from "../store.js";
import { badge, button, emptyState, facts, notice, pager, placeholder } from "../widgets.js";
import { messagePanel } from "./message.js";
import { sequence } from "./sequence.js";

const PAGE = 200;

export function threadPage(app, root, signal) {
  const page = new ThreadPage(app, root, signal);
  return (place) => page.go(place);
}

class ThreadPage {
  #app;
  #root;
  #id = null;
  #offset = 0;
  #chosenId = null;
  #format = "JSON";
  #stale = false;
  #scrollPending = true;
  #contents = new Resource(() => this.#read(), () => this.#paint(), 250);
  #envelope = new Resource(() => this.#readEnvelope(), () => this.#paint(), 0);

  constructor(app, root, signal) {
    this.#app = app;
    this.#root = root;
    app.store.onEvent((event) => this.#hear(event), signal);
    app.store.onChange(() => (this.#stale || this.#contents.value?.thread.status === "active") && this.#paint(), signal);
    signal.addEventListener("abort", () => [this.#contents, this.#envelope].forEach((each) => each.close()));
  }

  go({ id, parameters }) {
    this.#id = id;
    this.#offset = offsetOf(parameters);
    this.#chosenId = parameters.message;
    this.#contents.refreshNow();
    this.#paint();
  }

  #hear(event) {
    const { thread } = this.#contents.value ?? {};
    const own = event.thread_id === this.#id;
    const unsure = event.event === "connected" || (event.event === "poll" && (this.#contents.error || thread?.status === "active"));
    if ((own && (event.seq || event.event === "message_ended")) || unsure) this.#contents.refresh();
    this.#stale ||= own;
  }

  async #read() {
    const [route, offset] = [path`v1/threads/${this.#id}`, this.#offset];
    const { messages: first, ...thread } = await this.#app.api.get(route);
    let messages = first.slice(offset, offset + PAGE);
    if (messages.length < PAGE && first.length < thread.message_count) {
      ({ messages } = await this.#app.api.get(`${route}/messages`, { offset, limit: PAGE }));
    }
    const known = new Map([...first, ...messages].map((message) => [message.id, message]));
    return { thread, messages, offset, known };
  }

  /** Only the chosen message's XML is read: a whole thread's would double every refresh. */
  async #readEnvelope() {
    const { messages, offset } = this.#contents.value;
    const position = { offset: offset + messages.indexOf(this.#chosen()), limit: 1, xml: true };
    return (await this.#app.api.get(path`v1/threads/${this.#id}/messages`, position)).messages[0];
  }

  /** Until one is chosen: the message that needs somebody, or else the latest, which ends as the answer. */
  #chosen() {
    const { messages } = this.#contents.value;
    return (
      messages.find(({ id }) => id === this.#chosenId) ??
      messages.find(({ status, handled }) => status === "held" || (status === "failed" && !handled)) ??
      messages.at(-1)
    );
  }

  #choose(id, format) {
    [this.#chosenId, this.#format] = [id, format];
    history.replaceState(null, "", links.thread(this.#id, { offset: this.#offset, message: id }));
    this.#paint();
    if (format === "XML") this.#envelope.refreshNow();
  }

  #paint() {
    this.#stale = false;
    const { value, error } = this.#contents;
    this.#root.classList.toggle("split", Boolean(value) && error?.status !== 404);
    if (error?.status === 404) return patch(this.#root, missing());
    if (!value) return patch(this.#root, placeholder(this.#contents));
    const { thread, offset, known } = value;
    const messages = withProgress(value.messages, this.#app.store);
    const message = messages[value.messages.indexOf(this.#chosen())];
    if (message && this.#format === "XML" && this.#envelope.value?.id !== message.id && !this.#envelope.error) {
      this.#envelope.refresh();
    }
    const choose = (id) => this.#choose(id, this.#format);
    const setFormat = (format) => this.#choose(message.id, format);
    const diagram = sequence({ thread, messages, selectedId: message?.id, steps: this.#app.store.steps, choose });
    const extent = { offset, shown: messages.length, total: thread.message_count, size: PAGE };
    const pages = pager(extent, ["Earlier", "Later"], (target) => links.thread(thread.id, { offset: target }));
    const details = { thread, message, messages, known, format: this.#format, setFormat, envelope: this.#envelope };
    patch(
      this.#root,
      h("section", { class: "thread" }, heading(this.#app, value), h("div", { class: "diagram" }, diagram), pages),
      h("aside", { class: "panel", "aria-label": "Message" }, message && messagePanel(this.#app, details)),
    );
    if (this.#chosenId && this.#scrollPending) this.#root.querySelector("li.selected")?.scrollIntoView({ block: "nearest" });
    this.#scrollPending = false;
  }
}

/** The journal calls a message queued until its step ends. Where the step has plainly begun, say so. */
function withProgress(messages, { agents, steps }) {
  const causes = new Set(messages.map((message) => message.parent_id));
  const hasBegun = ({ id, to }) => {
    const { state, queue_depth } = agents.get(agentOf(to)) ?? {};
    return causes.has(id) || steps.of(id) || (queue_depth === 0 && (state === "processing" || state === "waiting"));
  };
  return messages.map((message) => (message.status === "queued" && hasBegun(message) ? { ...message, status: "running" } : message));
}

function missing() {
  const all = h("a", { class: "button", href: links.threads() }, "Show all threads");
  return emptyState("threads", "No such thread", "Try its whole id. Retention may also have removed the thread.", all);
}

function heading(app, contents) {
  const { thread } = contents;
  const active = thread.status === "active";
  return h(
    "header",
    {},
    h(
      "div",
      { class: "headline" },
      h("h1", {}, "Thread ", h("code", {}, shortId(thread.id))),
      h("span", { role: "status", "aria-label": "Thread status" }, badge(thread.status)),
      threadActions(app, contents),
    ),
    facts([
      ["Started", moment(thread.created_at)],
      [active ? "Running for" : "Took", between(thread.created_at, active ? Date.now() : thread.last_activity)],
      ["Messages", count(thread.message_count)],
      ["Dead letters", thread.dead_letters > 0 && count(thread.dead_letters)],
      ["Tokens", thread.usage.calls > 0 && tokens(thread.usage)],
      ["Cost", thread.usage.calls > 0 && cost(thread.usage)],
      ["Id", h("code", {}, thread.id)],
    ]),
    thread.error && notice("error", thread.error),
    latestDivergence(thread),
    thread.waiting_for.map((name) => awaited(app, thread, name)),
  );
}

function latestDivergence({ id, divergences }) {
  if (!divergences.length) return null;
  const { agent, message_id: message, difference } = divergences.at(-1);
  const step = h("a", { href: links.thread(id, { message }) }, `A step of ${agent}`);
  const earlier = divergences.length > 1 && ` (and ${count(divergences.length - 1)} before it)`;
  return notice("diverged", step, " diverged when it was repeated", earlier, `: ${difference}`);
}

function threadActions(app, { thread, known }) {
  const { id, status, participants } = thread;
  const { api, store } = app;
  const action = (label, props) => button(label, { "data-key": label, ...props, ...needs(store, "operator") });
  const to = participants.find((name) => name !== "console" && !isBuiltin(name));
  return h(
    "div",
    { class: "actions" },
    status !== "killed" && action("Add a message", { shape: "plus", onclick: () => openInject(app, { to, threadId: id }) }),
    canRetryAll(thread, known) && action("Retry", { shape: "reload", onclick: () => retryDeadLetters(api, id) }),
    canDismissAll(thread, known) && action("Dismiss all", { shape: "close", onclick: () => dismissDeadLetters(api, id) }),
    status === "active" && action("Kill", { shape: "stopped", kind: "danger", onclick: () => killThread(api, id) }),
  );
}

function awaited({ api, store }, thread, name) {
  if (store.inbox.value?.reviews.some((review) => name.includes(review.reviewId))) {
    return notice("waiting", "Waiting for a review. ", h("a", { href: links.inbox() }, "Open the inbox"));
  }
  // Built-in agents wait on signals of their own, which their routes send after checking the request.
  if (thread.participants.some(isBuiltin)) return null;
  const send = { kind: "small", onclick: () => sendSignal(api, thread.id, name), ...needs(store, "operator") };
  return notice("waiting", "Waiting for the signal ", h("code", {}, name), " ", button("Send it…", send));
}
