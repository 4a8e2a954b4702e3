// The console's URLs. They live in the fragment, so the server has one page to serve.

import { path, query } from "./api.js";

export const links = {
  flow: () => "#/",
  agent: (name) => path`#/agents/${name}`,
  threads: (filters = {}) => `#/threads${query(filters)}`,
  thread: (id, place = {}) => path`#/threads/${id}` + query(place),
  inbox: () => "#/inbox",
};

/** `{section, id, parameters}` of the present URL. */
export function currentPlace() {
  const [route, search] = location.hash.slice(1).split("?");
  const [, section = "", id = ""] = route.split("/");
  return { section, id: decoded(id), parameters: Object.fromEntries(new URLSearchParams(search)) };
}

/** The `offset` among a place's parameters, or 0 if it has none that makes sense. */
export function offsetOf({ offset }) {
  return /^\d{1,9}$/.test(offset) ? Number(offset) : 0;
}

function decoded(segment) {
  try {
    return decodeURIComponent(segment);
  } catch {
    return segment;
  }
}
