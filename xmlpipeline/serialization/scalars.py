"""The standard library's types that hold no other values, each as simpler parts and back."""

import ipaddress
import re
from base64 import b64decode, b64encode
from collections.abc import Callable
from datetime import date, datetime, time, timedelta, timezone
from decimal import Decimal
from fractions import Fraction
from pathlib import Path, PurePosixPath, PureWindowsPath
from typing import Any
from uuid import UUID
from zoneinfo import ZoneInfo

SURROGATE_PAIR = re.compile("(?<=[\ud800-\udbff])(?=[\udc00-\udfff])")
"""The place between two lone surrogates that a JSON reader would join into one character."""


def _clock_parts(value: datetime | time) -> list[Any]:
    zone, offset = value.tzinfo, value.utcoffset()
    if not isinstance(zone, timezone) and not (isinstance(zone, ZoneInfo) and zone.key):
        zone = None if offset is None else timezone(offset)  # Another library's zone.
    return [value.replace(tzinfo=None).isoformat(), zone, value.fold]


def _clock(cls: Any) -> Callable[..., Any]:
    return lambda text, zone, fold: cls.fromisoformat(text).replace(tzinfo=zone, fold=fold)


_SPELLED = (
    *(Decimal, UUID, PurePosixPath, PureWindowsPath, type(Path())),
    *(getattr(ipaddress, f"IPv{n}{kind}") for n in "46" for kind in ("Address", "Network", "Interface")),
)

SCALARS: dict[type, tuple[Callable[[Any], Any], Callable[..., Any]]] = {
    **{cls: (lambda v: [str(v)], cls) for cls in _SPELLED},
    str: (SURROGATE_PAIR.split, lambda *parts: "".join(parts)),
    int: (lambda v: [hex(v)], lambda text: int(text, 16)),
    float: (lambda v: [repr(v)], float),
    complex: (lambda v: [v.real, v.imag], complex),
    Fraction: (lambda v: [v.numerator, v.denominator], Fraction),
    bytes: (lambda v: [b64encode(v).decode()], b64decode),
    bytearray: (lambda v: [b64encode(v).decode()], lambda text: bytearray(b64decode(text))),
    memoryview: (lambda v: [bytes(v)], memoryview),
    date: (lambda v: [v.isoformat()], date.fromisoformat),
    time: (_clock_parts, _clock(time)),
    datetime: (_clock_parts, _clock(datetime)),
    timedelta: (lambda v: [v.days, v.seconds, v.microseconds], timedelta),
    timezone: (lambda v: v.__getinitargs__(), lambda *a: timezone(*a)),
    ZoneInfo: (lambda v: [v.key], ZoneInfo),
}
"""For each type, what takes a value apart and what builds it from the parts. Its name is its tag."""
