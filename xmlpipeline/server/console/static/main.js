// Starts the console, and keeps the page that the URL names on show.
//
// A page is a function of `(app, root, signal)`. It draws into `root` until `signal` aborts, and returns a
// function that is given the place whenever the URL changes within that page.

import { Api } from "./api.js";
import { Connection } from "./connection.js";
import { h } from "./dom.js";
import { currentPlace, links } from "./links.js";
import { listenForShortcuts } from "./shortcuts.js";
import { Store } from "./store.js";
import { flowPage } from "./views/flow.js";
import { inboxPage } from "./views/inbox.js";
import { loginPage } from "./views/login.js";
import { showMasthead } from "./views/masthead.js";
import { threadPage } from "./views/thread.js";
import { threadsPage } from "./views/threads.js";
import { emptyState, placeholder } from "./widgets.js";

const api = new Api();
const store = new Store(api);
const app = { api, store, connection: new Connection(api, store) };
const view = document.getElementById("view");
let shown = null;

function waitingPage(_app, root) {
  root.append(placeholder({}));
}

function missingPage(_app, root) {
  const home = h("a", { class: "button", href: links.flow() }, "Go to the flow");
  root.append(emptyState("help", "There is no such page", "The address may have been cut short.", home));
}

function pageFor({ section, id }) {
  if (store.link === "locked") return loginPage;
  if (!store.organism) return waitingPage;
  if (section === "" || section === "agents") return flowPage;
  if (section === "threads") return id ? threadPage : threadsPage;
  return section === "inbox" ? inboxPage : missingPage;
}

function route() {
  const place = currentPlace();
  const page = pageFor(place);
  const threadId = page === threadPage ? place.id : null;
  if (shown?.page !== page || shown.threadId !== threadId) {
    shown?.lifetime.abort();
    const lifetime = new AbortController();
    const root = h("div", { class: "page" });
    view.replaceChildren(root);
    if (shown && document.activeElement === document.body) view.focus();
    shown = { page, threadId, lifetime, go: page(app, root, lifetime.signal) };
  }
  shown.go?.(place);
}

showMasthead(app);
listenForShortcuts(app);
addEventListener("hashchange", route);
store.onChange(() => shown.page !== pageFor(currentPlace()) && route());
route();
app.connection.open();
