// A chat over AG-UI. The server keeps the history, so the page stores nothing.

const CUSTOMER = new URLSearchParams(location.search).get("customer") ?? "ann";
const SPEAKERS = { triage: "Front desk" }; // Every other agent speaks for billing.

const $ = (id) => document.getElementById(id);
const pause = () => new Promise((resolve) => setTimeout(resolve, 2000));

let messages = [];
let threadId;
let running = false;
let outdated = false; // A message has come that the open run may not bring.
let notice = ""; // How the customer's latest message ended, if not with an answer.

/** A request that will fail again if it is repeated. */
class Refused extends Error {}

/** The API's address and a short-lived token. A real site knows the customer from its own cookie. */
async function session() {
  const response = await fetch("/session", { method: "POST", body: JSON.stringify({ customer: CUSTOMER }) });
  return response.json();
}

async function request(path, body) {
  const { api, token } = await session();
  const response = await fetch(api + path, {
    method: body ? "POST" : "GET",
    headers: { Authorization: `Bearer ${token}` },
    body: JSON.stringify(body),
  });
  if (response.ok) return response;
  const { message } = await response.json();
  throw response.status < 500 ? new Refused(message) : new Error(message);
}

/** The server-sent events of a request. EventSource cannot send a token. */
async function* events(path, body) {
  const reader = (await request(path, body)).body.pipeThrough(new TextDecoderStream()).getReader();
  let rest = "";
  for (let read = await reader.read(); !read.done; read = await reader.read()) {
    const lines = (rest + read.value).split("\n");
    rest = lines.pop();
    for (const line of lines) if (line.startsWith("data:")) yield JSON.parse(line.slice(5));
  }
}

function show() {
  const list = $("messages");
  while (list.children.length > messages.length) list.lastChild.remove();
  messages.forEach(({ role, name, content }, index) => {
    const bubble = list.children[index] ?? list.appendChild(document.createElement("p"));
    bubble.className = role;
    bubble.dataset.speaker = SPEAKERS[name] ?? "Billing";
    if (bubble.textContent !== content) bubble.textContent = content; // As text, never as markup.
  });
  list.scrollTop = list.scrollHeight;
}

/** Follows a run, and returns what to tell the customer at its end. Throws if it is cut short. */
async function follow(input) {
  for await (const event of events("/agents/triage/ag-ui", input)) {
    switch (event.type) {
      case "RUN_STARTED":
        threadId = event.metadata.thread_id;
        messages = [...input.messages]; // A snapshot follows if there are others.
        $("stop").disabled = !threadId;
        $("status").textContent = "One moment…";
        continue;
      case "MESSAGES_SNAPSHOT":
        messages = event.messages;
        break;
      case "TEXT_MESSAGE_START":
        messages.push({ id: event.messageId, role: "assistant", name: event.name, content: "" });
        break;
      case "TEXT_MESSAGE_CONTENT":
        messages.findLast(({ id }) => id === event.messageId).content += event.delta;
        break;
      case "RUN_FINISHED":
        return event.outcome.type === "cancelled" ? "Stopped." : "";
      case "RUN_ERROR":
        if (event.code === "UNAVAILABLE" || event.code === "TIMEOUT") throw new Error(event.message);
        return "Sorry, that did not work. Please try again.";
    }
    show();
  }
  throw new Error("the stream ended early");
}

/** Sends a message. With none, it restores the chat and joins the answer that is under way. */
async function run(text) {
  const sent = text ? [{ id: crypto.randomUUID(), role: "user", content: text }] : [];
  // Every attempt has the same runId, so the message is taken only once.
  const input = { threadId: "help", runId: crypto.randomUUID(), messages: sent };
  running = $("send").disabled = true;
  outdated = false;
  while (running) {
    try {
      notice = (await follow(input)) || notice;
      running = false;
    } catch (error) {
      if (error instanceof Refused) {
        notice = `Sorry: ${error.message}`;
        $("text").value ||= text ?? "";
        running = false;
      } else {
        $("status").textContent = "Reconnecting…";
        await pause();
      }
    }
  }
  $("status").textContent = notice;
  $("send").disabled = false;
  $("stop").disabled = true;
  show();
  if (outdated) run();
}

/** Catches up at each connection, and whenever a message comes, such as the follow-up. */
async function watch() {
  for (;;) {
    try {
      for await (const _ of events("/events?events=message")) {
        outdated = true;
        if (!running) run();
      }
    } catch (error) {
      console.warn(error);
    }
    await pause();
  }
}

$("form").onsubmit = (event) => {
  event.preventDefault();
  const text = $("text").value.trim();
  $("text").value = notice = "";
  if (text) run(text);
};
$("stop").onclick = () =>
  request(`/threads/${threadId}/cancel`, {}).catch(() => ($("status").textContent = "Could not stop. Please try again."));
document.querySelector(`a[href="?customer=${CSS.escape(CUSTOMER)}"]`)?.setAttribute("aria-current", "true");
watch();
