"""The SQL that reads single things, and how rows become values."""

import json
from collections.abc import Iterable, Iterator, Sequence
from heapq import merge
from operator import attrgetter
from typing import TypeVar

import orjson

from xmlpipeline.journal import memos
from xmlpipeline.journal.driver import Connection, Remote, Row, among, marks, number, one, stream
from xmlpipeline.journal.rows import (
    APPROVED,
    DONE,
    EXEMPT,
    NO_TAGS,
    Event,
    Message,
    Progress,
    Record,
    StoredThread,
    Thread,
    Usage,
)
from xmlpipeline.settings.specs import CONSOLE

Sized = TypeVar("Sized", bound=Message | Event)

HOLE = "(erased)"
"""The kind of event that stands in for one of an erased thread. No watcher is given it."""

PAGE_BYTES = 64 * 1024 * 1024
"""A page ends early once its payloads add up to this."""
STREAM_PAGE_BYTES = 1024 * 1024
"""The same for a page of a stream, which is held for as long as its client takes to read it."""

THREAD_COLUMNS = """
SELECT t.id, t.status, t.outcome, t.error, t.participants, t.message_count, t.messages_spent,
    t.tokens_spent, t.nanodollars_spent, t.owner, t.seq, t.created_at, t.last_activity, t.pinned_to,
    t.key, t.subject, t.tags"""


def of_first_message(column: str, thread_id: str) -> str:
    """SQL for a column of a thread's first message."""
    # Ordered by both columns of its index, so that PostgreSQL does not go through all messages by seq.
    return f"(SELECT {column} FROM messages WHERE thread_id >= {thread_id} ORDER BY thread_id, seq LIMIT 1)"


INJECT_ID = f"COALESCE(m.inject_id, {of_first_message('id', 'm.thread_id')})"

_MESSAGE_COLUMNS = """
SELECT m.id, m.thread_id, m.parent_id, m.sender, m.recipient, m.payload_type, m.view, {xml},
    NULLIF(m.ask_step, ''), NULLIF(m.ask_key, ''), m.seq, m.at, {inject_id}, m.injected_by,
    d.status, d.attempt, d.failures, d.strikes, d.approved, d.error, d.handled, d.queued_after, d.due_at"""

EVENTS = "SELECT kind, thread_id, agents, fields, seq, at FROM events"

_NOTABLE_KINDS = ("approval_decided", "replay_diverged")

# Backwards along the thread's index, which the range makes PostgreSQL choose.
_LAST_EVENT_UNTIL = """SELECT seq FROM events WHERE thread_id >= ? AND thread_id <= ? AND at <= ?
ORDER BY thread_id DESC, seq DESC LIMIT 1"""

_RECORDS = """
SELECT r.kind, r.id, r.data, r.parent, r.status, r.thread_id, r.created_at, r.updated_at,
    t.status, t.error, t.last_activity FROM records r LEFT JOIN threads t ON t.id = r.thread_id"""

WITH_PROGRESS = "messages m LEFT JOIN deliveries d ON d.seq = m.seq"
# CROSS JOIN makes SQLite start from the small table.
NOT_DONE = "deliveries d CROSS JOIN messages m WHERE m.seq = d.seq"

PENDING = ("scheduled", "queued", "held")
"""The statuses of the messages that keep a thread active."""

OF_UNFINISHED_STEP = f"""NOT EXISTS (SELECT 1 FROM {NOT_DONE}
    AND d.thread_id = memos.thread_id AND d.status = 'failed' AND m.id = memos.step_id)"""
"""A condition on `memos`, which has those of dead letters too."""

_COUNT_DELIVERIES = "SELECT COUNT(*) FROM (SELECT 1 FROM deliveries LIMIT ?) AS few"
_SHORT_THREAD = 50

_SIZES = """SELECT seq, octet_length(view) FROM messages WHERE seq > ? AND seq <= ?
UNION ALL SELECT seq, octet_length(fields) FROM events WHERE seq > ? AND seq <= ? ORDER BY seq"""


def message_columns(xml: bool) -> str:
    texts = "m.xml, NULLIF(m.shown_xml, '')" if xml else "'', NULL"
    return _MESSAGE_COLUMNS.format(xml=texts, inject_id=INJECT_ID)


