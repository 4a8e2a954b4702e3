// Form fields made from a JSON Schema.
//
// A field is `{element, read, fail}`. `read(path, places)` gives its value, or undefined if it is left out,
// and enters the field and those inside it in `places`, under the paths that the server's complaints use.

import { h } from "../dom.js";
import { describeFile, isFile, readChosen } from "../files.js";
import { exactNumber, isRecord, parseExact } from "../json.js";
import { button, iconButton, select } from "../widgets.js";
import { emptyValue, prompt, simplify, summary } from "./schema.js";

/** How the API shows a secret. */
export const MASK = "***";

/** Raised by `read`. It has the shape of the server's refusal, and so is shown in the same way. */
class Unreadable extends Error {
  constructor(path, problem) {
    super(problem);
    this.details = [{ path, problem }];
  }
}

/** The fields of a whole payload, filled from `value` if there is one. */
export function payloadFields(root, value) {
  const schema = simplify(root, root);
  if (schema.kind !== "record") return makeField({ name: "payload", schema: root, root, required: true, value });
  return members(schema, root, value);
}

/** `spec` is `{name, schema, root, required, value}`, and may have a `remove` button. */
function makeField(spec) {
  const schema = simplify(spec.schema, spec.root);
  const build = { file: fileField, record: recordField, list: listField }[schema.kind] ?? scalarField;
  return build({ ...spec, schema });
}

/** The label, the description and the place for a complaint, around `content`. */
function frame({ name, schema, required, remove }, control, content, read) {
  const id = `field-${crypto.getRandomValues(new Uint32Array(2)).join("-")}`;
  const hint = [summary(schema), !required && "optional"].filter(Boolean).join(" · ");
  const label = h(control ? "label" : "span", { class: "label", id: `${id}-label`, for: control && id }, name);
  const problem = h("p", { class: "problem", id: `${id}-problem` });
  const element = h(
    "div",
    { class: "field", role: !control && "group", "aria-labelledby": !control && label.id },
    h("div", { class: "heading" }, label, h("span", { class: "hint" }, hint), remove),
    schema.description && h("p", { class: "hint" }, schema.description),
    content,
    problem,
  );
  control?.setAttribute("id", id);
  control?.setAttribute("aria-describedby", problem.id);
  const field = {
    element,
    read(path, places) {
      places.set(path, field);
      problem.replaceChildren();
      control?.removeAttribute("aria-invalid");
      return read(path, places);
    },
    fail(text) {
      problem.append(h("span", {}, text));
      control?.setAttribute("aria-invalid", "true");
    },
  };
  return field;
}

function scalarField(spec) {
  const { schema, required, value } = spec;
  const masked = schema.writeOnly && value === MASK;
  const control = schema.kind === "choice" ? choiceControl(spec) : textControl(schema, masked ? "" : value);
  if (masked) control.setAttribute("placeholder", "Hidden: type it again");
  const initial = control.value;
  return frame(spec, control, control, (path) => {
    const text = schema.kind === "text" ? control.value : control.value.trim();
    if (masked && text === "") throw new Unreadable(path, "is hidden here, so it must be typed again");
    // A control cannot hold every value (a CR, or "" as against null), so one left alone gives its own back.
    if (value !== undefined && control.value === initial) return value;
    if (text !== "") return valueOf(schema, text, path);
    if (!required) return undefined;
    if (schema.nullable) return null;
    return emptyValue(schema);
  });
}

function valueOf(schema, text, path) {
  if (schema.kind === "text") return text;
  if (schema.kind === "number") return exactNumber(text.replace(/^(-?)\./, "$10."));
  if (schema.kind === "choice") return schema.enum[Number(text)];
  try {
    return parseExact(text);
  } catch {
    throw new Unreadable(path, "is not JSON; text needs double quotes");
  }
}

function asText(value) {
  return typeof value === "string" ? value : JSON.stringify(value);
}

function choiceControl({ schema, required, value }) {
  const blank = ["", prompt(schema) || (required ? "Choose…" : "None")];
  const options = schema.enum.map((option, index) => [String(index), asText(option)]);
  const chosen = schema.enum.findIndex((option) => JSON.stringify(option) === JSON.stringify(value));
  return select({}, [blank, ...options], String(chosen));
}

