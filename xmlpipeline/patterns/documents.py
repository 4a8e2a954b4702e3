"""Attrs values as the data of records. `models.stored` says how a stored class may change."""

import json
from functools import partial
from typing import TypeVar

import attrs

from xmlpipeline.journal import Record
from xmlpipeline.models.stored import rebuilt

T = TypeVar("T")


def packed(value: attrs.AttrsInstance) -> dict[str, str]:
    """As text, because a client's JSON may hold integers that are too large for a record's own."""
    return {"json": json.dumps(value, default=partial(attrs.asdict, recurse=False), separators=(",", ":"))}


def unpacked(record: Record, cls: type[T]) -> T:
    return rebuilt(cls, json.loads(record.data["json"]))
