// The REST API. Paths are relative to the page, so that the console works under a proxy's prefix.

import { parseExact } from "./json.js";

const KEY = "xmlpipeline.key";
const TIMEOUT_MS = 60_000;

/** A refusal. `status` is 0 if no answer came, and `details` holds `{path, problem}`. */
export class ApiError extends Error {
  constructor(status, message, details = []) {
    super(message);
    this.status = status;
    this.details = details;
  }
}

/** A template tag that keeps each value to one segment of the path. */
export function path(parts, ...values) {
  return String.raw(parts, ...values.map(encodeURIComponent));
}

/** A query string of the parameters that have a value, with its `?`. */
export function query(parameters) {
  const given = Object.entries(parameters).filter(([, value]) => value);
  return given.length ? `?${new URLSearchParams(given)}` : "";
}

export class Api {
  /** Kept for this tab alone, and never put in a URL. */
  get key() {
    return sessionStorage.getItem(KEY);
  }

  set key(key) {
    if (key) sessionStorage.setItem(KEY, key);
    else sessionStorage.removeItem(KEY);
  }

  async get(route, parameters = {}) {
    return parseExact(await this.#request("GET", route + query(parameters)));
  }

  async text(route) {
    return this.#request("GET", route);
  }

  /** A `body` that is text is sent as it is, and anything else as JSON. */
  async post(route, body = {}, headers = {}) {
    const text = typeof body === "string" ? body : JSON.stringify(body);
    return parseExact(await this.#request("POST", route, text, headers));
  }

  async #request(method, route, body, headers = {}) {
    const credential = this.key ? { Authorization: `Bearer ${asHeader(this.key)}` } : {};
    const signal = AbortSignal.timeout(TIMEOUT_MS);
    let response, text;
    try {
      response = await fetch(`api/${route}`, { method, body, signal, headers: { ...headers, ...credential } });
      text = await response.text();
    } catch {
      throw new ApiError(0, "The server did not answer.");
    }
    if (!response.ok) throw refusal(response.status, text);
    return text;
  }
}

/** A header holds bytes, and the server reads a key's as UTF-8. */
function asHeader(text) {
  return String.fromCharCode(...new TextEncoder().encode(text));
}

function refusal(status, text) {
  try {
    const { message, error, details } = JSON.parse(text);
    return new ApiError(status, message ?? error, details);
  } catch {
    return new ApiError(status, `The server answered with status ${status}.`);
  }
}
