"""The SQL of what an end user sees. It starts from their threads, so others' add nothing to its cost."""

from collections.abc import Collection, Iterable, Sequence
from heapq import merge
from itertools import islice
from operator import attrgetter
from typing import NamedTuple

from xmlpipeline.journal import reads
from xmlpipeline.journal.driver import Connection, chunks, marks, stream
from xmlpipeline.journal.rows import Event, Message, Thread
from xmlpipeline.settings.specs import CONSOLE

OWN_THREADS = "threads t WHERE t.subject = ? AND t.subject <> ''"
"""The second condition is the partial index's own, which the planner must see to use it."""

SHOWN_MESSAGES = f"""(
    (m.recipient = '{CONSOLE}' AND NOT EXISTS (SELECT 1 FROM deliveries kept WHERE kept.seq = m.seq))
    OR (m.sender = '{CONSOLE}' AND m.injected_by = ?))"""
"""`is_shown`, in SQL."""

THREAD_EVENTS = ("thread_created", "thread_updated")
"""These name the thread's user."""
EVENT_KINDS = (*THREAD_EVENTS, "thread_cancelled")
"""The journalled events, other than messages, of which a user is told."""


def is_shown(message: Message, user: str) -> bool:
    """Whether a message of this user's thread is a reply, or their own inject."""
    if message.recipient == CONSOLE:
        return message.progress.status == "done"  # A stopped model's text may be an inner agent's.
    return message.sender == CONSOLE and message.by == user


def user_of(thread: Thread, message: Message) -> str | None:
    """The end user whose work the message is: its thread's, or that of the thread which started it."""
    return thread.subject or (message.sender != CONSOLE and message.by) or None


class Position(NamedTuple):
    """The newest seq, and the user's threads that were active at it."""

    seq: int
    active: set[str]


def position(db: Connection, user: str) -> Position:
    # The || keeps the planner from going through everyone's active threads.
    active = db.execute(f"SELECT t.id FROM {OWN_THREADS} AND t.status || '' = 'active'", [user])
    return Position(reads.head(db), {thread_id for (thread_id,) in active})


def events_between(
    db: Connection, user: str, after: int, last: int, limit: int
) -> list[Message | Event] | None:
    """The user's next messages and `EVENT_KINDS`; None if some may be gone, or `after` is not yet."""
    [(horizon,)] = db.execute("SELECT horizon FROM head")
    if not horizon <= after <= last:
        return None

    def next_seqs(table: str, condition: str, *values: str) -> list[int]:
        # The + 0 keeps the planner from going through everyone's rows in the order of their seq.
        sql = f"""SELECT m.seq FROM {table} m WHERE m.thread_id IN (SELECT t.id FROM {OWN_THREADS})
            AND m.seq + 0 > ? AND m.seq + 0 <= ? AND {condition} ORDER BY m.seq + 0 LIMIT ?"""
        return [seq for (seq,) in db.execute(sql, [user, after, last, *values, limit])]

    def rows(select: str, seqs: list[int]) -> Iterable[Sequence[object]]:
        for chunk in chunks(seqs):
            yield from stream(db, f"{select} WHERE m.seq IN {marks(len(chunk))} ORDER BY m.seq", chunk)

    message_seqs = next_seqs("messages", SHOWN_MESSAGES, user)
    event_seqs = next_seqs("events", f"m.kind IN {marks(len(EVENT_KINDS))}", *EVENT_KINDS)
    select = f"{reads.message_columns(xml=False)} FROM {reads.WITH_PROGRESS}"
    messages = map(reads.to_message, rows(select, message_seqs))
    others = map(reads.to_event, rows(f"{reads.EVENTS} m", event_seqs))
    both: Iterable[Message | Event] = merge(messages, others, key=attrgetter("seq"))
    return reads.within_page(islice(both, limit), reads.STREAM_PAGE_BYTES)


def injects_of(db: Connection, thread_id: str, message_ids: Collection[str]) -> list[str]:
    """The injects that these messages of a thread stem from, oldest first."""
    rows = stream(db, "SELECT id, inject_id FROM messages WHERE thread_id = ? ORDER BY seq + 0", [thread_id])
    return list(dict.fromkeys(inject_id for id_, inject_id in rows if id_ in message_ids))


class Summary(NamedTuple):
    """A thread, counted by the messages that its user sees."""

    message_count: int
    last_activity: int
    participants: list[str]


def summary(db: Connection, thread_id: str, user: str) -> Summary:
    sql = f"""SELECT m.from_agent, m.to_agent, COUNT(*), MAX(m.at) FROM messages m
        WHERE m.thread_id = ? AND {SHOWN_MESSAGES}
        GROUP BY m.from_agent, m.to_agent ORDER BY MIN(m.seq + 0)"""
    rows = list(db.execute(sql, [thread_id, user]))
    participants = dict.fromkeys(agent for row in rows for agent in row[:2])
    return Summary(sum(row[2] for row in rows), max((row[3] for row in rows), default=0), [*participants])
