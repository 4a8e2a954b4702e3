"""Turns type annotations into shapes, in the spelling of one API.

Understood: `str int float bool Any datetime`, `Literal`, enums, unions, lists and tuples of one type,
mappings with text keys, attrs classes, and `Annotated` with a `Range`, a `Length` or a description.
A trailing underscore is dropped from a field's name (`from_`). With `OMIT_NONE` as its metadata, it is
left out of replies while it is None.
"""

import enum
from collections.abc import Mapping, Sequence
from datetime import datetime
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, TypeVar, Union, cast, get_args, get_origin, get_type_hints

import attrs

from xmlpipeline.web import shapes
from xmlpipeline.web.shapes import Length, Range, Record, Shape

T = TypeVar("T")

OMIT_NONE: Mapping[str, Any] = {"omit_none": True}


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

    def shape(self, annotation: Any, notes: Sequence[Any] = ()) -> Shape:
        origin, arguments = get_origin(annotation), get_args(annotation)
        length = next((note for note in notes if isinstance(note, Length)), Length())
        if origin is Annotated:
            return self.shape(arguments[0], [*arguments[1:], *notes])
        if origin in (Union, UnionType):
            members = tuple(self.shape(member, notes) for member in arguments if member is not NoneType)
            return shapes.Either(members, nullable=NoneType in arguments)
        if origin is Literal:
            return shapes.Choice(arguments)
        if origin in (list, tuple, Sequence):
            return shapes.Items(self.shape(arguments[0]), length, tuple if origin is tuple else list)
        if origin in (dict, Mapping):
            return shapes.Table(self.shape(arguments[1]))
        if annotation in (Any, object):
            return shapes.Anything()
        if annotation is str:
            return shapes.Text(length)
        if annotation in (int, float):
            bounds = next((note for note in notes if isinstance(note, Range)), Range())
            return shapes.Number(annotation is int, bounds)
        if annotation is bool:
            return shapes.Flag()
        if annotation is datetime:
            return shapes.Moment()
        if isinstance(annotation, enum.EnumType):
            return shapes.Choice(annotation)
        return self.record(annotation)

    def record(self, cls: type) -> Record:
        if cls in self._records:
            return self._records[cls]
        if not attrs.has(cls):
            raise TypeError(f"{cls!r} has no JSON shape; use an attrs class or a plain JSON type")
        # Stored before it is filled in, so that a class may refer to itself.
        record = self._records[cls] = Record(cls, self._ignore_unknown)
        hints = get_type_hints(cls, include_extras=True)
        for field in attrs.fields(cls):
            notes = getattr(hints[field.name], "__metadata__", ())
            record.fields[self._spell(field.name)] = shapes.Field(
                attribute=field.name,
                argument=field.alias,
                shape=self.shape(hints[field.name]),
                required=field.default is attrs.NOTHING,
                omit_none=field.metadata.get("omit_none", False),
                description=next((note for note in notes if isinstance(note, str)), ""),
            )
        return record

    def _spell(self, name: str) -> str:
        name = name.removesuffix("_")
        if not self._camel_case:
            return name
        first, *rest = name.split("_")
        return first + "".join(word.capitalize() for word in rest)
