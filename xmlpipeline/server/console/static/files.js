// Files in payloads: `{data, media_type, name}`, with the data in base64.

import { count } from "./format.js";
import { isRecord } from "./json.js";

const FIELDS = "data,media_type,name";

/** Whether these are the keys of a file: of its value, or of its schema's properties. */
export function hasFileFields(record) {
  return isRecord(record) && Object.keys(record).sort().join() === FIELDS;
}

export function isFile(value) {
  return hasFileFields(value) && typeof value.data === "string";
}

/** Such as "1,024 bytes". */
export function sizeOf(base64) {
  const padding = base64.endsWith("==") ? 2 : Number(base64.endsWith("="));
  return `${count(Math.floor(((base64.length - padding) * 3) / 4))} bytes`;
}

export function describeFile(file) {
  return `${file.name || "a file"} (${file.media_type}, ${sizeOf(file.data)})`;
}

/** A file that a person has chosen, as a payload holds it. */
export async function readChosen(chosen) {
  const reader = new FileReader();
  await new Promise((resolve, reject) => {
    reader.addEventListener("load", resolve);
    reader.addEventListener("error", () => reject(reader.error));
    reader.readAsDataURL(chosen);
  });
  const data = reader.result.split(";base64,")[1] ?? "";
  return { data, media_type: chosen.type || "application/octet-stream", name: chosen.name };
}

/** Downloads it. It is never given its own media type, under which a browser might run it. */
export function save(file) {
  const bytes = Uint8Array.from(atob(file.data), (character) => character.charCodeAt(0));
  const href = URL.createObjectURL(new Blob([bytes], { type: "application/octet-stream" }));
  Object.assign(document.createElement("a"), { href, download: file.name || "file" }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60_000);
}
