"""Looks into a JSON Schema just far enough to tell what kind of value belongs in each place."""

import re
from collections.abc import Mapping
from typing import Any, Self

import attrs

from xmlpipeline.models.chat import JsonSchema

_KINDS = {bool: "boolean", int: "integer", float: "number", str: "string"}
_MAX_HOPS = 16
DEFINITIONS = ("$defs", "definitions")
_PLAIN_KEY = re.compile(r"[A-Za-z0-9_.-]{1,64}")


@attrs.frozen
class SchemaNode:
    """One place in a schema, with references followed and "or null" set aside. It checks nothing."""

    schema: JsonSchema
    root: JsonSchema
    nullable: bool = False
    options: tuple[JsonSchema, ...] = ()
    """The members of a union, of which `schema` is the one to show, or the sum if they are of one kind."""

    @classmethod
    def of(cls, schema: object, root: JsonSchema | None = None) -> Self:
        node: dict[str, Any] = dict(schema) if isinstance(schema, Mapping) else {}
        root = dict(node) if root is None else root
        nullable, members = False, list[JsonSchema]()
        for _ in range(_MAX_HOPS):
            if isinstance(node.get("$ref"), str):
                node = {**follow(node.pop("$ref"), root), **node}
                continue
            key = next((key for key in ("anyOf", "oneOf", "allOf") if key in node), None)
            if key is None or "properties" in node:
                break
            options = [option for option in node.pop(key) if isinstance(option, Mapping)]
            real = [option for option in options if option.get("type") != "null"]
            nullable = nullable or len(real) < len(options)
            textual = [option for option in real if option.get("type") == "string"]
            if key != "allOf" and len(real) > 1 and not members:
                members = [
                    follow(each["$ref"], root) if isinstance(each.get("$ref"), str) else each for each in real
                ]
                textual = _sum(members) or textual
            node = {**(textual or real or [{}])[0], **node}
        return cls(node, root, nullable or "null" in types_of(node), tuple(members))

    def narrowed(self, *kinds: str) -> "SchemaNode":
        """A union's members of the first of these kinds that it has. Any other node is returned as it is."""
        for kind in kinds if self.options else ():
            if fitting := [each for each in self.options if SchemaNode.of(each, self.root).kind == kind]:
                return attrs.evolve(SchemaNode.of({"anyOf": fitting}, self.root), nullable=self.nullable)
        return self

    @property
    def kind(self) -> str:
        """A JSON Schema type, or `any`. Of several, `string` is taken, because it loses nothing."""
        types = [name for name in types_of(self.schema) if name != "null"]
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
    def item(self) -> "SchemaNode":
        return SchemaNode.of(self.schema.get("items"), self.root)

    @property
    def positions(self) -> list["SchemaNode"]:
        """The items of a tuple that has a type for each."""
        return [SchemaNode.of(each, self.root) for each in self.schema.get("prefixItems", ())]

    def field(self, name: str) -> "SchemaNode":
        fallback = self.schema.get("additionalProperties")
        return SchemaNode.of(self.schema.get("properties", {}).get(name, fallback), self.root)

    @property
    def sole_text(self) -> str | None:
        """The field that bare text stands for: the only one, or the only required one, if that is text."""
        candidates = self.required or self.names
        if len(candidates) == 1 and self.field(candidates[0]).kind == "string":
            return candidates[0]
        return None


def _sum(members: list[JsonSchema]) -> list[JsonSchema]:
    """One schema with the fields, or the choices, of all the members; none if they are not alike."""
    if all(isinstance(each.get("enum"), list) for each in members):
        return [{"enum": [choice for each in members for choice in each["enum"]]}]
    if not all(isinstance(each.get("properties"), Mapping) for each in members):
        return []
    fields: dict[str, list[Any]] = {}
    for each in members:
        for name, field in each["properties"].items():
            if field not in fields.setdefault(name, []):
                fields[name].append(field)
    required = [name for name in fields if all(name in each.get("required", ()) for each in members)]
    properties = {name: {"anyOf": forms} for name, forms in fields.items()}
    return [{"type": "object", "properties": properties, "required": required}]


def types_of(schema: JsonSchema) -> list[str]:
    given = schema.get("type", [])
    return [given] if isinstance(given, str) else list(given)


def follow(reference: str, root: JsonSchema) -> JsonSchema:
    """The schema that a `$ref` names within `root`; an empty one if there is none."""
    target: object = root if reference.startswith("#") else None
    for step in reference.split("/")[1:]:
        name = step.replace("~1", "/").replace("~0", "~")
        target = target.get(name) if isinstance(target, Mapping) else None
    return target if isinstance(target, Mapping) else {}


def object_schema(schema: JsonSchema) -> dict[str, Any]:
    """The schema as providers take it for a tool: an object at the top, and no `$schema`."""
    top = SchemaNode.of(schema).schema if "$ref" in schema else schema
    kept = {key: value for key, value in top.items() if key != "$schema"}
    return {"properties": {}, **kept, "type": "object"}


def needs_wrapping(schema: JsonSchema) -> bool:
    """Whether a provider would refuse a whole request for this tool's schema. Deeper down, all is allowed."""
    odd_key = not all(_PLAIN_KEY.fullmatch(key) for key in schema.get("properties", ()))
    return odd_key or any(key in schema for key in ("anyOf", "oneOf", "allOf", "enum", "not"))


def wrapped(schema: JsonSchema) -> dict[str, Any]:
    """The schema of an object whose one field, `arguments`, fits `schema`."""
    inner = _moved(schema)
    definitions = {key: inner.pop(key) for key in DEFINITIONS if key in inner}
    return {"type": "object", "properties": {"arguments": inner}, "required": ["arguments"], **definitions}


def _moved(node: Any) -> Any:
    """A copy whose references still lead to the same places once it is wrapped."""
    if isinstance(node, list):
        return [_moved(item) for item in node]
    if not isinstance(node, Mapping):
        return node
    copy = {key: _moved(value) for key, value in node.items()}
    if isinstance(reference := copy.get("$ref"), str):
        start, *steps = reference.split("/")
        if start == "#" and not (steps and steps[0] in DEFINITIONS):
            copy["$ref"] = "/".join(["#/properties/arguments", *steps])
    return copy
