"""The SQL of traces: each inject's place in its caller's trace, and what else a span has to look up."""

import json
from collections.abc import Sequence
from typing import NamedTuple

from xmlpipeline.journal.driver import Connection, among, insert, one
from xmlpipeline.trace_context import TraceContext


class TracedInject(NamedTuple):
    inject_id: str
    thread_id: str
    context: TraceContext


def write(db: Connection, injects: Sequence[TracedInject]) -> None:
    rows = [(inject_id, thread_id, json.dumps(context)) for inject_id, thread_id, context in injects]
    insert(db, "INSERT INTO trace_contexts (inject_id, thread_id, value) VALUES {rows}", rows)


def contexts(db: Connection, inject_ids: Sequence[str]) -> dict[str, TraceContext]:
    """Of those injects that came with one."""
    rows = among(db, "SELECT inject_id, value FROM trace_contexts WHERE inject_id IN {keys}", inject_ids)
    return {inject_id: TraceContext(*json.loads(value)) for inject_id, value in rows}


def first_of_ask(db: Connection, thread_id: str, seq: int) -> tuple[str, int, str] | None:
    """The id, time and agent of the ask that has been forwarded, or edited, into the message at `seq`."""
    sql = """SELECT m.id, m.at, m.to_agent FROM messages last CROSS JOIN messages m
        WHERE last.seq = ? AND m.thread_id = ? AND m.seq < ? AND m.parent_id = last.ask_step
            AND m.ask_step = last.ask_step AND m.ask_key = last.ask_key ORDER BY m.seq DESC LIMIT 1"""
    row = one(db, sql, [seq, thread_id, seq])
    return (row[0], row[1], row[2]) if row else None


def was_dead_letter(db: Connection, thread_id: str, message_id: str, seq: int, before: int) -> bool:
    """Whether the message at `seq` had failed for good before the given time."""
    sql = "SELECT fields FROM events WHERE thread_id = ? AND seq > ? AND at < ? AND kind = 'error'"
    rows = db.execute(sql, [thread_id, seq, before])
    return any([json.loads(fields).get("message_id") == message_id for (fields,) in rows])  # noqa: C419
