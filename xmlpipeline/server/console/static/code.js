// Payloads as coloured JSON and XML, and as one line.

import { h } from "./dom.js";
import { describeFile, isFile, save, sizeOf } from "./files.js";
import { clip, count, shortId } from "./format.js";
import { isRecord } from "./json.js";
import { button, iconButton } from "./widgets.js";

/** Longer text is shown plain, because colour costs an element for every token. */
const MAX_COLOURED_LENGTH = 20_000;
const MAX_SHOWN_LENGTH = 200_000;
const MAX_PREVIEW_LENGTH = 120;
const MAX_PREVIEWED = 32;

const UUID = /^[\da-f]{8}(-[\da-f]{4}){3}-[\da-f]{12}$/;
const JSON_TOKENS = /(?<name>"(?:[^"\\]|\\.)*"(?=:))|(?<string>"(?:[^"\\]|\\.)*")|(?<literal>[\w.+-]+)/g;
const XML_TOKENS = /(?<name><[^>]*>)/g;
const XML_FILE_DATA = /<data>([^<]*)(?=<\/data>\s*<media_type>)/g;
const MAX_SAVE_BUTTONS = 20;

/** A file shows its size in place of its data, and can be saved. A copy has the data. */
export function jsonBlock(value) {
  const files = [];
  const brief = (_key, each) => (isFile(each) && files.push(each) ? { ...each, data: `(${sizeOf(each.data)})` } : each);
  const shown = block(JSON.stringify(value, brief, 2), JSON_TOKENS, () => JSON.stringify(value, null, 2));
  if (files.length === 0) return shown;
  const saving = (file) => button(`Save ${clip(file.name || "the file", 40)}`, { kind: "small", onclick: () => save(file) });
  return h("div", { class: "with-files" }, shown, h("div", { class: "actions" }, files.slice(0, MAX_SAVE_BUTTONS).map(saving)));
}

export function xmlBlock(xml) {
  return block(indentXml(xml.replace(XML_FILE_DATA, (_, data) => `<data>(${sizeOf(data)})`)), XML_TOKENS, () => xml);
}

export function textBlock(text) {
  return block(text, null);
}

function block(text, tokens, original = () => text) {
  const content = tokens && text.length <= MAX_COLOURED_LENGTH ? coloured(text, tokens) : clip(text, MAX_SHOWN_LENGTH);
  const copy = () => navigator.clipboard.writeText(original());
  return h(
    "div",
    { class: "code" },
    text.length > MAX_SHOWN_LENGTH && h("p", {}, `Cut short from ${count(text.length)} characters.`),
    h("pre", { tabindex: 0 }, content),
    // Browsers give the clipboard only to pages on loopback or HTTPS.
    Boolean(navigator.clipboard) && iconButton("Copy", "copy", { onclick: copy }),
  );
}

function coloured(text, tokens) {
  const parts = [];
  let end = 0;
  for (const found of text.matchAll(tokens)) {
    const kind = Object.keys(found.groups).find((name) => found.groups[name]);
    parts.push(text.slice(end, found.index), h("span", { class: kind }, found[0]));
    end = found.index + found[0].length;
  }
  return [parts, text.slice(end)];
}

/** Breaks lines only where two tags touch, so that no text looks other than it is. */
function indentXml(xml) {
  if (/>\s*\n\s*<[^/]/.test(xml.replace(/^<\?.*\n/, ""))) return xml;
  let depth = 0;
  let previous = "start";
  return xml.replace(/<[^>]*>|[^<]+/g, (piece) => {
    const kind = kindOf(piece);
    if (kind === "close") depth = Math.max(depth - 1, 0);
    const inline = kind === "text" || previous === "text" || previous === "start";
    const indent = inline || (previous === "open" && kind === "close") ? "" : `\n${"  ".repeat(depth)}`;
    if (kind === "open") depth += 1;
    previous = kind;
    return indent + piece;
  });
}

function kindOf(piece) {
  if (!piece.startsWith("<")) return "text";
  if (piece.startsWith("</")) return "close";
  return /^<[?!]|\/>$/.test(piece) ? "whole" : "open";
}

/** The first few values of a payload. Words come first; a number or an id says little, and nothing without its name. */
export function preview(payload) {
  const [words, figures] = [[], []];
  const pending = [["", payload]];
  for (const [name, value] of pending) {
    if (isFile(value)) {
      words.push(describeFile(value));
    } else if (Array.isArray(value) || isRecord(value)) {
      const members = Object.entries(Array.isArray(value) ? value.slice(0, 8) : value).slice(0, 8);
      if (pending.length < MAX_PREVIEWED) pending.push(...members.map(([key, each]) => [isRecord(value) ? key : name, each]));
    } else if (typeof value === "string" && !UUID.test(value)) {
      words.push(clip(value, MAX_PREVIEW_LENGTH));
    } else if (value !== null) {
      const text = typeof value === "string" ? shortId(value) : JSON.stringify(value);
      figures.push(name ? `${name}: ${text}` : text);
    }
  }
  return clip([...words, ...figures].filter(Boolean).slice(0, 4).join(" · "), MAX_PREVIEW_LENGTH);
}
