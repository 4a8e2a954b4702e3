"""A JSON Schema for the JSON view of an XSD's element.

It guides a client or a model, and leaves out what only XSD can say, such as choices and keys.
"""

import json
from collections import deque
from decimal import Decimal
from functools import cache
from typing import Any

import attrs

from xmlpipeline.payloads.shape import XS, JsonSchema
from xmlpipeline.payloads.xsd.content_models import repeatable_names, repeated_names, required_names
from xmlpipeline.payloads.xsd.names import (
    Names,
    attribute_declarations,
    builtin_names,
    child_declarations,
    item_type,
    text_type,
)
from xmlpipeline.payloads.xsd.simple_types import BOUNDS, enumeration, facets_of, json_type, member_types

MAX_SCHEMA_LENGTH = 8_000_000
MAX_PROMPT_LENGTH = 32_000
"""In characters of JSON, which is about 8,000 tokens."""
_CUT = "Only the required parts of a larger schema are shown."


@attrs.frozen
class _Detail:
    """How much a JSON Schema says."""

    length: int
    """The types that do not fit in this many characters, the farthest from the root, are any object."""
    optional_parts: bool = True
    description_length: int | None = None
    longest_enum: int | None = None


def full_schema(names: Names, root: Any) -> JsonSchema:
    return _Writer(names, _Detail(MAX_SCHEMA_LENGTH)).document(root)


def prompt_schema(names: Names, root: Any, full: JsonSchema) -> JsonSchema:
    """`full` if it fits a prompt. Else the required parts, with as much about each as fits."""
    if _length(full) <= MAX_PROMPT_LENGTH:
        return full
    for description_length, longest_enum in ((200, None), (200, 50), (0, 10)):
        writer = _Writer(names, _Detail(MAX_PROMPT_LENGTH - 1000, False, description_length, longest_enum))
        schema = writer.document(root)
        if writer.is_whole:
            break
    return schema | {"description": f"{schema.get('description', '')} {_CUT}".lstrip()}


def _length(schema: object) -> int:
    return len(json.dumps(schema, ensure_ascii=False))


class _Writer:
    """Writes one JSON Schema. Each complex type below the root is written once, into `$defs`."""

    def __init__(self, names: Names, detail: _Detail) -> None:
        self.is_whole = True
        self._names = names
        self._detail = detail
        self._spare = detail.length
        self._references: dict[int, str] = {}
        self._definitions: dict[str, JsonSchema] = {}
        self._unwritten: deque[tuple[str, Any]] = deque()
        self._simple = cache(self._simple_schema)

    def document(self, root: Any) -> JsonSchema:
        schema = {"title": root.local_name, **self._documentation(root), **self._object(root.type)}
        if not schema["properties"]:  # Nothing is required, and an empty object would tell a model nothing.
            schema |= self._object(root.type, with_optional=True)
        while self._unwritten:
            name, xsd_type = self._unwritten.popleft()
            self._definitions[name] = self._object(xsd_type) if self.is_whole else {"type": "object"}
        return schema | {"$defs": self._definitions} if self._definitions else schema

    def _object(self, xsd_type: Any, *, with_optional: bool = False) -> JsonSchema:
        with_optional = with_optional or self._detail.optional_parts
        properties: dict[str, JsonSchema] = {}
        required = []
        for name, attribute in attribute_declarations(xsd_type).items():
            if name != "*" and (with_optional or attribute.use == "required"):
                key = f"@{self._names.key(name)}"
                self._add(properties, key, self._simple(attribute.type) | self._documentation(attribute))
                required += [key] if attribute.use == "required" else []
        if (simple := text_type(xsd_type)) is not None:
            self._add(properties, "$", self._simple(simple))
            required += ["$"] if xsd_type.is_simple() else []
        group, repeated = xsd_type.model_group, repeated_names(xsd_type)
        needed, repeatable = set(required_names(group, with_choices=True)), repeatable_names(group)
        for name, child in child_declarations(xsd_type).items():
            if name != "*" and (with_optional or name in needed) and self.is_whole:
                schema = self._element(child)
                if name in repeated:
                    schema = {"type": "array", "items": schema}
                elif name in repeatable:
                    schema = {"anyOf": [schema, {"type": "array", "items": schema}]}
                self._add(properties, self._names.key(name), schema)
        required += dict.fromkeys(map(self._names.key, required_names(group)))
        return {
            "type": "object",
            "properties": properties,
            "required": [k for k in required if k in properties],
        }

    def _add(self, properties: dict[str, JsonSchema], key: str, schema: JsonSchema) -> None:
        self._spare -= _length([key, key, schema])  # The key may stand in `required` too.
        self.is_whole = self._spare >= 0
        if self.is_whole:
            properties[key] = schema

    def _element(self, declaration: Any) -> JsonSchema:
        xsd_type = declaration.type
        simple, attributes = text_type(xsd_type), attribute_declarations(xsd_type)
        if xsd_type.name == f"{{{XS}}}anyType":
            return {}
        forms = []
        bare = not any(getattr(each, "use", "") == "required" for each in attributes.values())
        if simple is None or (attributes and (self._detail.optional_parts or not bare)):
            forms.append(self._reference(xsd_type, xsd_type.local_name or declaration.local_name))
        if bare and (simple is not None or xsd_type.mixed):
            forms.append({"type": "string"} if simple is None else self._simple(simple))
        if declaration.nillable or (bare and simple is None and xsd_type.is_emptiable()):
            forms.append({"type": "null"})
        return (forms[0] if len(forms) == 1 else {"anyOf": forms}) | self._documentation(declaration)

    def _reference(self, xsd_type: Any, hint: str) -> JsonSchema:
        if id(xsd_type) not in self._references:
            name = hint
            while name in self._definitions:
                name += str(len(self._definitions))
            self._references[id(xsd_type)] = name
            self._definitions[name] = {}
            self._unwritten.append((name, xsd_type))
            self._spare -= _length({name: {"type": "object", "properties": {}, "required": []}})
        return {"$ref": f"#/$defs/{self._references[id(xsd_type)]}"}

    def _documentation(self, component: Any) -> JsonSchema:
        notes = () if component.annotation is None else component.annotation.elem
        words = [word for note in notes for word in "".join(note.itertext()).split()]
        text = " ".join(words)[: self._detail.description_length]
        return {"description": text} if text else {}

    def _simple_schema(self, simple_type: Any) -> JsonSchema:
        if (items := item_type(simple_type)) is not None:
            return {"type": "array", "items": self._simple(items)}
        if members := member_types(simple_type):
            return {"anyOf": [self._simple(member) for member in members]}
        kinds, facets = builtin_names(simple_type), facets_of(simple_type)
        schema: JsonSchema = {"type": json_type(simple_type)}
        if (choices := enumeration(simple_type)) and len(choices) <= (
            self._detail.longest_enum or len(choices)
        ):
            schema["enum"] = choices
        elif schema["type"] in ("integer", "number"):
            for name in BOUNDS.keys() & facets.keys():
                bound = facets[name].value
                schema[BOUNDS[name]] = float(bound) if isinstance(bound, Decimal) else bound
        elif "string" in kinds:
            for name in ("minLength", "maxLength"):
                if (facet := facets.get("length", facets.get(name))) is not None:
                    schema[name] = facet.value
        elif kinds and schema["type"] == "string":
            schema["format"] = "date" if "date" in kinds else f"xs:{kinds[0]}"
        if "pattern" in facets:  # Not as `pattern`: the dialects differ.
            schema["description"] = "Matches the XSD pattern " + " or ".join(facets["pattern"].regexps)
        return schema
