"""Turns type annotations into shapes, in the spelling of one API.

Understood: `str int float bool Any datetime`, `Literal`, enums, unions, lists and tuples of one type,
mappings with text keys, attrs classes, and `Annotated` with a `Range`, a `Length` or a description.
A trailing underscore is dropped from a field's name (`from_`). With `OMIT_NONE` as its metadata, it is
left out of replies while it is None.
"""

from collections.abc import Mapping
from datetime import datetime
from typing import Any, TypeVar, cast

import attrs

from xmlpipeline.introspection import TypeInfo, fields_of, type_info
from xmlpipeline.web import shapes
from xmlpipeline.web.shapes import Length, Range, Record, Shape

T = TypeVar("T")

OMIT_NONE: Mapping[str, Any] = {"omit_none": True}

_SCALARS: Mapping[Any, Shape] = {
    Any: shapes.Anything(),
    object: shapes.Anything(),
    bool: shapes.Flag(),
    datetime: shapes.Moment(),
}


class Codec:
    def __init__(self, *, camel_case: bool = False, ignore_unknown: bool = False) -> None:
        self._camel_case = camel_case
        self._ignore_unknown = ignore_unknown
        self._records: dict[type, Record] = {}

    def read(self, cls: type[T], value: Any) -> T:
        """An instance from parsed JSON. Raises `Malformed`, naming each field at fault."""
        return cast(T, self.record(cls).read(value, ""))

    def write(self, value: Any) -> Any:
        """JSON values from an attrs instance; anything else is taken to be JSON values already."""
        return self.record(type(value)).write(value) if attrs.has(type(value)) else value

    def shape(self, annotation: Any) -> Shape:
        return self._shape(type_info(annotation))

    def _shape(self, info: TypeInfo) -> Shape:
        match info.kind:
            case "union":  # Bounds on a union hold for each of its members.
                members = (attrs.evolve(each, extras=info.extras + each.extras) for each in info.args)
                return shapes.Either(tuple(map(self._shape, members)), info.optional)
            case "literal" | "enum":
                return shapes.Choice(info.choices)
            case "sequence":
                return shapes.Items(self._shape(info.args[0]), info.extra(Length) or Length(), info.cls)
            case "mapping":
                return shapes.Table(self._shape(info.args[1]))
        if info.cls is str:
            return shapes.Text(info.extra(Length) or Length())
        if info.cls in (int, float):
            return shapes.Number(info.cls is int, info.extra(Range) or Range())
        return _SCALARS.get(info.cls) or self.record(info.cls)

    def record(self, cls: type) -> Record:
        if cls in self._records:
            return self._records[cls]
        if not attrs.has(cls):
            raise TypeError(f"{cls!r} has no JSON shape; use an attrs class or a plain JSON type")
        # Stored before it is filled in, so that a class may refer to itself.
        record = self._records[cls] = Record(cls, self._ignore_unknown)
        for field in fields_of(cls):
            info = field.resolve()
            omit_none = field.metadata.get("omit_none", False)
            record.fields[self._spell(field.name)] = shapes.Field(
                field, self._shape(info), omit_none, info.extra(str)
            )
        return record

    def _spell(self, name: str) -> str:
        name = name.removesuffix("_")
        if not self._camel_case:
            return name
        first, *rest = name.split("_")
        return first + "".join(word.capitalize() for word in rest)
