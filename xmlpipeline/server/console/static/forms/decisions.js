// The buttons and dialogs that decide an approval or a review.

import { needs, report } from "../actions.js";
import { path } from "../api.js";
import { h } from "../dom.js";
import { agentOf } from "../format.js";
import { openForm, toast } from "../overlays.js";
import { button, notice } from "../widgets.js";
import { PayloadEditor } from "./editor.js";
import { MASK } from "./fields.js";

export function approvalButtons({ api, store }, message) {
  const decide = (verdict) => api.post(path`v1/approvals/${message.id}`, verdict).finally(() => store.inbox.refreshNow());
  const approve = () => report(decide({ decision: "approve" }), () => `Approved the message to ${message.to}.`);
  const operator = needs(store, "operator");
  return h(
    "div",
    { class: "actions" },
    button("Approve", { shape: "done", kind: "primary", onclick: once(approve), ...operator }),
    button("Edit…", { onclick: () => editApproval(api, message, decide), ...operator }),
    button("Deny…", { kind: "danger", onclick: () => denyApproval(message, decide), ...operator }),
  );
}

export function reviewButtons({ api, store }, review) {
  const decide = (verdict) => api.post(path`reviews/${review.reviewId}`, verdict).finally(() => store.inbox.refreshNow());
  const proceed = () => report(decide({ decision: "CONTINUE" }), () => "The run goes on.");
  const operator = needs(store, "operator");
  return h(
    "div",
    { class: "actions" },
    button("Continue", { shape: "done", kind: "primary", onclick: once(proceed), ...operator }),
    button("Edit…", { onclick: () => editReview(review, decide), ...operator }),
    button("End the run…", { kind: "danger", onclick: () => endRun(decide), ...operator }),
  );
}

/** Ignores the second click of a double click, by which time the next card may be under the pointer. */
function once(action) {
  return (event) => {
    if (event.detail <= 1) action();
  };
}

function labelled(label, control) {
  return h("label", { class: "field" }, h("span", { class: "label" }, label), control);
}

function editApproval(api, message, decide) {
  const editor = new PayloadEditor(api, agentOf(message.to), ["Form", "JSON"], message.payload);
  const warning = `Secrets are shown as ${MASK}. Type each again: the edit replaces the whole payload.`;
  openForm({
    title: `Edit the message to ${message.to}`,
    content: [JSON.stringify(message.payload).includes(MASK) && notice("held", warning), editor.element],
    action: "Approve as edited",
    submit: async () => {
      await decide({ decision: "edit", payload: editor.read() });
      toast("done", `Sent the edited message to ${message.to}.`);
    },
    explain: (error) => editor.explain(error),
  });
  editor.ready.then(() => editor.focus());
}

function denyApproval(message, decide) {
  const reason = h("input", { maxlength: 2000, placeholder: "Optional. Whoever asked is told" });
  openForm({
    title: `Deny the message to ${message.to}?`,
    content: labelled("Reason", reason),
    action: "Deny",
    kind: "danger solid",
    submit: () => decide({ decision: "deny", reason: reason.value || null }),
  });
}

function editReview(review, decide) {
  const output = h("textarea", { class: "source" });
  output.value = review.taskOutput ?? "";
  openForm({
    title: "Edit the task's output",
    content: labelled("Output", output),
    action: "Continue with this",
    submit: () => decide({ decision: "EDIT", revisedOutput: output.value }),
  });
}

function endRun(decide) {
  openForm({
    title: "End the run here?",
    content: h("p", {}, "The tasks that have finished keep their output. The rest do not run."),
    action: "End the run",
    kind: "danger solid",
    submit: () => decide({ decision: "EXIT_EARLY" }),
  });
}
