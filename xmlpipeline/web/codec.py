"""Turns type annotations into JSON types, in the spelling of one API.

Understood: `str int float bool Any datetime`, `Literal`, enums, unions, lists and tuples of one type,
mappings with text keys, attrs classes, and `Annotated` with a `Range`, a `Length` or a description.
A trailing underscore is dropped from a field's name (`from_`). With `OMIT_NONE` in its `Annotated`, it is
left out of replies while it is None. A list with `KEEP_COMMAS` is not split at the commas of a URL's query.
"""

from collections.abc import Mapping
from datetime import datetime
from typing import Any, TypeVar, cast

import attrs

from xmlpipeline.introspection import TypeInfo, fields_of, type_info
from xmlpipeline.web import json_types
from xmlpipeline.web.json_types import JsonObject, JsonType, Length, Range

T = TypeVar("T")

OMIT_NONE = object()
KEEP_COMMAS = object()

_SCALARS: Mapping[Any, JsonType] = {
    Any: json_types.Anything(),
    object: json_types.Anything(),
    bool: json_types.Boolean(),
    datetime: json_types.Timestamp(),
}


class Codec:
    """Reads and writes one API's attrs classes as JSON, compiling each class once."""

    def __init__(self, *, camel_case: bool = False, ignore_unknown: bool = False) -> None:
        self._camel_case = camel_case
        self._ignore_unknown = ignore_unknown
        self._objects: dict[type, JsonObject] = {}

    def read(self, cls: type[T], value: Any) -> T:
        """An instance from parsed JSON. Raises `Malformed`, naming each field at fault."""
        return cast(T, self.json_object(cls).read(value, ""))

    def write(self, value: Any) -> Any:
        """JSON values from an attrs instance; anything else is taken to be JSON values already."""
        return self.json_object(type(value)).write(value) if attrs.has(type(value)) else value

    def json_type(self, annotation: Any) -> JsonType:
        return self._json_type(type_info(annotation))

    def _json_type(self, info: TypeInfo) -> JsonType:
        match info.kind:
            case "union":  # Bounds on a union hold for each of its members.
                members = (attrs.evolve(each, extras=info.extras + each.extras) for each in info.args)
                return json_types.OneOf(tuple(map(self._json_type, members)), info.optional)
            case "literal" | "enum":
                return json_types.Choice(info.choices)
            case "sequence":
                item, length = self._json_type(info.args[0]), info.extra(Length) or Length()
                return json_types.Array(item, length, info.cls, KEEP_COMMAS not in info.extras)
            case "mapping":
                return json_types.Map(self._json_type(info.args[1]))
        if info.cls is str:
            return json_types.Text(info.extra(Length) or Length())
        if info.cls in (int, float):
            return json_types.Number(info.cls is int, info.extra(Range) or Range())
        return _SCALARS.get(info.cls) or self.json_object(info.cls)

    def json_object(self, cls: type) -> JsonObject:
        if cls in self._objects:
            return self._objects[cls]
        if not attrs.has(cls):
            raise TypeError(f"{cls!r} has no JSON shape; use an attrs class or a plain JSON type")
        # Stored before it is filled in, so that a class may refer to itself.
        obj = self._objects[cls] = JsonObject(cls, self._ignore_unknown)
        for field in fields_of(cls):
            info = field.resolve()
            key, omit_none = self._json_key(field.name), OMIT_NONE in info.extras
            obj.fields[key] = json_types.Field(field, self._json_type(info), omit_none, info.extra(str))
        return obj

    def _json_key(self, name: str) -> str:
        name = name.removesuffix("_")
        if not self._camel_case:
            return name
        first, *rest = name.split("_")
        return first + "".join(word.capitalize() for word in rest)
