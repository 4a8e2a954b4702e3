// The socket: logs in, hands events over, and comes back by itself.
//
// It does not resume with `since`. The console shows the present, which a new snapshot gives at once,
// where the backlog of a night's sleep would take minutes to replay.

const EVENTS = ["*", "token", "reasoning", "message_ended"];
const FIRST_RETRY_MS = 250;
const MAX_RETRY_MS = 5000;
const HEARTBEAT_MS = 15_000;

export class Connection {
  #api;
  #listener;
  #socket = null;
  #heartbeat = null;
  #heard = false;
  #retryMs = FIRST_RETRY_MS;

  /** `listener` has `receive(event)`, `lost()`, and `locked()` for when `open` needs another key. */
  constructor(api, listener) {
    this.#api = api;
    this.#listener = listener;
  }

  /** Resolves to whether the server let us in. */
  async open() {
    try {
      // A browser is not told why a handshake failed, so ask first whether the key will do.
      await this.#api.get("v1/organism");
    } catch (error) {
      if (error.status === 401 || error.status === 403) this.#listener.locked(error);
      else this.#retry(error);
      return false;
    }
    const url = new URL("ws", document.baseURI);
    url.protocol = url.protocol.replace("http", "ws");
    this.#socket = new WebSocket(url);
    this.#socket.onopen = () => this.#greet();
    this.#socket.onmessage = ({ data }) => this.#receive(JSON.parse(data));
    this.#socket.onclose = () => this.#drop();
    this.#heard = false;
    this.#heartbeat = setInterval(() => this.#checkAlive(), HEARTBEAT_MS);
    return true;
  }

  #greet() {
    if (this.#api.key) this.#socket.send(JSON.stringify({ cmd: "auth", token: this.#api.key }));
    this.#subscribe();
  }

  #subscribe() {
    this.#socket.send(JSON.stringify({ cmd: "subscribe", events: EVENTS, batch: true }));
  }

  #receive(frame) {
    this.#heard = true;
    if (frame.event === "connected") this.#retryMs = FIRST_RETRY_MS;
    for (const event of frame.event === "batch" ? frame.events : [frame]) this.#listener.receive(event);
  }

  /** A page cannot see pings, so a command's ack is what tells a quiet server from a dead network. */
  #checkAlive() {
    if (!this.#heard) return this.#drop();
    this.#heard = false;
    this.#subscribe();
  }

  #drop() {
    clearInterval(this.#heartbeat);
    this.#socket.onopen = this.#socket.onmessage = this.#socket.onclose = null;
    this.#socket.close();
    this.#retry();
  }

  #retry(error) {
    this.#listener.lost(error);
    setTimeout(() => this.open(), this.#retryMs);
    this.#retryMs = Math.min(this.#retryMs * 1.5, MAX_RETRY_MS);
  }
}
