/** Wires the parts together: events from the organism change the staff, and the staff are drawn. */

import { Connection } from "./api/connection.js";
import { QueueCounter } from "./api/queues.js";
import { Server } from "./api/server.js";
import { onDemand } from "./motion.js";
import { Staff } from "./staff.js";
import { Stage } from "./stage.js";
import { Activity } from "./ui/activity.js";
import { Door } from "./ui/door.js";
import { Header } from "./ui/header.js";
import { InjectBox } from "./ui/inject.js";
import { Popup } from "./ui/popup.js";

const DEFAULT_SERVER = "http://127.0.0.1:8765";
const PANEL_UPDATES_PER_SECOND = 8;

const find = (selector) => document.querySelector(selector);

const server = new Server(new URLSearchParams(location.search).get("server") || DEFAULT_SERVER);
const connection = new Connection(server, { onEvent, onStatus });
const queues = new QueueCounter(server, onCount);
const staff = new Staff();
const stage = new Stage(find("#stage"), staff, select);
const header = new Header(find("header"));
const activity = new Activity(find("#activity"));
const popup = new Popup(find("#popup"), server, select);
const injectBox = new InjectBox(find("#inject"), server, connection);
const door = new Door(find("#door"), server, (key) => connection.signIn(key));

const refreshPanels = onDemand(() => {
  header.show(staff);
  popup.show(staff);
  activity.show();
}, PANEL_UPDATES_PER_SECOND);

function onStatus(status, reason) {
  header.status = status;
  door.show(status, reason);
  refreshPanels();
}

function onEvent(event) {
  switch (event.event) {
    case "connected":
      header.name(event.organism.name);
      staff.replace(event.agents);
      furnish();
      break;
    case "agent_state":
      staff.update(event);
      stage.refresh();
      break;
    case "message":
      showMessage(event.message);
      break;
    case "error":
      showFailure(event);
      break;
    case "organism_reloaded":
      fetchAgents();
      break;
  }
  queues.recount();
  refreshPanels();
}

function onCount(agents) {
  staff.recount(agents);
  stage.refresh();
  refreshPanels();
}

function showMessage({ id, parent_id: parent, from, to, payload_type: title, payload: content }) {
  stage.bubble({ id, parent, from: staff.deskOf(from), to: staff.deskOf(to), title, content });
  activity.note({ title: `${from} → ${to}`, content });
}

function showFailure({ seq, agent, message_id: parent, error: content }) {
  const desk = staff.deskOf(agent ?? "");
  stage.bubble({ id: seq, parent, from: desk, to: desk, title: "Failed", content, failure: true });
  activity.note({ title: `${agent ?? "A thread"} failed`, content, failure: true });
}

async function fetchAgents() {
  try {
    staff.merge((await server.get("/agents")).agents);
  } catch {
    // The reload may have withdrawn our key or our origin. A new connection says so, or brings the agents.
    return connection.renew();
  }
  furnish();
}

function furnish() {
  stage.furnish();
  injectBox.furnish(staff);
  refreshPanels();
}

/** Selecting the selected agent again, or what is no agent, puts all the lights back up. */
function select(name) {
  staff.selected = staff.agents.has(name) && name !== staff.selected ? name : null;
  if (staff.selected !== null) injectBox.address(name);
  stage.refresh();
  refreshPanels();
}

find("#frame").addEventListener("click", () => stage.showAll());
addEventListener("keydown", (event) => {
  if (event.key === "Escape") select(null);
});
refreshPanels();
connection.open();
