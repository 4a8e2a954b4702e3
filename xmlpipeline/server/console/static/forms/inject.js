// The dialog that sends a message to an agent.

import { query } from "../api.js";
import { h, patch } from "../dom.js";
import { shortId } from "../format.js";
import { links } from "../links.js";
import { openForm, toast } from "../overlays.js";
import { select } from "../widgets.js";
import { PayloadEditor } from "./editor.js";

/** `to` is the agent to start with, and `threadId` a thread to add the message to. */
export function openInject({ api, store }, { to, threadId } = {}) {
  const names = store.declared.map((agent) => agent.name);
  if (!names.length) return toast("error", "This organism has no agents to inject into.");
  const editors = new Map();
  const options = names.map((name) => [name, name]);
  const agent = select({ id: "inject-to", onchange: showEditor }, options, to);
  const description = h("p", { class: "hint" });
  const slot = h("div", {});
  const editor = () => editors.get(agent.value);
  const send = sender(api);

  function showEditor() {
    if (!editor()) editors.set(agent.value, new PayloadEditor(api, agent.value, ["Form", "JSON", "XML"]));
    patch(description, store.agents.get(agent.value)?.description);
    slot.replaceChildren(editor().element);
  }

  async function submit() {
    const target = { to: agent.value, thread_id: threadId };
    const payload = editor().read();
    const reply =
      editor().mode === "XML"
        ? await send(`v1/inject${query(target)}`, payload, "application/xml")
        : await send("v1/inject", JSON.stringify({ ...target, payload }), "application/json");
    location.assign(links.thread(reply.thread_id));
  }

  showEditor();
  openForm({
    title: threadId ? `Add a message to thread ${shortId(threadId)}` : "Inject a message",
    content: [h("div", { class: "field" }, h("label", { class: "label", for: agent.id }, "To"), agent, description), slot],
    action: "Send",
    submit,
    explain: (error) => editor().explain(error),
  });
  if (names.includes(to)) editor().ready.then(() => editor().focus());
}

/** Sends the same request under the same key, so that trying again after a lost answer injects only once. */
function sender(api) {
  let last = { request: null, key: null };
  return (route, body, mediaType) => {
    const request = `${route} ${body}`;
    if (request !== last.request) last = { request, key: crypto.getRandomValues(new Uint32Array(4)).join("-") };
    return api.post(route, body, { "Idempotency-Key": last.key, "Content-Type": mediaType });
  };
}
