"""Schemas for a provider's structured output, and the nulls that models write for fields they leave out."""

import json
from collections.abc import Mapping
from typing import Any

import orjson

from xmlpipeline.models.chat import JsonSchema
from xmlpipeline.models.json_schema.nodes import DEFINITIONS, follow, types_of

_KEPT = ("type", "enum", "const", "description")
_NOT_EXPRESSIBLE = ("allOf", "patternProperties", "prefixItems", "if", "dependentSchemas")
_MAX_CHOICES = 64


class _NotExpressible(Exception):
    pass


def strict_schema(schema: JsonSchema, all_required: bool) -> dict[str, Any] | None:
    """The shape of `schema` in the subset that providers enforce; None if that would rule out good answers.

    Bounds and patterns are left out: they are in the prompt, and each answer is checked against them. With
    `all_required`, a field that may be left out may be null instead.
    """
    try:
        top = follow(schema["$ref"], schema) if "$ref" in schema else schema
        strict = _strict(top, all_required)
        for key in DEFINITIONS:
            if schema.get(key):
                strict[key] = {name: _strict(each, all_required) for name, each in schema[key].items()}
    except (_NotExpressible, RecursionError):
        return None
    return strict if strict.get("type") == "object" else None


def _strict(node: object, all_required: bool) -> dict[str, Any]:
    if not isinstance(node, Mapping) or any(key in node for key in _NOT_EXPRESSIBLE):
        raise _NotExpressible
    options = node.get("anyOf") or node.get("oneOf")
    if (options or "$ref" in node) and "properties" in node:
        raise _NotExpressible
    if "$ref" in node:
        return {"$ref": node["$ref"]}
    if options:
        return {"anyOf": [_strict(option, all_required) for option in options]}
    strict = {key: node[key] for key in _KEPT if key in node}
    if not strict.keys() - {"description"}:
        raise _NotExpressible
    if "array" in types_of(node):
        strict["items"] = _strict(node.get("items"), all_required)
    if "object" in types_of(node):
        strict |= _closed_object(node, all_required)
    return strict


def _closed_object(node: JsonSchema, all_required: bool) -> dict[str, Any]:
    fields, required = node.get("properties", {}), node.get("required", [])
    if node.get("additionalProperties", not fields) is not False or not fields.keys() >= set(required):
        raise _NotExpressible
    properties = {name: _strict(field, all_required) for name, field in fields.items()}
    if all_required:
        for name in fields.keys() - set(required):
            if "$ref" in fields[name] or not _allows_null(fields[name], {}):
                properties[name] = {"anyOf": [properties[name], {"type": "null"}]}
        required = list(fields)
    return {"properties": properties, "required": required, "additionalProperties": False}


def without_nulls(text: str, schema: JsonSchema) -> str:
    """JSON text without each `null` of a field that may be left out and may not be null.

    Text that has none, or that is not JSON, comes back as it is. Numbers keep every digit.
    """
    if "null" not in text:
        return text
    try:
        value = json.loads(text, parse_float=orjson.Fragment, parse_int=orjson.Fragment, parse_constant=int)
        return orjson.dumps(value).decode() if _drop_nulls(value, _choices(schema, schema), schema) else text
    except (ValueError, TypeError, AttributeError, RecursionError):  # A tool's schema may be malformed.
        return text


def _drop_nulls(value: object, choices: list[JsonSchema], root: JsonSchema) -> int:
    """Changes `value`, which is meant to fit one of `choices`, and says how many nulls it has lost."""
    choices = list({id(choice): choice for choice in choices}.values())
    if isinstance(value, list):
        items = [each for choice in choices for each in _choices(choice.get("items"), root)]
        return sum(_drop_nulls(item, items, root) for item in value)
    if not isinstance(value, dict):
        return 0
    likely = [choice for choice in choices if value.keys() <= choice.get("properties", {}).keys()] or choices
    dropped = 0
    for name, item in list(value.items()):
        holders = [choice for choice in likely if name in choice.get("properties", ())]
        fields = [choice["properties"][name] for choice in holders]
        if item is not None:
            fields = fields or [choice.get("additionalProperties") for choice in likely]
            dropped += _drop_nulls(item, [each for field in fields for each in _choices(field, root)], root)
        elif any(name not in choice.get("required", ()) for choice in holders) and not any(
            _allows_null(field, root) for field in fields
        ):
            del value[name]
            dropped += 1
    return dropped


def _choices(node: object, root: JsonSchema) -> list[JsonSchema]:
    """The plain schemas that a place stands for, through references and unions."""
    found: list[JsonSchema] = []
    waiting = [node]
    for _ in range(_MAX_CHOICES):
        if waiting and isinstance(each := waiting.pop(), Mapping):
            inner = [option for key in ("anyOf", "oneOf", "allOf") for option in each.get(key, ())]
            inner += [follow(each["$ref"], root)] if isinstance(each.get("$ref"), str) else []
            waiting += inner
            found += [each] if "properties" in each or not inner else []
        if not waiting:
            break
    return found


def _allows_null(node: object, root: JsonSchema) -> bool:
    return node is True or any(
        "null" in (types_of(choice) or ["null"]) and None in choice.get("enum", [choice.get("const")])
        for choice in _choices(node, root)
    )
