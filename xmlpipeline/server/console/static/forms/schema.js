// Reads a payload's JSON Schema for what a form needs. It validates nothing: the server does that.

import { hasFileFields } from "../files.js";

const TEXT_FORMATS = {
  date: ["date", "2030-01-31"],
  "date-time": ["date and time", "2030-01-31T09:30:00Z"],
  uuid: ["UUID", ""],
};

const LIMITS = {
  minimum: (limit) => `at least ${limit}`,
  exclusiveMinimum: (limit) => `more than ${limit}`,
  maximum: (limit) => `at most ${limit}`,
  exclusiveMaximum: (limit) => `less than ${limit}`,
  minLength: (limit) => `length at least ${limit}`,
  maxLength: (limit) => `length at most ${limit}`,
  minItems: (limit) => `at least ${limit}`,
  maxItems: (limit) => `at most ${limit}`,
};

/**
 * The schema with its reference followed and its null taken out. It gains `nullable`, and a `kind`:
 * file, record, list, choice, number, text, or json for whatever has no control of its own.
 */
export function simplify(schema, root) {
  const { $ref, anyOf, ...own } = schema;
  if ($ref) {
    const target = $ref === "#" ? root : root.$defs[$ref.slice("#/$defs/".length)];
    return simplify({ ...target, ...own }, root);
  }
  if (anyOf) {
    const options = anyOf.filter((option) => option.type !== "null");
    const nullable = options.length < anyOf.length;
    return { ...simplify(options.length === 1 ? { ...options[0], ...own } : own, root), nullable };
  }
  const types = [schema.type].flat();
  const simple = { ...schema, nullable: types.includes("null") };
  if (schema.enum) return { ...simple, kind: "choice" };
  if (types.includes("boolean")) return { ...simple, kind: "choice", enum: [true, false] };
  if (hasFileFields(schema.properties) && !schema.writeOnly) return { ...simple, kind: "file" };
  if (schema.properties) return { ...simple, kind: "record" };
  if (schema.items) return { ...simple, kind: "list" };
  if (types.includes("string")) return { ...simple, kind: "text" };
  return { ...simple, kind: types.includes("integer") || types.includes("number") ? "number" : "json" };
}

/** Such as "integer, at least 1". */
export function summary(schema) {
  const limits = Object.keys(LIMITS).filter((key) => key in schema);
  return [typeName(schema), ...limits.map((key) => LIMITS[key](JSON.stringify(schema[key])))].filter(Boolean).join(", ");
}

function typeName(schema) {
  const types = [schema.type].flat();
  if (schema.kind === "list" || schema.kind === "file") return schema.kind;
  if (schema.kind === "number") return types.includes("integer") ? "integer" : "number";
  if (schema.kind === "json") return types.includes("object") ? "JSON object" : "JSON";
  if (schema.kind !== "text") return "";
  if (schema.writeOnly) return "secret";
  if (types.includes("number")) return "decimal";
  return TEXT_FORMATS[schema.format]?.[0] ?? schema.format ?? schema.contentEncoding ?? "text";
}

/** What a required field means when it is left empty: undefined where its type has no empty value. */
export function emptyValue(schema) {
  const types = [schema.type].flat();
  if (schema.kind === "json") return types.includes("object") ? {} : undefined;
  return schema.kind === "text" && !types.includes("number") && !(schema.format in TEXT_FORMATS) ? "" : undefined;
}

/** What an empty control shows: the default that leaving it empty gives, or else a sample of its format. */
export function prompt(schema) {
  const fallback = schema.default ?? null;
  if (fallback === null && typeName(schema) === "JSON object") return '{"key": …}';
  if (fallback === null) return TEXT_FORMATS[schema.format]?.[1] ?? "";
  return `Default: ${typeof fallback === "string" ? fallback : JSON.stringify(fallback)}`;
}
