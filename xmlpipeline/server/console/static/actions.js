// Steering: each action makes its call and says how it went.

import { path } from "./api.js";
import { textBlock } from "./code.js";
import { h } from "./dom.js";
import { plural, shortId } from "./format.js";
import { openDialog, openForm, toast } from "./overlays.js";

/** The props that disable a button, and say why, unless the key has this role. */
export function needs(store, role) {
  return store.may(role) ? {} : { disabled: true, title: `Needs the role ${role}; this key has ${store.role}` };
}

/** Await a request, and show what `describe` makes of its reply, or else its refusal. */
export async function report(request, describe) {
  try {
    toast("done", describe(await request));
  } catch (error) {
    toast("error", error.message);
  }
}

export function setPaused(api, name, paused) {
  const request = api.post(path`v1/agents/${name}/${paused ? "pause" : "resume"}`);
  return report(request, () => (paused ? `Paused ${name}. Its mail will wait.` : `Resumed ${name}.`));
}

/** Without `messageId`, all of the thread's that are not handled. */
export function retryDeadLetters(api, id, messageId) {
  const describe = (reply) => `Queued ${plural(reply.message_ids.length, "message")} again.`;
  return report(api.post(path`v1/threads/${id}/retry`, choice(messageId)), describe);
}

/** Without `messageId`, all of the thread's. */
export function dismissDeadLetters(api, id, messageId) {
  const [title, which] = messageId
    ? ["Dismiss this dead letter?", "It is set aside for good, with any that made it fail."]
    : [`Dismiss all dead letters of ${shortId(id)}?`, "They are set aside for good, the handled ones too."];
  openForm({
    title,
    content: h("p", {}, `${which} What is dismissed cannot be retried.`),
    action: "Dismiss",
    kind: "danger solid",
    submit: () => api.post(path`v1/threads/${id}/dismiss`, choice(messageId)),
  });
}

function choice(messageId) {
  return messageId ? { message_ids: [messageId] } : {};
}

export function killThread(api, id) {
  openForm({
    title: `Kill thread ${shortId(id)}?`,
    content: h("p", {}, "Its running steps are cancelled and its mail is dropped. It cannot be reopened."),
    action: "Kill thread",
    kind: "danger solid",
    submit: () => api.post(path`v1/threads/${id}/kill`),
  });
}

export function sendSignal(api, id, name) {
  const value = h("textarea", { class: "mono", rows: 4, placeholder: '"yes", 42 or {"any": "JSON"}' });
  openForm({
    title: `Signal ${name}`,
    content: h("label", { class: "field" }, h("span", { class: "label" }, "Value, as JSON"), value),
    action: "Send signal",
    submit: () => {
      const text = value.value.trim() || "null";
      JSON.parse(text); // Throws unless it is one whole value.
      return api.post(path`v1/threads/${id}/signals/${name}`, `{"value": ${text}}`);
    },
  });
}

export async function reloadOrganism(api) {
  try {
    toast("done", describeReload(await api.post("v1/organism/reload")));
  } catch (error) {
    if (error.status !== 422) return toast("error", error.message);
    const mistakes = [error.message, ...error.details.map(({ path: where, problem }) => `${where}: ${problem}`)];
    const advice = h("p", {}, "The organism runs on as it was. Mend this, and reload again:");
    openDialog("Nothing was reloaded", h("div", { class: "body" }, advice, textBlock(mistakes.join("\n"))));
  }
}

function describeReload({ added, removed, changed, sources_changed, needs_restart }) {
  const lists = { Added: added, Removed: removed, Changed: changed, "Needs a restart": needs_restart };
  const sentences = Object.entries(lists)
    .filter(([, names]) => names.length)
    .map(([label, names]) => `${label}: ${names.join(", ")}.`);
  if (!sentences.length && !sources_changed) sentences.push("Nothing had changed.");
  return ["Reloaded.", ...sentences].join(" ");
}