def to_thread(row: Row) -> Thread:
    tags = orjson.loads(row[-1]) if row[-1] else NO_TAGS
    return Thread(*row[:4], row[4].split("/"), *row[5:-1], tags)  # type: ignore[call-arg]


def to_message(row: Row) -> Message:
    status, attempt, failures, crashes, approved, error, handled, queued_after, due_at = row[15:]
    progress = DONE
    if status:
        progress = Progress(
            status, attempt, failures, crashes, bool(approved & APPROVED), error, bool(handled), queued_after,
            due_at, bool(approved & EXEMPT),
        )  # fmt: skip
    return Message(*row[:9], progress, *row[9:15])  # type: ignore[call-arg]


def to_event(row: Row) -> Event:
    kind, thread_id, agents, fields, seq, at = row
    return Event(
        kind, thread_id, agents.split("/") if agents else (), orjson.loads(fields), seq, at, len(fields)
    )


def _to_record(row: Row) -> Record:
    return Record(row[0], row[1], orjson.loads(row[2]), *row[3:])


def within_page(items: Iterable[Sized], max_bytes: int | None = None) -> list[Sized]:
    page, size, max_bytes = [], 0, max_bytes or PAGE_BYTES
    for item in items:
        page.append(item)
        size += item.size
        if size >= max_bytes:
            break
    return page


def head(db: Connection) -> int:
    return number(db, "SELECT seq FROM head")


def thread(db: Connection, thread_id: str) -> Thread | None:
    row = one(db, f"{THREAD_COLUMNS} FROM threads t WHERE t.id = ?", [thread_id])
    return to_thread(row) if row else None


def active_thread_ids(db: Connection) -> list[str]:
    sql = "SELECT id FROM threads WHERE status = 'active' AND status <> 'completed' ORDER BY seq"
    return [row[0] for row in db.execute(sql)]


def stored_threads(db: Connection, ids: Sequence[str], statuses: Sequence[str]) -> list[StoredThread]:
    """The threads that exist among `ids`, oldest first, each with its messages of the given statuses."""
    rows = among(db, THREAD_COLUMNS + " FROM threads t WHERE t.id IN {keys}", ids)
    threads = sorted(map(to_thread, rows), key=attrgetter("seq"))
    found = {thread.id: StoredThread(thread) for thread in threads}
    for row in _messages_having(db, threads, statuses):
        found[row[1]].messages.append(to_message(row))
    sql = "SELECT thread_id, step_id, key, value FROM memos WHERE thread_id IN {keys} ORDER BY key"
    for thread_id, step_id, key, value in among(db, sql, ids):
        found[thread_id].memos.setdefault(step_id, {})[key] = memos.decode(key, value)
    sql = "SELECT thread_id, actor, value FROM states WHERE thread_id IN {keys}"
    for thread_id, actor, value in among(db, sql, ids):
        found[thread_id].states[actor] = value
    sql = "SELECT thread_id, name, value FROM signals WHERE thread_id IN {keys}"
    for thread_id, name, value in among(db, sql, ids):
        found[thread_id].signals[name] = json.loads(value)
    return list(found.values())


def _messages_having(db: Connection, threads: Sequence[Thread], statuses: Sequence[str]) -> Iterable[Row]:
    """Oldest first. The search starts from the deliveries, unless the threads' messages are fewer."""
    if set(statuses) <= set(PENDING):
        threads = [thread for thread in threads if thread.status == "active"]
    wanted = ", ".join(f"'{status}'" for status in statuses)
    # A newly queued delivery does not name its thread, so that a commit has no index to keep for it.
    source = f"{WITH_PROGRESS} WHERE m.thread_id IN {{keys}} AND COALESCE(d.status, '') IN ({wanted})"
    messages = sum(thread.message_count for thread in threads)
    if list(statuses) == ["failed"]:
        source = f"{NOT_DONE} AND d.thread_id IN {{keys}} AND d.status = 'failed'"
    elif messages > _SHORT_THREAD * len(threads) and number(db, _COUNT_DELIVERIES, [messages]) < messages:
        source = f"{NOT_DONE} AND m.thread_id || '' IN {{keys}} AND d.status IN ({wanted})"
    sql = f"{message_columns(xml=True)} FROM {source} ORDER BY m.seq + 0"
    return among(db, sql, [thread.id for thread in threads])


