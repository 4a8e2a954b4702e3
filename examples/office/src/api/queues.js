/** Queues grow and shrink with no event of their own, so their depths are fetched while things happen. */

const INTERVAL_MS = 1000;

export class QueueCounter {
  #server;
  #onCount;
  #counting = false;
  #stale = false;

  /** `onCount` is given the API's agent records. */
  constructor(server, onCount) {
    this.#server = server;
    this.#onCount = onCount;
  }

  /** Something has happened. However often this is called, there is one request an interval. */
  async recount() {
    this.#stale = true;
    if (this.#counting) return;
    this.#counting = true;
    while (this.#stale) {
      await new Promise((resolve) => setTimeout(resolve, INTERVAL_MS));
      this.#stale = false;
      // The connection reports a server that is in trouble, and the next event tries again.
      const { agents } = await this.#server.get("/agents").catch(() => ({ agents: [] }));
      this.#onCount(agents);
      if (agents.some(isDraining)) this.#stale = true;
    }
    this.#counting = false;
  }
}

function isDraining({ state, queue_depth }) {
  return state === "processing" && queue_depth > 0;
}
