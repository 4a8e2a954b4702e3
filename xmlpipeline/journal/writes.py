"""The SQL that writes a batch."""

from collections.abc import Mapping, Sequence
from typing import Any

import attrs

from xmlpipeline.journal import dead_letters, recordings, spending, traces
from xmlpipeline.journal.batch import Batch, to_json
from xmlpipeline.journal.driver import Connection, Row, change_among, chunks, insert, marks
from xmlpipeline.journal.rows import (
    APPROVED,
    DONE,
    EXEMPT,
    NO_TAGS,
    QUEUED,
    Event,
    Message,
    Progress,
    Thread,
    Usage,
    agent_of,
    now,
)
from xmlpipeline.journal.tallies import Tallies

_ADVANCE_HEAD = """
UPDATE head SET seq = seq + ?, clock = CASE WHEN clock < ? THEN ? ELSE clock + 1 END + ?
RETURNING seq, clock"""

_MESSAGES = """
INSERT INTO messages (ask_step, ask_key, injected_by, shown_xml,
    seq, at, id, thread_id, parent_id, sender, recipient, from_agent, to_agent,
    inject_id, payload_type, view, xml) {source}"""
# Two statements, so that a message does not pay for the parameters of four columns that most leave empty.
_INSERT_PLAIN_MESSAGES = _MESSAGES.format(source="SELECT '', '', '', '', * FROM (VALUES {rows}) AS plain")
_INSERT_MESSAGES = _MESSAGES.format(source="VALUES {rows}")

_QUEUE = """
INSERT INTO deliveries (seq, status, attempt, failures, strikes, approved)
SELECT column1, 'queued', 1, 0, 0, 0 FROM (VALUES {rows}) AS queued"""

_SAVE_DELIVERIES = """
INSERT INTO deliveries (seq, thread_id, status, attempt, failures, strikes, approved, due_at, error)
VALUES {rows}
ON CONFLICT (seq) DO UPDATE SET status = excluded.status, attempt = excluded.attempt,
    failures = excluded.failures, strikes = excluded.strikes, approved = excluded.approved,
    due_at = excluded.due_at, error = excluded.error, thread_id = excluded.thread_id, handled = 0"""

_INSERT_STARTS = "INSERT INTO starts (message_id, thread_id, from_thread_id, depth) VALUES {rows}"

_REQUEUE = "UPDATE deliveries SET queued_after = ? WHERE seq = ?"

_THREADS = """
INSERT INTO threads (seq, created_at, last_activity, participants, id, status, outcome, message_count,
    messages_spent, owner, tokens_spent{more}) {source}
ON CONFLICT (seq) DO UPDATE SET last_activity = excluded.last_activity, status = excluded.status,
    outcome = excluded.outcome, error = excluded.error, participants = excluded.participants,
    message_count = excluded.message_count, messages_spent = excluded.messages_spent,
    tokens_spent = excluded.tokens_spent, nanodollars_spent = excluded.nanodollars_spent,
    owner = excluded.owner"""
# Two statements, so that a thread with no costs, error or labels does not pay for their parameters.
_SAVE_PLAIN_THREADS = _THREADS.format(more="", source="SELECT *, 0 FROM (VALUES {rows}) AS plain WHERE 1 = 1")
_SAVE_THREADS = (
    _THREADS.format(more=", nanodollars_spent, error, key, subject, tags", source="VALUES {rows}")
    + ", tags = excluded.tags"
)

_SAVE_RECORDS = """
INSERT INTO records (kind, id, parent, status, thread_id, created_at, updated_at, data) VALUES {rows}
ON CONFLICT (kind, id) DO UPDATE SET parent = excluded.parent, status = excluded.status,
    thread_id = excluded.thread_id, updated_at = excluded.updated_at, data = excluded.data"""