def replies(db: Connection, thread_id: str, after: int, recipient: str, xml: bool) -> list[Message]:
    sql = f"""{message_columns(xml)} FROM {WITH_PROGRESS}
        WHERE m.thread_id = ? AND m.seq > ? AND m.recipient = ? AND d.status IS NULL ORDER BY m.seq"""
    return within_page(map(to_message, stream(db, sql, [thread_id, after, recipient])))


def asks_of(db: Connection, step: Message) -> list[Message]:
    """The messages that the step of this one has sent with `ask`."""
    sql = f"""{message_columns(xml=True)} FROM {WITH_PROGRESS}
        WHERE m.thread_id = ? AND m.seq > ? AND m.parent_id = ? AND m.ask_step = ? ORDER BY m.seq"""
    return list(map(to_message, stream(db, sql, [step.thread_id, step.seq, step.id, step.id])))


def caused_by(db: Connection, thread_id: str, sender: str, recipient: str) -> set[str]:
    """The ids of a thread's messages between these two, and of all that they led to. No payload is read."""
    sql = "SELECT id, parent_id, sender, recipient FROM messages WHERE thread_id = ? ORDER BY seq"
    caused: set[str] = set()
    for message_id, parent_id, *route in db.execute(sql, [thread_id]):
        if route == [sender, recipient] or parent_id in caused:
            caused.add(message_id)
    return caused


def has_message(db: Connection, thread_id: str, message_id: str) -> bool:
    return (
        one(db, "SELECT 1 FROM messages WHERE thread_id = ? AND id = ?", [thread_id, message_id]) is not None
    )


def payload_of(db: Connection, thread_id: str, after: int, message_id: str) -> tuple[str, str] | None:
    """The XML and the view of a message whose seq is above `after`."""
    sql = "SELECT xml, view FROM messages WHERE thread_id = ? AND seq > ? AND id = ?"
    return next(((xml, view) for xml, view in db.execute(sql, [thread_id, after, message_id])), None)


def events_after(
    db: Connection, seq: int, limit: int, max_bytes: int | None = None
) -> list[Message | Event] | None:
    """The next journalled events; None if some of them are gone, or `seq` is not of this journal."""
    [(newest, horizon)] = db.execute("SELECT seq, horizon FROM head")
    if not horizon <= seq <= newest:
        return None
    if max_bytes is not None and isinstance(db, Remote):
        limit = _count_that_fits(db, seq, limit, max_bytes)
    sql = f"{message_columns(xml=False)} FROM {WITH_PROGRESS} WHERE m.seq > ? AND m.seq <= ? ORDER BY m.seq"
    messages = map(to_message, stream(db, sql, [seq, seq + limit]))
    others = map(
        to_event, stream(db, f"{EVENTS} WHERE seq > ? AND seq <= ? ORDER BY seq", [seq, seq + limit])
    )
    both: Iterable[Message | Event] = merge(messages, others, key=attrgetter("seq"))
    return within_page(_without_holes(both, seq, min(seq + limit, newest)), max_bytes)


def _count_that_fits(db: Connection, after: int, limit: int, max_bytes: int) -> int:
    """PostgreSQL sends many rows at a time, and can tell their sizes without reading them."""
    for seq, size in db.execute(_SIZES, [after, after + limit] * 2):
        if (max_bytes := max_bytes - size) <= 0:
            return int(seq) - after
    return limit


def _without_holes(events: Iterable[Message | Event], after: int, last: int) -> Iterator[Message | Event]:
    """One for each seq up to `last`. Above the horizon, a seq that has none was an erased thread's."""
    for event in events:
        yield from (Event(HOLE, None, (), {}, seq) for seq in range(after + 1, event.seq))
        yield event
        after = event.seq
    yield from (Event(HOLE, None, (), {}, seq) for seq in range(after + 1, last + 1))


