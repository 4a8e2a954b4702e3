/** The WebSocket: logs in, resumes where it left off, and matches commands with their answers. */

import { Refusal } from "./server.js";

const FIRST_DELAY_MS = 250;
const MAX_DELAY_MS = 4000;
const ANSWER_TIMEOUT_MS = 30_000;

export class Connection {
  #server;
  #onEvent;
  #onStatus;
  #socket;
  #seq;
  #delay = FIRST_DELAY_MS;
  #lastId = 0;
  #awaited = new Map();

  /**
   * `onStatus(status, reason)` is told `live`, `connecting`, `unreachable`, `refused` (the origin) or
   * `locked`. All but `locked`, which waits for `signIn`, are mended by trying again.
   */
  constructor(server, { onEvent, onStatus }) {
    this.#server = server;
    this.#onEvent = onEvent;
    this.#onStatus = onStatus;
  }

  async open() {
    // A browser does not say why a handshake failed, so a plain request goes first.
    try {
      await this.#server.get("/organism");
    } catch (error) {
      return this.#explain(error);
    }
    const socket = new WebSocket(this.#server.socketUrl(this.#seq));
    socket.onopen = () => {
      const token = this.#server.key;
      if (token) socket.send(JSON.stringify({ cmd: "auth", token }));
      socket.send(JSON.stringify({ cmd: "subscribe", batch: true }));
    };
    socket.onmessage = ({ data }) => this.#receive(JSON.parse(data));
    socket.onclose = () => this.#lost();
    this.#socket = socket;
  }

  /** Connect afresh, and so get a new snapshot. No event is lost. */
  renew() {
    this.#socket.close();
  }

  signIn(key) {
    this.#server.key = key;
    this.#onStatus("connecting");
    this.open();
  }

  /** Resolves to the ack. `json` goes as it was typed, since parsing would round its large numbers. */
  async inject(to, json) {
    JSON.parse(json);
    if (this.#socket?.readyState !== WebSocket.OPEN) throw new Error("The office is not connected.");
    const id = ++this.#lastId;
    this.#socket.send(`{"cmd": "inject", "id": ${id}, "to": ${JSON.stringify(to)}, "payload": ${json}}`);
    const timer = setTimeout(() => this.renew(), ANSWER_TIMEOUT_MS);
    try {
      return await new Promise((resolve, reject) => this.#awaited.set(id, { resolve, reject }));
    } finally {
      clearTimeout(timer);
      this.#awaited.delete(id);
    }
  }

  #receive(frame) {
    if (frame.event === "batch") {
      for (const event of frame.events) this.#receive(event);
    } else if (frame.event === "ack") {
      this.#awaited.get(frame.id)?.resolve(frame);
    } else if (frame.event === "error" && "cmd" in frame) {
      this.#awaited.get(frame.id)?.reject(new Refusal(frame.error, frame));
    } else {
      this.#seq = frame.seq ?? this.#seq;
      if (frame.event === "connected") {
        this.#delay = FIRST_DELAY_MS;
        this.#onStatus("live");
      }
      this.#onEvent(frame);
    }
  }

  #lost() {
    for (const { reject } of this.#awaited.values()) {
      reject(new Error("The connection ended before the answer came. The message may have been accepted."));
    }
    this.#retry("connecting");
  }

  async #explain(error) {
    if (error.status === 401 || error.status === 403) {
      this.#onStatus("locked", this.#server.key ? error.message : "");
    } else if (error instanceof Refusal) {
      this.#retry("unreachable", error.message);
    } else {
      this.#retry((await this.#server.refusesOrigin()) ? "refused" : "unreachable");
    }
  }

  #retry(status, reason) {
    this.#onStatus(status, reason);
    setTimeout(() => this.open(), this.#delay);
    this.#delay = Math.min(2 * this.#delay, MAX_DELAY_MS);
  }
}
