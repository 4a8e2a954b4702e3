"""The SQL of a thread read as a chat: what came from outside, what went back, and how one turn stands."""

from collections.abc import Container, Sequence
from itertools import takewhile
from typing import Literal

import attrs

from xmlpipeline.journal import reads
from xmlpipeline.journal.driver import Connection, Row, one, stream
from xmlpipeline.journal.reads import INJECT_ID, WITH_PROGRESS
from xmlpipeline.journal.rows import Message, agent_of
from xmlpipeline.journal.users import SHOWN_MESSAGES
from xmlpipeline.journal.waiting import CANCELLED
from xmlpipeline.settings.specs import CONSOLE

MAX_HISTORY = 1000
MAX_REPLIES_SINCE = 10

_REPLY = f"(m.recipient = '{CONSOLE}' AND d.status IS NULL)"
_INJECT = f"(m.sender = '{CONSOLE}' AND COALESCE(d.status, '') <> 'scheduled')"
_SELECT = f"{reads.message_columns(xml=False)} FROM {WITH_PROGRESS} WHERE m.thread_id = ?"


@attrs.frozen
class Turn:
    """How the work that one inject has caused stands. Delayed messages are no part of it."""

    status: Literal["working", "held", "done", "failed", "cancelled"]
    error: str | None = None

    @property
    def ended(self) -> bool:
        return self.status not in ("working", "held")


def history(db: Connection, thread_id: str, user: str | None) -> list[Message]:
    """The latest injects and replies, oldest first. With `user`, those that this end user may see."""
    own, values = _seen_by(user)
    sql = f"{_SELECT} AND ({_REPLY} OR {_INJECT}) {own} ORDER BY m.seq DESC LIMIT {MAX_HISTORY}"
    return reads.within_page(map(reads.to_message, stream(db, sql, [thread_id, *values])))[::-1]


def inject(db: Connection, thread_id: str, user: str | None, message_id: str) -> Message | None:
    """The inject with this id, if it is part of the chat."""
    own, values = _seen_by(user)
    row = one(db, f"{_SELECT} AND m.id = ? AND {_INJECT} {own}", [thread_id, message_id, *values])
    return None if row is None else reads.to_message(row)


def replies_since(db: Connection, thread_id: str, agents: Container[str], before: int) -> list[Message]:
    """Others' latest replies, after the last from one of `agents` and before a seq. Oldest first."""
    sql = f"{_SELECT} AND m.seq < ? AND {_REPLY} ORDER BY m.seq DESC LIMIT {MAX_REPLIES_SINCE}"
    replies = [reads.to_message(row) for row in db.execute(sql, [thread_id, before])]
    return list(takewhile(lambda reply: agent_of(reply.sender) not in agents, replies))[::-1]


def _seen_by(user: str | None) -> tuple[str, list[str]]:
    return ("", []) if user is None else (f"AND {SHOWN_MESSAGES}", [user])


def turn(db: Connection, thread_id: str, inject_id: str, first_seq: int) -> Turn:
    """A failure counts unless other work replied afterwards: then it was work on the side."""
    if (thread := reads.thread(db, thread_id)) is None:
        return Turn("cancelled")
    caused = f"{WITH_PROGRESS} WHERE m.thread_id = ? AND m.seq >= ? AND {INJECT_ID} = ?"
    values = [thread_id, first_seq, inject_id]
    sql = f"SELECT DISTINCT d.status FROM {caused} AND d.status IN ('queued', 'held')"
    if unfinished := {status for (status,) in db.execute(sql, values)}:
        return Turn("held" if "held" in unfinished else "working")
    sql = f"""SELECT m.id, m.recipient, d.status, d.error FROM {caused}
        AND d.status IN ('failed', 'dismissed', 'denied', 'dropped') AND m.recipient <> '{CONSOLE}'
        AND m.ask_step = '' AND d.due_at = 0 ORDER BY m.seq DESC"""
    failures = list(db.execute(sql, values))
    sql = f"SELECT m.id, m.parent_id, {_REPLY} FROM {caused} ORDER BY m.seq"
    messages = list(db.execute(sql, values)) if failures else []
    failure = next((each for each in failures if not _answered_after(each[0], messages)), None)
    if failure is None:
        return Turn("done")
    _, recipient, status, error = failure
    if status == "dropped" and (error == CANCELLED or thread.outcome == "killed"):
        return Turn("cancelled")
    return Turn("failed", f"{recipient}: {error or thread.error or status}")


def _answered_after(failed_id: str, messages: Sequence[Row]) -> bool:
    """Whether a later reply came of other work. One that the failed work sent on its way is no answer."""
    its_work: set[str] = set()
    for message_id, parent_id, is_reply in messages:
        if message_id == failed_id or parent_id in its_work:
            its_work.add(message_id)
        elif its_work and is_reply:
            return True
    return False
