"""What patterns keep in the journal: attrs values as records, whole lists, and how a thread has ended."""

import json
from collections.abc import Collection, Sequence
from functools import partial
from typing import TypeVar

import attrs

from xmlpipeline.models.stored import deserialize
from xmlpipeline.patterns.kernel import Event, Journal, Record

T = TypeVar("T")

_PAGE_SIZE = 1000


def to_data(value: attrs.AttrsInstance) -> dict[str, str]:
    """A value as a record's data. `models.stored` says how its class may change.

    It is kept as text, because a client's JSON may hold integers that are too large for a record's own.
    """
    return {"json": json.dumps(value, default=partial(attrs.asdict, recurse=False), separators=(",", ":"))}


def from_record(record: Record, cls: type[T]) -> T:
    return deserialize(cls, json.loads(record.data["json"]))


async def all_events(
    journal: Journal, thread_id: str, kinds: Collection[str], after: int = 0, later_than: int = 0
) -> list[Event]:
    """A thread's events of these kinds, oldest first, from after a seq and a time."""
    events: list[Event] = []
    while page := await journal.thread_events(thread_id, *kinds, after=after, later_than=later_than):
        events += page
        after = page[-1].seq
    return events


async def all_records(
    journal: Journal, kind: str, parent: str | None, statuses: Sequence[str] = ()
) -> list[Record]:
    """The records of a kind, in the order in which they were first written."""
    records: list[Record] = []
    while True:
        page = await journal.records(
            kind, parent=parent, statuses=statuses, limit=_PAGE_SIZE, offset=len(records)
        )
        records += page
        if len(page) < _PAGE_SIZE:
            return records


@attrs.frozen
class ThreadEnd:
    """The end of a thread. It can come before the coordinator has marked its records as finished."""

    at: int
    killed: bool
    reason: str


def thread_end(record: Record) -> ThreadEnd | None:
    """How the record's thread ended, or None while it is active."""
    if record.thread_status in (None, "active"):
        return None
    at = record.thread_last_activity or 0
    if record.thread_status == "killed":
        return ThreadEnd(at, killed=True, reason="the thread was killed")
    return ThreadEnd(at, killed=False, reason=record.thread_error or "the thread ended before its work did")