def awaited_between(
    db: Connection, after: int, last: int, kinds: Sequence[str]
) -> tuple[list[Event], list[str]]:
    """In this stretch, the events of these kinds, and the injects that have had a reply."""
    sql = f"{EVENTS} WHERE seq > ? AND seq <= ? AND kind IN {marks(len(kinds))}"
    events = list(map(to_event, db.execute(sql, [after, last, *kinds])))
    sql = f"SELECT {INJECT_ID} FROM messages m WHERE m.to_agent = ? AND m.seq > ? AND m.seq <= ?"
    return events, [inject_id for (inject_id,) in db.execute(sql, [CONSOLE, after, last])]


def thread_events(
    db: Connection,
    thread_id: str,
    kinds: Sequence[str],
    after: int,
    later_than: int,
    limit: int,
    max_bytes: int | None,
) -> list[Event]:
    if later_than and not after:
        after = number(db, _LAST_EVENT_UNTIL, [thread_id, thread_id, later_than])
    of_kind = f"AND kind IN {marks(len(kinds))}" if kinds else ""
    if kinds and set(kinds) <= set(_NOTABLE_KINDS):
        of_kind += f" AND kind IN {_NOTABLE_KINDS}"  # The partial index's own condition.
    sql = f"{EVENTS} WHERE thread_id = ? AND seq > ? AND at > ? {of_kind} ORDER BY seq LIMIT ?"
    return within_page(
        map(to_event, stream(db, sql, [thread_id, after, later_than, *kinds, limit])), max_bytes
    )


def record(db: Connection, kind: str, record_id: str) -> Record | None:
    row = one(db, f"{_RECORDS} WHERE r.kind = ? AND r.id = ?", [kind, record_id])
    return _to_record(row) if row else None


def thread_record(db: Connection, thread_id: str, kind: str) -> Record | None:
    # The || keeps SQLite from reading every record of the kind along its index.
    row = one(db, f"{_RECORDS} WHERE r.thread_id = ? AND r.kind || '' = ?", [thread_id, kind])
    return _to_record(row) if row else None


def records(
    db: Connection,
    kind: str,
    parent: str | None,
    statuses: Sequence[str],
    newest_first: bool,
    limit: int,
    offset: int,
    max_bytes: int | None,
) -> list[Record]:
    where, values = "r.kind = ?", [kind]
    if parent is not None:
        where += " AND r.parent = ?"
        values.append(parent)
    if statuses:
        where += f" AND r.status IN {marks(len(statuses))}"
        values += statuses
    sql = f"{_RECORDS} WHERE {where} ORDER BY r.created_at {'DESC' if newest_first else ''} LIMIT ? OFFSET ?"
    if max_bytes is None:
        return [_to_record(row) for row in db.execute(sql, [*values, limit, offset])]
    page = []
    for row in stream(db, sql, [*values, limit, offset]):
        page.append(_to_record(row))
        if (max_bytes := max_bytes - len(row[2])) <= 0:
            break
    return page


def usage(db: Connection, thread_id: str) -> list[Usage]:
    sql = """SELECT agent, model, input_tokens, output_tokens, calls, estimated_calls,
        cached_input_tokens, reasoning_tokens, nanodollars, priced_calls
        FROM usage WHERE thread_id = ? ORDER BY agent, model"""
    return [Usage(*row) for row in db.execute(sql, [thread_id])]


def last_activity(db: Connection, agents: Sequence[str]) -> dict[str, int]:
    """When each agent that has had a message had its latest."""
    sql = "SELECT at FROM messages WHERE to_agent = ? ORDER BY to_agent DESC, seq DESC LIMIT 1"
    return {agent: at for agent in agents if (at := number(db, sql, [agent]))}


def unanswered_waits(db: Connection, thread_id: str) -> list[str]:
    """The names that steps of the thread are waiting for."""
    sql = f"""SELECT key, value FROM memos
        WHERE thread_id = ? AND substr(key, 1, 5) = 'wait:' AND {OF_UNFINISHED_STEP}"""
    waits = [memos.decode(key, value).state for key, value in db.execute(sql, [thread_id])]
    return sorted(wait.awaits for wait in waits if isinstance(wait, memos.Open) and wait.awaits)
