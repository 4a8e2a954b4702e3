"""The SQL of waiting: what threads wait on, and what has come of an inject for which a caller waits."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Literal

import attrs

from xmlpipeline.journal import memos, reads
from xmlpipeline.journal.driver import Connection, among, one, stream
from xmlpipeline.journal.reads import INJECT_ID, WITH_PROGRESS
from xmlpipeline.journal.rows import Message, Thread
from xmlpipeline.settings.specs import CONSOLE

WaitingOn = Literal["approval", "signal", "timer"]

CANCELLED = "cancelled"
"""The error of a message that a cancel has dropped, and of an inject that it has left with no reply."""

_STATUSES: dict[str, WaitingOn] = {"held": "approval", "scheduled": "timer"}

# The statuses are the partial index's own condition, which SQLite must see to use it.
_HELD_BACK = """SELECT DISTINCT thread_id, status FROM deliveries
WHERE thread_id IN {keys} AND status IN ('held', 'scheduled')"""

_WAITS = f"""SELECT thread_id, key, value FROM memos
WHERE thread_id IN {{keys}} AND (substr(key, 1, 5) = 'wait:' OR substr(key, 1, 6) = 'sleep:')
AND {reads.OF_UNFINISHED_STEP}"""

_CAUSED = f"{WITH_PROGRESS} WHERE m.thread_id = ? AND m.seq >= ? AND {INJECT_ID} = ?"

# One statement, so that a message cannot be missed on its way from one table to the other.
_BUSY = f"""SELECT 1 WHERE EXISTS (SELECT 1 FROM arrivals WHERE thread_id = ?)
OR EXISTS (SELECT 1 FROM {WITH_PROGRESS} WHERE m.thread_id = ? AND d.status IN ('queued', 'held'))"""


@attrs.frozen
class InjectOutcome:
    """How a thread stands after an inject."""

    thread: Thread
    replies: Sequence[Message]
    error: str | None
    no_reply: bool = False
    """All the work that the inject caused has ended, with neither a reply nor a failure."""


def waiting_on(db: Connection, thread_ids: Sequence[str]) -> dict[str, list[WaitingOn]]:
    """A thread that waits on none of these is left out."""
    found: defaultdict[str, set[WaitingOn]] = defaultdict(set)
    for thread_id, status in among(db, _HELD_BACK, thread_ids):
        found[thread_id].add(_STATUSES[status])
    for thread_id, key, value in among(db, _WAITS, thread_ids):
        if isinstance(state := memos.decode(key, value).state, memos.Open):
            found[thread_id].add("signal" if state.awaits else "timer")
    return {thread_id: sorted(reasons) for thread_id, reasons in found.items()}


def busy(db: Connection, thread_ids: Sequence[str]) -> set[str]:
    """Those of the threads that have a message held, queued, being handled or on its way to their node."""
    return {thread_id for thread_id in thread_ids if one(db, _BUSY, [thread_id, thread_id])}


def was_cancelled(db: Connection, thread_id: str, inject_id: str, first_seq: int) -> bool:
    """Whether a cancel has dropped any of one inject's work."""
    sql = f"SELECT 1 FROM {_CAUSED} AND d.status = 'dropped' AND d.error = '{CANCELLED}' LIMIT 1"
    return bool(one(db, sql, [thread_id, first_seq, inject_id]))


def outcome_of(db: Connection, thread_id: str, inject_id: str, first_seq: int) -> InjectOutcome | None:
    """The replies that one inject has caused; with none, why its work has failed, if it has."""
    if (thread := reads.thread(db, thread_id)) is None:
        return None
    values = [thread_id, first_seq, inject_id]
    sql = f"""{reads.message_columns(xml=False)} FROM {_CAUSED}
        AND m.recipient = '{CONSOLE}' AND d.status IS NULL ORDER BY m.seq"""
    if replies := reads.within_page(map(reads.to_message, stream(db, sql, values))):
        return InjectOutcome(thread, replies, None)
    if was_cancelled(db, thread_id, inject_id, first_seq):
        return InjectOutcome(thread, [], CANCELLED)
    if one(db, f"SELECT 1 FROM {_CAUSED} AND d.status IN ('queued', 'held', 'scheduled') LIMIT 1", values):
        return InjectOutcome(thread, [], None)
    sql = f"""SELECT m.recipient, d.error FROM {_CAUSED}
        AND d.status IN ('failed', 'denied') AND m.ask_step = '' ORDER BY m.seq LIMIT 1"""
    if failure := one(db, sql, values):
        return InjectOutcome(thread, [], f"{failure[0]}: {failure[1]}")
    # An inject that is still on its way to its thread's node has no message yet.
    arrived = one(db, f"SELECT 1 FROM {_CAUSED} LIMIT 1", values) is not None
    return InjectOutcome(thread, [], None, no_reply=arrived and thread.status != "killed")
