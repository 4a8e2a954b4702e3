"""Reads attrs values back from the JSON that the journal keeps of them.

A key that the class does not have is passed over, and a field that the JSON lacks takes its default. So a
stored class may gain a field that has a default, even while nodes of both versions share a journal.
"""

from collections.abc import Callable, Mapping
from functools import cache
from types import NoneType, UnionType
from typing import Any, TypeVar, cast, get_args, get_origin

import attrs

T = TypeVar("T")
_Builder = Callable[[Any], Any]


def rebuilt(cls: type[T], data: Mapping[str, Any]) -> T:
    """Undoes `attrs.asdict`, through optionals, lists, dicts and `tuple[X, ...]`. No type is checked."""
    return cast(T, _builder(cast(type, cls))(data))


@cache
def _builder(kind: Any) -> _Builder:
    origin = get_origin(kind)
    members = [_builder(member) for member in get_args(kind) if member not in (NoneType, ...)]
    if origin is UnionType and len(members) == 1:
        return lambda value: None if value is None else members[0](value)
    if origin in (list, tuple):
        return lambda items: origin(map(members[0], items))
    if origin is dict:
        return lambda items: {key: members[1](item) for key, item in items.items()}
    if not attrs.has(kind):
        return lambda value: value
    fields = {field.name: _builder(field.type) for field in attrs.fields(kind)}
    return lambda data: kind(**{name: build(data[name]) for name, build in fields.items() if name in data})
