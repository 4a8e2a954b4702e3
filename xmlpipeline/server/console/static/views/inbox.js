// Everything that waits for a person: held messages, and tasks whose output is to be reviewed.

import { jsonBlock, textBlock } from "../code.js";
import { h, patch } from "../dom.js";
import { clip, count, duration, shortId } from "../format.js";
import { approvalButtons, reviewButtons } from "../forms/decisions.js";
import { links } from "../links.js";
import { emptyState, notice, placeholder, when } from "../widgets.js";

const TIME_SHOWN_MS = 1000;

export function inboxPage(app, root, signal) {
  const { inbox } = app.store;
  let painted = { value: undefined, at: 0 };
  root.classList.add("sheet", "narrow");

  function paint() {
    // Payloads may be large, and traffic elsewhere changes none of them.
    if (painted.value === inbox.value && performance.now() - painted.at < TIME_SHOWN_MS) return;
    painted = { value: inbox.value, at: performance.now() };
    const waiting = inbox.value?.total > 0 && h("span", { class: "hint" }, `${count(inbox.value.total)} waiting`);
    patch(root, h("header", {}, h("h1", {}, "Inbox"), waiting), inbox.value ? cards(app, inbox.value) : placeholder(inbox));
  }

  app.store.onChange(paint, signal);
  inbox.refreshNow();
  paint();
}

function cards(app, { approvals, reviews, total }) {
  if (!total) {
    const code = (text) => h("code", {}, text);
    const text = ["Messages to an agent with ", code("approval: true"), " wait here, and so do tasks with a ", code("review"), "."];
    return h("section", { class: "card" }, emptyState("inbox", "Nothing needs you", text));
  }
  const timed = [
    ...approvals.map((message) => [message.timestamp, approvalCard(app, message)]),
    ...reviews.map((review) => [review.createdAt, reviewCard(app, review)]),
  ];
  // Oldest first, so that an arrival does not push another card's buttons under the pointer.
  timed.sort(([a], [b]) => new Date(a) - new Date(b));
  const hidden = total - timed.length;
  return [timed.map(([, each]) => each), hidden > 0 && notice("waiting", `${count(hidden)} more will appear as these are decided.`)];
}

function card(key, kind, title, notes, content) {
  return h(
    "article",
    { class: "card request", "data-key": key },
    h("header", {}, h("span", { class: "badge warn" }, kind), h("h2", { class: "title" }, title)),
    h("p", { class: "hint" }, notes),
    content,
  );
}

function threadLink(id, place) {
  return h("a", { href: links.thread(id, place) }, `thread ${shortId(id)}`);
}

function approvalCard(app, message) {
  const thread = threadLink(message.thread_id, { message: message.id });
  const notes = [`${message.payload_type} · `, when(message.timestamp), " · ", thread];
  const content = [jsonBlock(message.payload), approvalButtons(app, message)];
  return card(message.id, "approval", `${message.from} → ${message.to}`, notes, content);
}

function reviewCard(app, review) {
  const left = Number(new Date(review.createdAt)) + review.timeoutMs - Date.now();
  const deadline = review.timeoutMs > 0 && ` · times out in ${duration(left)}`;
  const notes = [review.taskName && `${review.taskName} · `, when(review.createdAt), " · ", threadLink(review.threadId), deadline];
  const content = [textBlock(review.taskOutput ?? ""), reviewButtons(app, review)];
  return card(review.reviewId, "review", clip(review.taskDescription, 300), notes, content);
}
