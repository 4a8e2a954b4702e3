"""From `name=Dan address.zip=01234 tags=a tags=b` to a payload, typed by the agent's JSON Schema."""

import json
from collections.abc import Iterable, Mapping
from decimal import Decimal
from typing import Any

from xmlpipeline.cli.files import FILE_FIELDS, read_file
from xmlpipeline.client.wire import dumps
from xmlpipeline.errors import Malformed
from xmlpipeline.payloads import parse_json

Schema = Mapping[str, Any]

MAX_DEPTH = 64
_UNSET: Any = object()


def exact_json(text: str) -> Any:
    """Parse JSON and lose no digit. Raises `Malformed` for what the server would refuse too."""
    parse_json(text)
    return json.loads(text.removeprefix("\ufeff"), parse_float=Decimal)


def build_payload(assignments: Iterable[str], schema: Schema) -> Any:
    """The payload that the assignments spell, or `Malformed`. The server judges names and values."""
    builder = _PayloadBuilder(schema)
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


class _PayloadBuilder:
    def __init__(self, root: Schema) -> None:
        self._definitions = root.get("$defs", {})

    def put(self, present: Any, schema: Schema, path: str | None, text: str, raw: bool) -> Any:
        """`present`, with the value at `path` set."""
        options = self._alternatives(schema)
        if path is None:
            return self._assign(present, options, text, raw)
        # An XML name may itself hold a dot.
        whole = any(path in option.get("properties", ()) for option in options)
        head, dot, tail = (path, "", "") if whole else path.partition(".")
        rest = tail if dot else None
        if (items := _items(options)) is not None and head.isascii() and head.isdecimal():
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
        fields[head] = self.put(fields.get(head, _UNSET), _field(options, head), rest, text, raw)
        return fields

    def _assign(self, present: Any, options: list[Schema], text: str, raw: bool) -> Any:
        items = _items(options)
        if items is not None and not raw and not isinstance(_json_or_text(text), list):
            if present is _UNSET or isinstance(present, list):
                earlier = [] if present is _UNSET else present
                return [*earlier, _typed(text, self._alternatives(items))]
        elif present is _UNSET:
            return exact_json(text) if raw else _typed(text, options)
        raise Malformed("is given twice")

    def _alternatives(self, schema: Schema, depth: int = 0) -> list[Schema]:
        """The alternatives that `schema` allows, with references followed."""
        if not isinstance(schema, Mapping) or depth > MAX_DEPTH:
            return []
        if "$ref" in schema:
            return self._alternatives(self._definitions.get(schema["$ref"].rpartition("/")[2]), depth + 1)
        choices = schema.get("anyOf") or schema.get("oneOf")
        if not choices:
            return [schema]
        return [option for each in choices for option in self._alternatives(each, depth + 1)]


def _types(option: Schema) -> list[str]:
    types = option.get("type", [])
    return [types] if isinstance(types, str) else list(types)


def _items(options: list[Schema]) -> Schema | None:
    return next((option.get("items", {}) for option in options if "array" in _types(option)), None)


def _field(options: list[Schema], name: str) -> Schema:
    named = [option["properties"][name] for option in options if name in option.get("properties", ())]
    return {"anyOf": named or [option.get("additionalProperties") for option in options]}


def _typed(text: str, options: list[Schema]) -> Any:
    for option in options:
        if text.startswith("@") and option.get("properties", {}).keys() == FILE_FIELDS:
            return read_file(text[1:])
        for choice in option.get("enum", ()):
            if text == (choice if isinstance(choice, str) else dumps(choice)):
                return choice
    types = {name for option in options for name in _types(option)}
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
