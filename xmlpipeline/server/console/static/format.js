// Numbers, times and untrusted text, as people read them.

const UNSEEN = /[\x00-\x08\x0b\x0c\x0e-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]/g;
const WHOLE = new Intl.NumberFormat("en");
const COMPACT = new Intl.NumberFormat("en", { notation: "compact" });
const MOMENT = new Intl.DateTimeFormat(undefined, { dateStyle: "medium", timeStyle: "medium" });

/** Spells out control characters, and those that reorder text and so could disguise what is approved. */
export function visible(text) {
  return text.replace(UNSEEN, (found) => `\\u${found.charCodeAt(0).toString(16).padStart(4, "0")}`);
}

export function clip(text, length) {
  return text.length > length ? `${text.slice(0, length).toWellFormed()}…` : text;
}

export const count = (number) => WHOLE.format(number);
export const compact = (number) => COMPACT.format(number);
export const moment = (time) => MOMENT.format(new Date(time));

export function plural(number, noun) {
  return `${count(number)} ${noun}${number === 1 ? "" : "s"}`;
}

/** The end of an id, because ids that were made close in time begin alike. */
export function shortId(id) {
  return id.slice(-8);
}

export function duration(ms) {
  const seconds = Math.floor(ms / 1000);
  const minutes = Math.floor(seconds / 60);
  const hours = Math.floor(minutes / 60);
  if (ms < 1000) return `${Math.max(Math.round(ms), 0)} ms`;
  if (seconds < 60) return `${(ms / 1000).toFixed(1)} s`;
  if (minutes < 60) return `${minutes} min ${seconds % 60} s`;
  if (hours < 24) return `${hours} h ${minutes % 60} min`;
  return `${Math.floor(hours / 24)} d ${hours % 24} h`;
}

export function between(earlier, later) {
  return duration(new Date(later) - new Date(earlier));
}

export function ago(time) {
  const minutes = Math.floor((Date.now() - new Date(time)) / 60_000);
  if (minutes < 1) return "just now";
  if (minutes < 60) return `${minutes} min ago`;
  if (minutes < 24 * 60) return `${Math.floor(minutes / 60)} h ago`;
  return `${Math.floor(minutes / (24 * 60))} d ago`;
}

export function tokens(usage) {
  const parts = [
    usage.cached_input_tokens > 0 && `${count(usage.cached_input_tokens)} cached`,
    usage.reasoning_tokens > 0 && `${count(usage.reasoning_tokens)} reasoning`,
  ].filter(Boolean);
  const detail = parts.length > 0 ? ` (${parts.join(", ")})` : "";
  return `${usage.estimated_calls ? "about " : ""}${count(usage.total_tokens)}${detail}`;
}

/** Dollars and cents, or two significant digits of less than ten cents. */
export function cost(usage) {
  if (usage.cost === null) return "unknown";
  const digits = usage.cost > 0 && usage.cost < 0.1 ? { maximumSignificantDigits: 2 } : {};
  const amount = usage.cost.toLocaleString("en-US", { style: "currency", currency: "USD", ...digits });
  return `${usage.unpriced_calls ? "at least " : usage.estimated_calls ? "about " : ""}${amount}`;
}

/** `worker` for `worker/3`. */
export function agentOf(address) {
  return address.split("/", 1)[0];
}