_ADD_USAGE = """
INSERT INTO usage (thread_id, agent, model, input_tokens, output_tokens, calls, estimated_calls,
    cached_input_tokens, reasoning_tokens, nanodollars, priced_calls)
VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)
ON CONFLICT (thread_id, agent, model) DO UPDATE SET calls = usage.calls + excluded.calls,
    input_tokens = usage.input_tokens + excluded.input_tokens,
    output_tokens = usage.output_tokens + excluded.output_tokens,
    estimated_calls = usage.estimated_calls + excluded.estimated_calls,
    cached_input_tokens = usage.cached_input_tokens + excluded.cached_input_tokens,
    reasoning_tokens = usage.reasoning_tokens + excluded.reasoning_tokens,
    nanodollars = usage.nanodollars + excluded.nanodollars,
    priced_calls = usage.priced_calls + excluded.priced_calls"""

_PLAIN_COLUMNS = 7


class Write:
    """A sealed batch. It is made on the event loop, where threads go on changing, and run off it."""

    def __init__(self, batch: Batch, skew: int) -> None:
        self._skew = skew
        self._batch = batch
        self._threads = list(map(_thread_columns, batch.threads))
        self._tallies = Tallies()

    def __call__(self, db: Connection) -> None:
        batch, moment = self._batch, now() + self._skew
        # Each record gets a moment of its own, which is what keeps records in order.
        [(last, at)] = db.execute(_ADVANCE_HEAD, [len(batch.events), moment, moment, len(batch.records)])
        for seq, event in enumerate(batch.events, last - len(batch.events) + 1):
            event.seq, event.at = seq, at
        self._write_threads(db, at)
        new = [event for event in batch.events if type(event) is Message]
        if new:
            self._write_messages(db, new)
        self._write_deliveries(db, new)
        if len(new) < len(batch.events):
            self._write_events(db)
        _write_values(db, "memos", "thread_id, step_id, key", batch.memos)
        _write_values(db, "states", "thread_id, actor", batch.states)
        _write_values(db, "signals", "thread_id, name", batch.signals)
        for message, before in batch.requeued.items():
            db.execute(_REQUEUE, [last - len(batch.events) + before, message.seq])
        for thread_id, asks in batch.handled.items():
            dead_letters.set_handled(db, thread_id, asks)
        insert(db, _INSERT_STARTS, batch.starts)
        if batch.traced:
            traces.write(db, batch.traced)
        if batch.records:
            self._write_records(db, at)
        if batch.recordings:
            recordings.write(db, at, batch.recordings)
        if batch.recording_parts:
            recordings.write_parts(db, at, batch.recording_parts)
        _write_usage(db, batch.usage)
        self._tallies.add(db)
        for job in batch.jobs:
            job(db)

    def _write_threads(self, db: Connection, at: int) -> None:
        plain, others, new = [], [], []
        for (thread, created), columns in zip(self._batch.threads.items(), self._threads, strict=True):
            if created is not None:
                thread.seq, thread.created_at = created.seq, at
                new.append(("", thread.seq))
            thread.last_activity = at
            row = (thread.seq, thread.created_at, at, *columns)
            if len(columns) == _PLAIN_COLUMNS:
                plain.append(row)
            else:
                others.append(row)
        insert(db, _SAVE_PLAIN_THREADS, plain)
        insert(db, _SAVE_THREADS, others)
        if self._batch.tags:
            changed = {(thread.seq, name): value for (thread, name), value in self._batch.tags.items()}
            _write_values(db, "tags", "thread_seq, name", changed)
        joined = [(agent, thread.seq) for agent, thread in self._batch.joined]
        insert(db, "INSERT INTO participants (agent, thread_seq) VALUES {rows}", joined)
        self._tallies.threads(new + joined)

    def _write_messages(self, db: Connection, new: Sequence[Message]) -> None:
        plain, others, routes = [], [], []
        for m in new:
            sender, to = agent_of(m.sender), agent_of(m.recipient)
            row = (m.seq, m.at, m.id, m.thread_id, m.parent_id, m.sender, m.recipient, sender, to,
                   m.inject_id, m.payload_type, m.view, m.xml)  # fmt: skip
            if m.ask_step or m.ask_key or m.by or m.shown_xml:
                others.append((m.ask_step or "", m.ask_key or "", m.by, m.shown_xml or "", *row))
            else:
                plain.append(row)
            routes.append((m.seq, sender, to))
        insert(db, _INSERT_PLAIN_MESSAGES, plain)
        insert(db, _INSERT_MESSAGES, others)
        self._tallies.messages(routes)

    def _write_deliveries(self, db: Connection, new: Sequence[Message]) -> None:
        insert(db, _QUEUE, [(m.seq,) for m in new if m.progress is QUEUED])
        progress = {m: m.progress for m in new if m.progress is not QUEUED and m.progress is not DONE}
        progress |= self._batch.progress
        done = [m.seq for m, p in progress.items() if p.status == "done"]
        if len(done) < len(progress):
            insert(db, _SAVE_DELIVERIES, [_delivery(m, p) for m, p in progress.items() if p.status != "done"])
        change_among(db, "DELETE FROM deliveries WHERE seq IN {keys}", done)

    def _write_events(self, db: Connection) -> None:
        rows = [
            (event.seq, event.at, event.kind, event.thread_id, "/".join(event.agents), to_json(event.fields))
            for event in self._batch.events
            if type(event) is Event
        ]
        insert(db, "INSERT INTO events (seq, at, kind, thread_id, agents, fields) VALUES {rows}", rows)

    def _write_records(self, db: Connection, at: int) -> None:
        rows, removed = [], []
        for moment, (key, entry) in enumerate(self._batch.records.items(), at - len(self._batch.records) + 1):
            if entry is None:
                removed.append(key)
            else:
                record, data = entry
                rows.append((*key, record.parent, record.status, record.thread_id, moment, moment, data))
        insert(db, _SAVE_RECORDS, rows)
        _remove(db, "records", "kind, id", removed)


