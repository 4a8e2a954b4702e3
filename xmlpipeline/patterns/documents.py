"""Attrs values as the data of records, and the checks that keep a request's values within bounds."""

import json
from collections.abc import Callable, Collection, Sized
from types import NoneType, UnionType
from typing import Any, TypeVar, cast, get_args, get_origin

import attrs

from xmlpipeline.journal import Event, Journal, Record

T = TypeVar("T")
Validator = Callable[[Any, Any, Any], None]


def packed(value: attrs.AttrsInstance) -> dict[str, str]:
    """As text, because a client's JSON may hold integers that are too large for a record's own."""
    return {"json": json.dumps(attrs.asdict(value), separators=(",", ":"))}


def unpacked(record: Record, cls: type[T]) -> T:
    return cast(T, _rebuilt(json.loads(record.data["json"]), cls))


def _rebuilt(value: Any, kind: Any) -> Any:
    """Undoes `asdict` for attrs classes, and optionals and tuples of them. The rest is JSON as it stands."""
    if value is None:
        return None
    if get_origin(kind) is UnionType:
        return _rebuilt(value, next(member for member in get_args(kind) if member is not NoneType))
    if get_origin(kind) is tuple:
        return tuple(_rebuilt(item, get_args(kind)[0]) for item in value)
    if not attrs.has(kind):
        return value
    return kind(**{f.name: _rebuilt(value[f.name], f.type) for f in attrs.fields(kind) if f.name in value})


async def all_events(journal: Journal, thread_id: str, kinds: Collection[str], after: int = 0) -> list[Event]:
    events: list[Event] = []
    while page := await journal.thread_events(thread_id, *kinds, after=after):
        events += page
        after = page[-1].seq
    return events


def between(least: float, most: float) -> Validator:
    def check(_instance: object, field: Any, value: float | None) -> None:
        if value is not None and not least <= value <= most:
            raise ValueError(f"{field.name} must be from {least} to {most}")

    return check


def sized(least: int, most: int) -> Validator:
    def check(_instance: object, field: Any, value: Sized | None) -> None:
        if value is not None and not least <= len(value) <= most:
            unit = "characters" if isinstance(value, str) else "items"
            raise ValueError(f"{field.name} must have {least} to {most} {unit}")

    return check


def identifier(longest: int) -> Validator:
    """Text that can be a record's key and one segment of a URL's path."""

    def check(_instance: object, field: Any, value: str | None) -> None:
        if value is None:
            return
        if not 0 < len(value) <= longest or not value.isprintable() or "/" in value or value in (".", ".."):
            raise ValueError(f"{field.name} must be 1 to {longest} printable characters, with no slash")

    return check
