"""How far each schedule has got. Its record names no thread, so it outlasts retention and erasure."""

from contextlib import AbstractAsyncContextManager

import attrs

from xmlpipeline.patterns.coordination import shielded_lock
from xmlpipeline.patterns.kernel import (
    Effects,
    Injection,
    Journal,
    Receipt,
    Record,
    StreamPump,
    new_id,
    to_iso,
)
from xmlpipeline.patterns.records import all_records, from_record, to_data
from xmlpipeline.patterns.schedules.config import ScheduleSpec

_KIND = "schedule"


@attrs.frozen(kw_only=True)
class Cursor:
    name: str
    timing: str
    """The timing that it counts by, as text; empty once the schedule has left the file."""
    position: int
    """Every due time up to this moment has been run or skipped."""
    paused: bool = False
    last_thread_id: str | None = None
    last_at: int | None = None

    @property
    def effects(self) -> Effects:
        """What saves it."""
        return Effects([Record(_KIND, self.name, to_data(self))])


def lock_cursor(journal: Journal, name: str) -> AbstractAsyncContextManager[None]:
    """The lock to hold from reading a cursor until its change is committed."""
    return shielded_lock(journal, f"{_KIND}:{name}")


async def stored_cursor(journal: Journal, name: str) -> Cursor | None:
    record = await journal.record(_KIND, name)
    return from_record(record, Cursor) if record else None


async def stored_cursors(journal: Journal) -> list[Cursor]:
    return [from_record(record, Cursor) for record in await all_records(journal, _KIND, None)]


async def read_cursor(journal: Journal, schedule: ScheduleSpec) -> Cursor:
    """The stored cursor, or one that begins now."""
    stored = await stored_cursor(journal, schedule.name)
    return stored or Cursor(name=schedule.name, timing=str(schedule.timing), position=journal.now())


async def is_running(journal: Journal, cursor: Cursor) -> bool:
    """Whether the schedule's last thread is still active."""
    thread = await journal.thread(cursor.last_thread_id) if cursor.last_thread_id else None
    return thread is not None and thread.status == "active"


async def start_thread(
    pump: StreamPump, schedule: ScheduleSpec, cursor: Cursor, due: int, by: str | None = None
) -> Receipt:
    """Inject the schedule's message, and save the cursor in the same commit."""
    thread_id, tags = new_id(), {"schedule": schedule.name, "due": to_iso(due)}
    by = by or f"/schedules/{schedule.name}"
    injection = Injection(schedule.to, schedule.payload, new_thread_id=thread_id, tags=tags, by=by)
    saved = attrs.evolve(cursor, last_thread_id=thread_id, last_at=due)
    return await pump.inject(injection, effects=saved.effects)
