"""Reads attrs values back from the JSON that the journal keeps of them.

A key that the class does not have is passed over, and a field that the JSON lacks takes its default. So a
stored class may gain a field that has a default, even while nodes of both versions share a journal.
"""

from collections.abc import Callable, Mapping
from functools import cache
from typing import Any, TypeVar, cast

from xmlpipeline.introspection import TypeInfo, fields_of

T = TypeVar("T")
_Builder = Callable[[Any], Any]


def deserialize(cls: type[T], data: Mapping[str, Any]) -> T:
    """Undoes `attrs.asdict`, through optionals, sequences and mappings. No type is checked."""
    return cast(T, _struct_builder(cast(type, cls))(data))


@cache
def _struct_builder(cls: type) -> _Builder:
    fields = {field.name: _builder(field.resolve()) for field in fields_of(cls)}
    return lambda data: cls(**{name: build(data[name]) for name, build in fields.items() if name in data})


def _builder(info: TypeInfo) -> _Builder:
    match info.kind, [_builder(each) for each in info.args]:
        case "struct", _:
            return _struct_builder(info.cls)
        case "union", [build]:
            return lambda value: None if value is None else build(value)
        case "sequence", [build, *_]:
            return lambda items: info.cls(map(build, items))
        case "mapping", [_, build]:
            return lambda items: {key: build(item) for key, item in items.items()}
    return lambda value: value