function textControl(schema, value) {
  const props = { placeholder: prompt(schema), autocomplete: "off", class: schema.kind !== "text" && "mono" };
  const control = schema.writeOnly
    ? h("input", { ...props, type: "password" })
    : h("textarea", { ...props, rows: 1, onkeydown: submitOnEnter });
  if (value !== undefined && value !== null) control.value = schema.kind === "json" ? JSON.stringify(value) : asText(value);
  return control;
}

/** Any text may have several lines, so each has a textarea, which is made to feel like a one-line input. */
function submitOnEnter(event) {
  if (event.key !== "Enter" || event.shiftKey || event.isComposing) return;
  event.preventDefault();
  event.target.form.requestSubmit();
}

/** A chooser. Until a file is chosen, the field keeps the one that it began with. */
function fileField(spec) {
  const { schema, required, value } = spec;
  let file = isFile(value) ? value : null;
  let trouble = null;
  const note = h("p", { class: "hint" }, file && describeFile(file));
  const control = h("input", { type: "file", onchange: choose });

  async function choose() {
    const [chosen] = control.files;
    trouble = "is still being read";
    const read = chosen ? await readChosen(chosen).catch(() => null) : null;
    if (control.files[0] !== chosen) return;
    [file, trouble] = [read, chosen && !read ? "could not be read" : null];
    note.textContent = file ? describeFile(file) : "";
  }

  return frame(spec, control, [control, note], (path) => {
    if (trouble) throw new Unreadable(path, trouble);
    return file ?? (schema.nullable && (required || value !== undefined) ? null : undefined);
  });
}

/** The fields of a record, without a frame. Keys of `value` that the schema does not list are kept. */
function members(schema, root, value) {
  const given = new Map(isRecord(value) ? Object.entries(value) : []);
  const fields = Object.entries(schema.properties).map(([name, member]) => {
    const required = schema.required?.includes(name);
    return [name, makeField({ name, schema: member, root, required, value: given.get(name) })];
  });
  const content = fields.length ? fields.map(([, field]) => field.element) : h("p", { class: "hint" }, "No fields.");
  return {
    element: h("div", { class: "fields" }, content),
    read(path, places) {
      const entries = fields.map(([name, field]) => [name, field.read(path ? `${path}.${name}` : name, places)]);
      return Object.fromEntries([...given, ...entries]);
    },
  };
}

/** An optional record has no fields until it is added, which also keeps a recursive schema finite. */
function recordField(spec) {
  const { name, schema, root, required, value } = spec;
  const slot = h("div", { class: "nested" });
  const optional = !required || schema.nullable;
  let inner = null;
  const add = button("Add", { shape: "plus", kind: "small", "aria-label": `Add ${name}`, onclick: () => open() });
  const drop = button("Leave out", { kind: "small", "aria-label": `Leave out ${name}`, onclick: () => close() });

  function open(initial) {
    const focused = document.activeElement === add;
    inner = members(schema, root, initial);
    slot.replaceChildren(inner.element, ...(optional ? [drop] : []));
    if (focused) focusFirst(slot);
  }

  function close() {
    inner = null;
    slot.replaceChildren(add);
    add.focus();
  }

  if (isRecord(value) || !optional) open(value);
  else close();
  const absent = schema.nullable && (required || value !== undefined) ? null : undefined;
  return frame(spec, null, slot, (path, places) => (inner ? inner.read(path, places) : absent));
}

function listField(spec) {
  const { name, schema, root, required, value } = spec;
  const items = new Set();
  const onclick = () => focusFirst(append(undefined).element);
  const add = button("Add an item", { shape: "plus", kind: "small", "aria-label": `Add to ${name}`, onclick });
  const slot = h("div", { class: "nested" }, add);

  function append(initial) {
    const remove = iconButton(`Remove from ${name}`, "close", { onclick: () => take(item) });
    const item = makeField({ name: `${name} item`, schema: schema.items, root, required: true, value: initial, remove });
    items.add(item);
    add.before(item.element);
    return item;
  }

  function take(item) {
    items.delete(item);
    item.element.remove();
    add.focus();
  }

  if (Array.isArray(value)) value.forEach((initial) => append(initial));
  return frame(spec, null, slot, (path, places) => {
    if (items.size || Array.isArray(value)) {
      return [...items].map((item, index) => item.read(`${path}[${index}]`, places) ?? null);
    }
    return required && value === undefined ? [] : value;
  });
}

export function focusFirst(element) {
  element.querySelector("textarea, input, select")?.focus();
}
