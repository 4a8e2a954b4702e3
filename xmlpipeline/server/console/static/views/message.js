// One message in full, beside its thread's diagram.

import { jsonBlock, textBlock, xmlBlock } from "../code.js";
import { h } from "../dom.js";
import { between, moment } from "../format.js";
import { approvalButtons } from "../forms/decisions.js";
import { badge, facts, notice, placeholder, switcher } from "../widgets.js";

/** `messages` are those on show, `format` is JSON or XML, and `envelope` is a Resource of `{id, xml}`. */
export function messagePanel(app, { message, messages, format, setFormat, envelope }) {
  const cause = messages.find((other) => other.id === message.parent_id);
  const effect = messages.findLast((other) => other.parent_id === message.id);
  const step = app.store.steps.of(message.id);
  const xml = () => (envelope.value?.id === message.id ? xmlBlock(envelope.value.xml) : placeholder(envelope));
  return [
    h("header", {}, h("h2", { class: "title" }, message.payload_type), badge(message.status)),
    message.error && notice(message.status, message.error),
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

function part(title, content, control) {
  return h("section", { "data-key": title, "aria-label": title }, h("header", {}, h("h2", {}, title), control), content);
}
