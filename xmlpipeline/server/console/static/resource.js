// Something read from the API, and read again whenever an event says that it has changed.

/** A slow read is followed by this many times its length of rest, so that watching costs a server little. */
const REST_FACTOR = 4;
const MAX_REST_MS = 5000;

export class Resource {
  /** The latest that was read, or null. */
  value = null;
  /** Why the latest read failed, or null. */
  error = null;
  #read;
  #changed;
  #restMs;
  #stale = false;
  #running = false;
  #closed = false;
  #wake = null;
  #urgent = false;

  /** Calls `changed` after each read, and rests for at least `restMs` before the next. */
  constructor(read, changed, restMs = 500) {
    this.#read = read;
    this.#changed = changed;
    this.#restMs = restMs;
  }

  /** Cheap enough to call for every event: any number of calls lead to one read that starts after them. */
  refresh() {
    this.#stale = true;
    if (!this.#running) this.#run();
  }

  /** As `refresh`, without the rest: somebody is waiting. */
  refreshNow() {
    this.#urgent = true;
    this.#wake?.();
    this.refresh();
  }

  close() {
    this.#closed = true;
  }

  async #run() {
    this.#running = true;
    while (this.#stale && !this.#closed) {
      this.#stale = this.#urgent = false;
      const started = performance.now();
      try {
        this.value = await this.#read();
        this.error = null;
      } catch (error) {
        this.error = error;
      }
      const rest = Math.min(REST_FACTOR * (performance.now() - started), MAX_REST_MS);
      if (!this.#closed) queueMicrotask(this.#changed);
      if (!this.#urgent) await this.#rest(Math.max(rest, this.#restMs));
    }
    this.#running = false;
  }

  #rest(ms) {
    return new Promise((resolve) => {
      this.#wake = resolve;
      setTimeout(resolve, ms);
    });
  }
}
