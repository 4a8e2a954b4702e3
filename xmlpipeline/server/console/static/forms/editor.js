// Edits one agent's payload: as a form, as JSON or as XML.

import { path } from "../api.js";
import { h, patch } from "../dom.js";
import { plural } from "../format.js";
import { parseExact } from "../json.js";
import { button, notice, switcher } from "../widgets.js";
import { focusFirst, payloadFields } from "./fields.js";

export class PayloadEditor {
  element;
  /** Settles once the schema has been read and the fields are there. It never rejects. */
  ready;
  mode = "Form";
  #api;
  #route;
  #modes;
  #schema = null;
  #fields = null;
  #places = new Map();
  #toolbar = h("div", { class: "toolbar" });
  #trouble = h("div", { role: "alert" });
  #area = h("div", {});
  #sources = {
    JSON: h("textarea", { class: "mono source", "aria-label": "Payload as JSON", spellcheck: "false" }),
    XML: h("textarea", { class: "mono source", "aria-label": "Payload as XML", spellcheck: "false" }),
  };

  /** `modes` are among Form, JSON and XML. `value` is a payload to start from. */
  constructor(api, agent, modes, value) {
    this.#api = api;
    this.#route = path`v1/agents/${agent}/schema`;
    this.#modes = modes;
    this.element = h("div", { class: "editor" }, this.#toolbar, this.#trouble, this.#area);
    this.ready = this.#load(value);
  }

  /** The payload: text in XML mode, and otherwise a JSON value. Throws if what was typed is not JSON. */
  read() {
    if (!this.#schema) throw new Error("The agent's schema has not been read.");
    this.#places = new Map();
    if (this.mode === "Form") return this.#fields.read("", this.#places);
    return this.mode === "XML" ? this.#sources.XML.value : parseExact(this.#sources.JSON.value);
  }

  /** Puts each of a refusal's problems beside its field, and returns what is left to say. */
  explain({ message, details = [] }) {
    const unplaced = [];
    for (const { path: where, problem } of details) {
      const place = this.#nearest(where);
      const rest = where.slice(place?.length).replace(/^\./, "");
      const text = rest ? `${rest}: ${problem}` : problem;
      if (place === undefined) unplaced.push(text);
      else this.#places.get(place).fail(text);
    }
    this.element.querySelector("[aria-invalid]")?.focus();
    // By the next frame, the summary has taken its room from the fields.
    requestAnimationFrame(() => this.element.querySelector(".problem:not(:empty)")?.scrollIntoView({ block: "nearest" }));
    if (unplaced.length === details.length) return message;
    return [`${plural(details.length - unplaced.length, "problem")} to mend in the fields.`, ...unplaced].join("\n");
  }

  focus() {
    focusFirst(this.#area);
  }

  async #load(value) {
    await this.#attempt(async () => {
      this.#schema = await this.#api.get(this.#route, { format: "json" });
      const { title } = this.#schema;
      this.#sources.XML.placeholder = `<${title}>…</${title}>\n\nWhat is typed here is sent in place of the form.`;
      this.#show("Form", value);
    });
    const again = () => this.#load(value).then(() => this.focus());
    if (!this.#schema) patch(this.#area, button("Try again", { shape: "reload", onclick: again }));
  }

  /** The path of the innermost field that holds this one. */
  #nearest(where) {
    const holds = (place) => where === place || where.startsWith(`${place}.`) || where.startsWith(`${place}[`);
    return [...this.#places.keys()].findLast(holds);
  }

  #show(mode, value) {
    this.mode = mode;
    if (mode === "Form") this.#fields = payloadFields(this.#schema, value);
    if (mode === "JSON") this.#sources.JSON.value = JSON.stringify(value ?? {}, null, 2);
    this.#display();
  }

  #display() {
    this.#area.replaceChildren(this.mode === "Form" ? this.#fields.element : this.#sources[this.mode]);
    const example = { kind: "plain small", onclick: () => this.#attempt(() => this.#fillExample()) };
    patch(
      this.#toolbar,
      h("code", {}, this.#schema.title),
      this.mode !== "XML" && button("Fill in an example", example),
      switcher("Edit as", this.#modes, this.mode, (mode) => this.#attempt(() => this.#switchTo(mode))),
    );
  }

  /** The form and the JSON are two views of one value. The XML is a draft of its own. */
  #switchTo(mode) {
    if (mode === this.mode) return;
    if (this.mode !== "XML") {
      const value = this.read();
      this.#show("JSON", value);
      this.#show("Form", value);
    }
    this.mode = mode;
    this.#display();
  }

  async #fillExample() {
    const example = await this.#api.get(this.#route, { format: "example" });
    this.#show(this.mode, example);
  }

  async #attempt(action) {
    patch(this.#trouble);
    try {
      await action();
    } catch (error) {
      patch(this.#trouble, notice("error", this.explain(error)));
    }
  }
}
