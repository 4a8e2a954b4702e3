// One message in full, beside its thread's diagram.

import { dismissDeadLetters, needs, retryDeadLetters } from "../actions.js";
import { jsonBlock, textBlock, xmlBlock } from "../code.js";
import { pendingAsker, stateOf } from "../dead-letters.js";
import { h } from "../dom.js";
import { between, moment } from "../format.js";
import { approvalButtons } from "../forms/decisions.js";
import { badge, button, facts, notice, placeholder, switcher } from "../widgets.js";

/**
 * `messages` are those on show, and `known` all that have been read, by id. `format` is JSON or XML, and
 * `envelope` is a Resource of `{id, xml}`.
 */
export function messagePanel(app, { thread, message, messages, known, format, setFormat, envelope }) {
  const cause = messages.find((other) => other.id === message.parent_id);
  const effect = messages.findLast((other) => other.parent_id === message.id);
  const step = app.store.steps.of(message.id);
  const divergence = thread.divergences.findLast((each) => each.message_id === message.id);
  const xml = () => (envelope.value?.id === message.id ? xmlBlock(envelope.value.xml) : placeholder(envelope));
  return [
    h("header", {}, h("h2", { class: "title" }, message.payload_type), badge(stateOf(message))),
    message.error && notice(stateOf(message), message.error),
    divergence && !divergence.strict && notice("diverged", `Its step diverged: ${divergence.difference}`),
    message.status === "failed" && deadLetterActions(app, thread, message, pendingAsker(message, known)),
    message.status === "held" && approvalButtons(app, message),
    facts([
      ["From", message.from],
      ["To", message.to],
      ["Sent", moment(message.timestamp)],
      ["After its cause", cause && between(cause.timestamp, message.timestamp)],
      ["To its last effect", effect && between(message.timestamp, effect.timestamp)],
      ["Id", h("code", { class: "id" }, message.id)],
    ]),
    part("Payload", format === "XML" ? xml() : jsonBlock(message.payload), switcher("Format", ["JSON", "XML"], format, setFormat)),
    step?.reasoning && part("Reasoning", textBlock(step.reasoning)),
    step?.token && part("Model output", textBlock(step.token)),
    step?.notes.length > 0 && part("Events", textBlock(step.notes.map(({ kind, text }) => `${kind} ${text}`).join("\n"))),
  ];
}

function deadLetterActions({ api, store }, thread, letter, asker) {
  const action = (label, shape, act) =>
    button(label, { "data-key": label, shape, onclick: () => act(api, thread.id, letter.id), ...needs(store, "operator") });
  const advice = asker?.status === "failed" ? "failed with it. It runs again when that is retried" : "is still at work";
  return [
    letter.handled && h("p", { class: "hint" }, "It failed, and its asker went on without it."),
    asker && h("p", { class: "hint" }, `Its asker, ${asker.to}, ${advice}.`),
    h(
      "div",
      { class: "actions", "data-key": "dead letter" },
      thread.status !== "killed" && !asker && action("Retry this", "reload", retryDeadLetters),
      action("Dismiss this", "close", dismissDeadLetters),
    ),
  ];
}

function part(title, content, control) {
  return h("section", { "data-key": title, "aria-label": title }, h("header", {}, h("h2", {}, title), control), content);
}
