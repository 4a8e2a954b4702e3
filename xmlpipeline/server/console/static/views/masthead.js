// The top of every page: where you are, whether it is live, and what applies to the whole organism.

import { needs, reloadOrganism } from "../actions.js";
import { h, patch } from "../dom.js";
import { compact } from "../format.js";
import { openInject } from "../forms/inject.js";
import { icon } from "../icons.js";
import { currentPlace, links } from "../links.js";
import { openHelp } from "../shortcuts.js";
import { button, iconButton, notice } from "../widgets.js";

const THEME = "xmlpipeline.theme";

const LINKS = {
  connecting: ["waiting", "quiet", "Connecting"],
  live: ["running", "good", "Live"],
  offline: ["error", "warn", "Reconnecting"],
  locked: ["key", "quiet", "Locked"],
};

const TROUBLES = {
  degraded: "The journal cannot be written, so the organism takes no messages. The server's log says why.",
  stopping: "The organism is stopping.",
};

export function showMasthead(app) {
  const paint = () => {
    const { organism, inbox } = app.store;
    const waiting = inbox.value?.total ? `(${inbox.value.total}) ` : "";
    const title = organism ? `${waiting}${organism.name} · xmlpipeline` : "xmlpipeline";
    if (document.title !== title) document.title = title;
    patch(document.getElementById("masthead"), masthead(app));
    patch(document.getElementById("banner"), banner(app.store));
  };
  document.documentElement.dataset.theme = localStorage.getItem(THEME) ?? "";
  app.store.onChange(paint);
  addEventListener("hashchange", paint);
  paint();
}

function masthead(app) {
  const { store, api } = app;
  const open = store.organism !== null && store.link !== "locked";
  const [shape, tone, word] = LINKS[store.link];
  const { section, id } = currentPlace();
  const inject = () => openInject(app, { to: section === "agents" ? id : undefined });
  const reload = { onclick: () => reloadOrganism(api), ...needs(store, "admin") };
  return [
    h(
      "a",
      { class: "brand", href: links.flow() },
      h("img", { src: "console/icon.svg", alt: "", width: 26, height: 26 }),
      h("span", {}, open ? store.organism.name : "xmlpipeline"),
    ),
    open && navigation(section, store.inbox.value?.total),
    h("span", { class: `badge link ${tone}`, role: "status", "aria-label": "Connection" }, icon(shape), h("span", {}, word)),
    h(
      "div",
      { class: "actions" },
      open && iconButton("Reload the organism", "reload", { "data-key": "reload", ...reload }),
      iconButton("Switch between light and dark", "theme", { "data-key": "theme", onclick: switchTheme }),
      iconButton("Keyboard shortcuts", "help", { "data-key": "help", onclick: openHelp }),
      open && api.key && iconButton("Forget the key", "leave", { "data-key": "leave", onclick: () => leave(api) }),
      open && button("Inject", { shape: "send", kind: "primary", onclick: inject, ...needs(store, "operator") }),
    ),
  ];
}

function navigation(section, waiting) {
  const tab = (name, label, current, extra) =>
    h("a", { href: links[name](), "aria-current": current && "page" }, icon(name), label, extra);
  return h(
    "nav",
    { "aria-label": "Sections" },
    tab("flow", "Flow", section === "" || section === "agents"),
    tab("threads", "Threads", section === "threads"),
    tab("inbox", "Inbox", section === "inbox", waiting > 0 && h("span", { class: "tally" }, compact(waiting))),
  );
}

function banner({ link, obstacle, organism }) {
  if (link === "offline") {
    const cause = obstacle?.status ? ` It says: ${obstacle.message}` : "";
    return notice("waiting", `The server is out of reach, so this page may be out of date. It keeps trying.${cause}`);
  }
  const trouble = link === "live" && TROUBLES[organism.status];
  return trouble && notice("error", trouble);
}

function switchTheme() {
  const { dataset } = document.documentElement;
  const system = matchMedia("(prefers-color-scheme: dark)").matches ? "dark" : "light";
  const wanted = (dataset.theme || system) === "dark" ? "light" : "dark";
  // Choosing what the system has goes back to following the system.
  dataset.theme = wanted === system ? "" : wanted;
  localStorage.setItem(THEME, dataset.theme);
}

function leave(api) {
  api.key = null;
  location.reload();
}
