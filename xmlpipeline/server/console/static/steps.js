// What steps have said while they ran. The journal keeps none of it, so the newest is kept here.

import { clip } from "./format.js";

const MAX_STEPS = 200;
const MAX_CHARACTERS = 20_000;
const MAX_NOTES = 20;
const MAX_NOTE_LENGTH = 500;

export class Steps {
  #steps = new Map();

  /** `{token, reasoning, notes}` of the step that took this message, or undefined. */
  of(messageId) {
    return this.#steps.get(messageId);
  }

  /** Takes any event that has a `message_id`. */
  record({ event: kind, message_id: id, thread_id, timestamp, seq, agent, ...fields }) {
    const step = this.#open(id);
    if (kind === "token" || kind === "reasoning") {
      if (step.iteration !== fields.iteration) startTurn(step, fields.iteration);
      step[kind] = tail(step[kind] + (fields.text ?? ""));
      return;
    }
    // What had streamed belongs to an attempt that came to nothing.
    if (kind === "model_failed" || kind === "step_retried") step.token = step.reasoning = "";
    step.notes.push({ kind, text: clip(JSON.stringify(fields), MAX_NOTE_LENGTH) });
    if (step.notes.length > MAX_NOTES) step.notes.shift();
  }

  #open(id) {
    const step = this.#steps.get(id) ?? { token: "", reasoning: "", notes: [], iteration: undefined };
    // A Map keeps the order of insertion, so its first key is the step that has been silent longest.
    this.#steps.delete(id);
    this.#steps.set(id, step);
    if (this.#steps.size > MAX_STEPS) this.#steps.delete(this.#steps.keys().next().value);
    return step;
  }
}

function startTurn(step, iteration) {
  step.iteration = iteration;
  if (step.token) step.token += "\n\n";
  if (step.reasoning) step.reasoning += "\n\n";
}

/** Cuts by a good deal at a time, so that a long stream is not copied for every token. */
function tail(text) {
  return text.length > MAX_CHARACTERS ? `…${text.slice(-0.75 * MAX_CHARACTERS)}` : text;
}
