/** One server's address, the key for it, and its REST API. */

const TIMEOUT_MS = 10_000;

export class Refusal extends Error {
  constructor(message, { status, details = [] } = {}) {
    super(message);
    this.status = status;
    this.details = details;
  }
}

export class Server {
  /** `address` is a URL, or a host and port. */
  constructor(address) {
    const url = /^https?:\/\//i.test(address) ? address : `http://${address}`;
    this.url = url.replace(/\/+$/, "");
  }

  /** Stored by address, so that a link which names another server cannot send it there. */
  get key() {
    return sessionStorage.getItem(`key for ${this.url}`);
  }

  set key(key) {
    sessionStorage.setItem(`key for ${this.url}`, key);
  }

  socketUrl(since) {
    const query = since === undefined ? "" : `?since=${since}`;
    return `${this.url.replace(/^http/i, "ws")}/ws${query}`;
  }

  /** The JSON at a path under /api/v1. Throws a `Refusal` if the server says no. */
  async get(path) {
    const headers = this.key ? { "X-API-Key": asHeader(this.key) } : {};
    const signal = AbortSignal.timeout(TIMEOUT_MS);
    const response = await fetch(`${this.url}/api/v1${path}`, { headers, signal });
    const body = await response.json();
    if (!response.ok) throw new Refusal(body.message, { status: response.status });
    return body;
  }

  config(agent) {
    return this.get(`/agents/${encodeURIComponent(agent)}/config`);
  }

  example(agent) {
    return this.get(`/agents/${encodeURIComponent(agent)}/schema?format=example`);
  }

  /**
   * Whether the server is there but does not list this page's origin.
   *
   * To a script, that and a server which is down are the same error. But a request that does not ask
   * to read its answer fails only in the second case.
   */
  async refusesOrigin() {
    const answers = async (mode) => {
      const signal = AbortSignal.timeout(TIMEOUT_MS);
      return fetch(`${this.url}/health`, { mode, signal }).then(Boolean, () => false);
    };
    return (await answers("no-cors")) && !(await answers("cors"));
  }
}

/** A header holds bytes, and the server reads a key's as UTF-8. */
function asHeader(text) {
  return String.fromCharCode(...new TextEncoder().encode(text));
}