def set_owner(db: Connection, ids: Sequence[str], owner: str | None) -> None:
    for chunk in chunks(ids):
        sql = f"UPDATE threads SET owner = ? WHERE status = 'active' AND id IN {marks(len(chunk))}"
        db.execute(sql, [owner, *chunk])


def pin(db: Connection, thread_id: str, node: str) -> None:
    db.execute("UPDATE threads SET pinned_to = ? WHERE id = ?", [node, thread_id])


def _thread_columns(t: Thread) -> Row:
    """Its columns from `participants` on: the first `_PLAIN_COLUMNS`, if the others are all empty."""
    plain = "/".join(t.participants), t.id, t.status, t.outcome, t.message_count, t.messages_spent, t.owner
    labelled = t.tags is not NO_TAGS or t.key is not None or t.subject
    if not (labelled or t.tokens_spent or t.nanodollars_spent or t.error is not None):
        return plain
    tags = to_json(t.tags) if labelled else None
    return (*plain, t.tokens_spent, t.nanodollars_spent, t.error, t.key, t.subject, tags)


def _delivery(message: Message, p: Progress) -> Row:
    return (
        message.seq,
        message.thread_id,
        p.status,
        p.attempt,
        p.failures,
        p.crashes,
        APPROVED * p.approved + EXEMPT * p.exempt,
        p.due_at,
        p.error,
    )


def _write_values(db: Connection, table: str, key: str, values: Mapping[Any, str | None]) -> None:
    if not values:
        return
    save = f"INSERT INTO {table} ({key}, value) VALUES {{rows}} ON CONFLICT ({key}) DO UPDATE SET "
    insert(db, save + "value = excluded.value", [(*k, v) for k, v in values.items() if v is not None])
    _remove(db, table, key, [k for k, value in values.items() if value is None])


def _remove(db: Connection, table: str, key: str, keys: Sequence[Row]) -> None:
    # SQLite uses the index for a list of row values only if they come from a SELECT.
    for chunk in chunks(keys):
        rows = ",".join([marks(len(chunk[0]))] * len(chunk))
        sql = f"DELETE FROM {table} WHERE ({key}) IN (SELECT * FROM (VALUES {rows}) AS gone)"
        db.execute(sql, [value for row in chunk for value in row])


def _write_usage(db: Connection, usage: Sequence[tuple[str, Usage]]) -> None:
    for thread_id, used in usage:
        *figures, user = attrs.astuple(used)
        db.execute(_ADD_USAGE, (thread_id, *figures))
        db.execute(_ADD_USAGE, ("", *figures))
        if user is not None:
            spending.add(db, user, used.nanodollars)
