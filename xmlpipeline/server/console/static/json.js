// JSON that keeps every digit. A payload may hold numbers that JavaScript would round.

const NUMBER = /^-?(0|[1-9]\d*)(\.\d+)?([eE][+-]?\d+)?$/;

export function parseExact(text) {
  return JSON.parse(text, (_key, value, context) =>
    typeof value === "number" && context ? exactNumber(context.source) : value,
  );
}

/** A value that `JSON.stringify` writes as this number; or, if it is no number, the text itself. */
export function exactNumber(text) {
  if (!NUMBER.test(text)) return text;
  const number = Number(text);
  return String(number) === text || !JSON.rawJSON ? number : JSON.rawJSON(text);
}

export function isRecord(value) {
  return typeof value === "object" && value !== null && !Array.isArray(value) && !JSON.isRawJSON?.(value);
}
