/** The server's text on the page. It only ever becomes `textContent`, so markup in it stays text. */

const SUMMARY_LENGTH = 140;
const INVISIBLE = /[\x00-\x08\x0b\x0c\x0e-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]/g;

/** Spells out what would vanish, as a terminal's escapes do, or turn the text beside it round. */
export function visible(text) {
  return text.replace(INVISIBLE, (found) => `\\u${found.charCodeAt(0).toString(16).padStart(4, "0")}`);
}

export function element(tag, text = "", className = "") {
  return Object.assign(document.createElement(tag), { textContent: visible(text), className });
}

/** The first values of a payload, on a line. It reads no more of a large one than it shows. */
export function summary(payload) {
  let line = "";
  for (const value of leaves(payload)) {
    line += (line && " · ") + value.slice(0, SUMMARY_LENGTH + 1);
    if (line.length > SUMMARY_LENGTH) return `${line.slice(0, SUMMARY_LENGTH).toWellFormed()}…`;
  }
  return line;
}

function* leaves(value) {
  if (value === null || value === undefined || value === "") return;
  if (typeof value !== "object") return yield String(value);
  for (const inner of Array.isArray(value) ? value : Object.values(value)) yield* leaves(inner);
}

export function counted(number, noun) {
  return `${number.toLocaleString("en")} ${noun}${number === 1 ? "" : "s"}`;
}
