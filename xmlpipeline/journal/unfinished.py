"""The SQL that pages through the unfinished messages of all nodes, while they go on working."""

from typing import NamedTuple

from xmlpipeline.journal import reads
from xmlpipeline.journal.driver import Connection, among, marks, number, stream
from xmlpipeline.journal.rows import Message

PAGE_SIZE = 256
PAGE_BYTES = 4 * 1024 * 1024
"""A page ends early once its payloads and memos add up to this."""

_BETWEEN = "d.seq > ? AND d.seq <= ? AND d.status IN ('queued', 'held', 'scheduled')"


class Step(NamedTuple):
    message: Message
    memos: dict[str, str]
    """By key, as they are stored."""


def count(db: Connection, after: int, last: int) -> int:
    return number(db, f"SELECT COUNT(*) FROM deliveries d WHERE {_BETWEEN}", [after, last])


def page(db: Connection, after: int, last: int) -> list[Step]:
    """The oldest whose seq is above `after`, and at most `last`."""
    sql = f"""SELECT d.seq, LENGTH(m.xml) + LENGTH(m.view) + (
            SELECT COALESCE(SUM(LENGTH(value)), 0) FROM memos
            WHERE thread_id = m.thread_id AND step_id = m.id)
        FROM {reads.NOT_DONE} AND {_BETWEEN} ORDER BY d.seq LIMIT ?"""
    seqs, room = [], PAGE_BYTES
    for seq, size in list(db.execute(sql, [after, last, PAGE_SIZE])):
        seqs.append(seq)
        if (room := room - size) <= 0:
            break
    if not seqs:
        return []
    sql = (
        f"{reads.message_columns(xml=True)} FROM {reads.WITH_PROGRESS} WHERE m.seq IN {{keys}} ORDER BY m.seq"
    )
    steps = {message.seq: Step(message, {}) for message in map(reads.to_message, among(db, sql, seqs))}
    sql = f"""SELECT m.seq, k.key, k.value FROM messages m CROSS JOIN memos k
        WHERE m.seq IN {marks(len(seqs))} AND k.thread_id = m.thread_id AND k.step_id = m.id"""
    for seq, key, value in stream(db, sql, seqs):
        steps[seq].memos[key] = value
    return list(steps.values())
