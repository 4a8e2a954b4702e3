"""Looks into a JSON Schema just far enough to tell what kind of value belongs in each place."""

from collections.abc import Mapping
from typing import Any, Self

import attrs

from xmlpipeline.models.chat import JsonSchema

_KINDS = {bool: "boolean", int: "integer", float: "number", str: "string"}
_MAX_HOPS = 16


@attrs.frozen
class Slot:
    """One place in a schema, with references followed and "or null" set aside. It checks nothing."""

    schema: JsonSchema
    root: JsonSchema
    nullable: bool = False

    @classmethod
    def of(cls, schema: object, root: JsonSchema | None = None) -> Self:
        node: dict[str, Any] = dict(schema) if isinstance(schema, Mapping) else {}
        root = dict(node) if root is None else root
        nullable = False
        for _ in range(_MAX_HOPS):
            if isinstance(node.get("$ref"), str):
                node = {**_follow(node.pop("$ref"), root), **node}
                continue
            key = next((key for key in ("anyOf", "oneOf", "allOf") if key in node), None)
            if key is None or "properties" in node:
                break
            options = [option for option in node.pop(key) if isinstance(option, Mapping)]
            real = [option for option in options if option.get("type") != "null"]
            nullable = nullable or len(real) < len(options)
            textual = [option for option in real if option.get("type") == "string"]
            node = {**(textual or real or [{}])[0], **node}
        return cls(node, root, nullable or "null" in _types(node))

    @property
    def kind(self) -> str:
        """A JSON Schema type, or `any`. Of several, `string` is taken, because it loses nothing."""
        types = [name for name in _types(self.schema) if name != "null"]
        if not types:
            types = [_KINDS[type(choice)] for choice in self.choices if type(choice) in _KINDS]
        if not types:
            return "object" if "properties" in self.schema else "any"
        return "string" if "string" in types else types[0]

    @property
    def choices(self) -> list[Any]:
        return [self.schema["const"]] if "const" in self.schema else list(self.schema.get("enum", ()))

    @property
    def names(self) -> list[str]:
        return list(self.schema.get("properties", ()))

    @property
    def required(self) -> list[str]:
        return list(self.schema.get("required", ()))

    @property
    def item(self) -> "Slot":
        return Slot.of(self.schema.get("items"), self.root)

    def field(self, name: str) -> "Slot":
        fallback = self.schema.get("additionalProperties")
        return Slot.of(self.schema.get("properties", {}).get(name, fallback), self.root)

    @property
    def sole_text(self) -> str | None:
        """The field that bare text stands for: the only one, or the only required one, if that is text."""
        candidates = self.required or self.names
        if len(candidates) == 1 and self.field(candidates[0]).kind == "string":
            return candidates[0]
        return None


def _types(schema: JsonSchema) -> list[str]:
    given = schema.get("type", [])
    return [given] if isinstance(given, str) else list(given)


def _follow(reference: str, root: JsonSchema) -> JsonSchema:
    target: object = root if reference.startswith("#") else None
    for step in reference.split("/")[1:]:
        name = step.replace("~1", "/").replace("~0", "~")
        target = target.get(name) if isinstance(target, Mapping) else None
    return target if isinstance(target, Mapping) else {}


def object_schema(schema: JsonSchema) -> dict[str, Any]:
    """The schema as providers take it for a tool: an object at the top, and no `$schema`."""
    top = Slot.of(schema).schema if "$ref" in schema else schema
    kept = {key: value for key, value in top.items() if key != "$schema"}
    return {"properties": {}, **kept, "type": "object"}
