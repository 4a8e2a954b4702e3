// What a retry would do with a thread's dead letters, by the server's own rule.

/** The message with which this dead letter runs again, if it cannot do so alone. `known` has messages by id. */
export function pendingAsker(letter, known) {
  const asker = letter.status === "failed" && !letter.handled && known.get(letter.asker_id);
  return asker?.status === "queued" || asker?.status === "failed" ? asker : null;
}

export function canRetryAll(thread, known) {
  const dependent = [...known.values()].filter((message) => pendingAsker(message, known));
  return thread.status !== "killed" && thread.dead_letters > dependent.length;
}

export function canDismissAll(thread, known) {
  return thread.dead_letters > 0 || [...known.values()].some((message) => message.handled);
}

/** A message's status, or `handled` for a dead letter whose asker went on. */
export function stateOf({ status, handled }) {
  return handled ? "handled" : status;
}
