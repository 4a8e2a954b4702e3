// All threads, with filters that live in the URL.

import { needs } from "../actions.js";
import { h, patch } from "../dom.js";
import { plural, shortId } from "../format.js";
import { openInject } from "../forms/inject.js";
import { links, offsetOf } from "../links.js";
import { button, emptyState, pager, placeholder, select, switcher } from "../widgets.js";
import { fullHeading, fullRow, ThreadList } from "./thread-list.js";

const PAGE = 50;
const MAX_SEARCHED = 1000;
const STATUSES = ["all", "active", "completed", "error", "killed"];
const PERIODS = [
  ["", "Any time"],
  ["5", "Last 5 minutes"],
  ["60", "Last hour"],
  ["1440", "Last 24 hours"],
  ["10080", "Last 7 days"],
];

export function threadsPage(app, root, signal) {
  let filters = {};
  let offset = 0;
  const list = new ThreadList(app, root, paint, signal);
  root.classList.add("sheet");
  app.store.onChange(paint, signal);

  function paint() {
    const { page } = list;
    patch(
      root,
      h("header", {}, h("h1", {}, "Threads"), page && h("span", { class: "hint" }, plural(page.total, "thread"))),
      filterBar(app, filters),
      h("section", { class: "card" }, page ? table(app, page, filters) : placeholder(list)),
      page &&
        pager({ offset, shown: page.threads.length, total: page.total, size: PAGE }, ["Newer", "Older"], (target) =>
          links.threads({ ...filters, offset: target }),
        ),
    );
  }

  return ({ parameters }) => {
    const { status, agent, minutes } = parameters;
    filters = { status, agent, minutes };
    offset = offsetOf(parameters);
    const since = () => /^\d{1,7}$/.test(minutes) && new Date(Date.now() - minutes * 60_000).toISOString();
    list.show(() => ({ status, agent, since: since(), offset, limit: PAGE }));
    paint();
  };
}

/** Pages show only the end of an id, so that is what people type. The API knows only whole ones. */
async function wholeId(api, typed) {
  if (typed !== shortId(typed)) return typed;
  const { threads } = await api.get("v1/threads", { limit: MAX_SEARCHED }).catch(() => ({ threads: [] }));
  return threads.find(({ id }) => shortId(id) === typed)?.id ?? typed;
}

function filterBar({ api, store }, filters) {
  const change = (changes) => location.assign(links.threads({ ...filters, ...changes }));
  const names = new Set([...store.agents.keys(), filters.agent].filter(Boolean));
  const agents = [["", "Any agent"], ...[...names].map((name) => [name, name])];
  const open = async (event) => {
    const id = event.target.value.trim();
    if (event.key === "Enter" && id) location.assign(links.thread(await wholeId(api, id)));
  };
  return h(
    "div",
    { class: "filters" },
    switcher("Status", STATUSES, filters.status ?? "all", (status) => change({ status: status !== "all" && status })),
    select({ "aria-label": "Agent", onchange: (event) => change({ agent: event.target.value }) }, agents, filters.agent),
    select({ "aria-label": "Started", onchange: (event) => change({ minutes: event.target.value }) }, PERIODS, filters.minutes),
    h("input", { "aria-label": "Open a thread by its id", placeholder: "Open by id…", onkeydown: open }),
  );
}

function table(app, { threads, total }, filters) {
  if (threads.length) return [fullHeading(), threads.map(fullRow)];
  if (total || Object.values(filters).some(Boolean)) {
    const clear = h("a", { class: "button", href: links.threads() }, "Show all threads");
    return emptyState("threads", "No thread matches", "New ones that do will appear here.", clear);
  }
  return noThreadsYet(app);
}

export function noThreadsYet(app) {
  const inject = { shape: "send", onclick: () => openInject(app), ...needs(app.store, "operator") };
  const text = "A thread is one message from outside, and all that it causes.";
  return emptyState("threads", "No threads yet", text, button("Send the first message", inject));
}
