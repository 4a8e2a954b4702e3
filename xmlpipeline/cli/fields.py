"""From `name=Dan address.zip=01234 tags=a tags=b` to a payload, typed by the agent's JSON Schema."""

from collections.abc import Iterable, Mapping
from typing import Any

from xmlpipeline.client.wire import dumps, loads
from xmlpipeline.errors import Malformed
from xmlpipeline.payloads import parse_json

Schema = Mapping[str, Any]

MAX_DEPTH = 64
_UNSET: Any = object()


def exact_json(text: str) -> Any:
    """Raises `Malformed`, for what the server would refuse too."""
    parse_json(text)
    return loads(text.removeprefix("\ufeff"))


def build_payload(assignments: Iterable[str], schema: Schema) -> Any:
    """Raises `Malformed` for what has no meaning. Judging names and values is left to the server."""
    builder = _Builder(schema)
    payload: Any = {}
    for assignment in assignments:
        key, equals, text = assignment.partition("=")
        if not equals or not key.removesuffix(":"):
            raise Malformed(f"expected NAME=VALUE or NAME:=JSON, not {assignment[:100]!r}")
        raw, key = key.endswith(":"), key.removesuffix(":")
        try:
            if key.count(".") >= MAX_DEPTH:
                raise Malformed(f"is nested more than {MAX_DEPTH} deep")
            payload = builder.put(payload, schema, key, text, raw)
        except Malformed as error:
            raise Malformed(f"{key[:100]}: {error}") from None
    return payload


class _Builder:
    def __init__(self, root: Schema) -> None:
        self._definitions = root.get("$defs", {})

    def put(self, present: Any, schema: Schema, path: str | None, text: str, raw: bool) -> Any:
        """`present`, with the value at `path` set."""
        shapes = self._shapes(schema)
        if path is None:
            return self._assign(present, shapes, text, raw)
        # An XML name may itself hold a dot.
        whole = any(path in shape.get("properties", ()) for shape in shapes)
        head, dot, tail = (path, "", "") if whole else path.partition(".")
        rest = tail if dot else None
        if (items := _items(shapes)) is not None and head.isascii() and head.isdecimal():
            values = [] if present is _UNSET else present
            if not isinstance(values, list) or len(head) > 9 or int(head) > len(values):
                raise Malformed("number the items of a list from 0, in order")
            if int(head) == len(values):
                values.append(_UNSET)
            values[int(head)] = self.put(values[int(head)], items, rest, text, raw)
            return values
        fields = {} if present is _UNSET else present
        if not isinstance(fields, dict):
            raise Malformed("is part of something that already has a value")
        fields[head] = self.put(fields.get(head, _UNSET), _field(shapes, head), rest, text, raw)
        return fields

    def _assign(self, present: Any, shapes: list[Schema], text: str, raw: bool) -> Any:
        items = _items(shapes)
        if items is not None and not raw and not isinstance(_json_or_text(text), list):
            if present is _UNSET or isinstance(present, list):
                earlier = [] if present is _UNSET else present
                return [*earlier, _typed(text, self._shapes(items))]
        elif present is _UNSET:
            return exact_json(text) if raw else _typed(text, shapes)
        raise Malformed("is given twice")

    def _shapes(self, schema: Schema, depth: int = 0) -> list[Schema]:
        """The alternatives that `schema` allows, with references followed."""
        if not isinstance(schema, Mapping) or depth > MAX_DEPTH:
            return []
        if "$ref" in schema:
            return self._shapes(self._definitions.get(schema["$ref"].rpartition("/")[2]), depth + 1)
        choices = schema.get("anyOf") or schema.get("oneOf")
        return [shape for each in choices for shape in self._shapes(each, depth + 1)] if choices else [schema]


def _types(shape: Schema) -> list[str]:
    types = shape.get("type", [])
    return [types] if isinstance(types, str) else list(types)


def _items(shapes: list[Schema]) -> Schema | None:
    return next((shape.get("items", {}) for shape in shapes if "array" in _types(shape)), None)


def _field(shapes: list[Schema], name: str) -> Schema:
    named = [shape["properties"][name] for shape in shapes if name in shape.get("properties", ())]
    return {"anyOf": named or [shape.get("additionalProperties") for shape in shapes]}


def _typed(text: str, shapes: list[Schema]) -> Any:
    for shape in shapes:
        for choice in shape.get("enum", ()):
            if text == (choice if isinstance(choice, str) else dumps(choice)):
                return choice
    types = {name for shape in shapes for name in _types(shape)}
    if "string" in types:
        return text
    if "boolean" in types and text.lower() in ("true", "false", "yes", "no"):
        return text.lower() in ("true", "yes")
    return _json_or_text(text)


def _json_or_text(text: str) -> Any:
    try:
        return exact_json(text)
    except Malformed:
        return text
