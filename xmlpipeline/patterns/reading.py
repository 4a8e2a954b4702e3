"""What every pattern reads of the journal: lists to their end, and how a record's thread has ended."""

from collections.abc import Collection, Sequence

import attrs

from xmlpipeline.journal import Event, Journal, Record

_PAGE = 1000


async def all_events(
    journal: Journal, thread_id: str, kinds: Collection[str], after: int = 0, later_than: int = 0
) -> list[Event]:
    """Oldest first, from after a seq and a time."""
    events: list[Event] = []
    while page := await journal.thread_events(thread_id, *kinds, after=after, later_than=later_than):
        events += page
        after = page[-1].seq
    return events


async def all_records(
    journal: Journal, kind: str, parent: str | None, statuses: Sequence[str] = ()
) -> list[Record]:
    """In the order in which they were first written."""
    records: list[Record] = []
    while True:
        page = await journal.records(kind, parent=parent, statuses=statuses, limit=_PAGE, offset=len(records))
        records += page
        if len(page) < _PAGE:
            return records


@attrs.frozen
class Ending:
    """A thread can end before its coordinator has said so. Its records then still claim that work goes on."""

    at: int
    killed: bool
    reason: str


def ending_of(record: Record) -> Ending | None:
    """None while the record's thread is active."""
    if record.thread_status in (None, "active"):
        return None
    killed = record.thread_status == "killed"
    reason = (
        "the thread was killed" if killed else record.thread_error or "the thread ended before its work did"
    )
    return Ending(record.thread_last_activity or 0, killed, reason)
