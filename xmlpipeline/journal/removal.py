"""The SQL that removes finished threads, with all that belongs to them: for retention, and for erasure."""

from collections.abc import Mapping, Sequence

from xmlpipeline.journal.driver import Connection, Row, among, change_among
from xmlpipeline.journal.tallies import Tallies
from xmlpipeline.settings.specs import CONSOLE

_BY_ID = "thread_id IN {keys}"

THREAD_TABLES: Mapping[str, str | None] = {
    "participants": None,  # Its key begins with the agent, so `_remove` names each row.
    "deliveries": "seq IN (SELECT seq FROM messages WHERE thread_id IN {keys})",
    "messages": _BY_ID,
    "events": _BY_ID,
    "memos": _BY_ID,
    "states": _BY_ID,
    "signals": _BY_ID,
    "records": _BY_ID,
    "recordings": _BY_ID,
    "recording_parts": _BY_ID,
    "usage": _BY_ID,
    "starts": _BY_ID,
    "trace_contexts": _BY_ID,
    "tags": "thread_seq IN (SELECT seq FROM threads WHERE id IN {keys})",
    "threads": "id IN {keys}",
}
"""Every table that has rows of a finished thread, with how to find them, in the order of their removal."""


def expired(db: Connection, before: int, after_seq: int, limit: int) -> list[tuple[int, str]]:
    """The seq and id of threads that finished before the given moment, oldest first."""
    # A thread made since cannot have finished before, so the search ends at the first such thread.
    sql = """SELECT seq, id FROM threads WHERE seq > ? AND status <> 'active' AND last_activity < ?
        AND seq < COALESCE((SELECT seq FROM threads WHERE seq > ? AND created_at >= ? ORDER BY seq LIMIT 1),
            (SELECT seq + 1 FROM head))
        ORDER BY seq LIMIT ?"""
    return [(seq, id_) for seq, id_ in db.execute(sql, [after_seq, before, after_seq, before, limit])]


def remove_threads(db: Connection, ids: Sequence[str], before: int) -> None:
    """Remove those of `ids` that are still finished and older than `before`, and that no node is at."""
    threads = [row for row in _removable(db, ids) if row[3] < before]
    ids = [row[0] for row in threads]
    for table in ("messages", "events"):
        for (newest,) in list(among(db, f"SELECT MAX(seq) FROM {table} WHERE thread_id IN {{keys}}", ids)):
            db.execute("UPDATE head SET horizon = ? WHERE horizon < ?", [newest, newest])
    _remove(db, threads)


def erase_thread(db: Connection, thread_id: str) -> bool:
    """Remove it if it is finished and no node is at it. The horizon stays, so no watcher is told of a gap."""
    threads = _removable(db, [thread_id])
    _remove(db, threads)
    return bool(threads)


def _removable(db: Connection, ids: Sequence[str]) -> list[Row]:
    sql = """SELECT id, seq, participants, last_activity FROM threads
        WHERE status <> 'active' AND id IN {keys}
        AND NOT EXISTS (SELECT 1 FROM leases WHERE thread_id = threads.id)
        AND NOT EXISTS (SELECT 1 FROM arrivals WHERE thread_id = threads.id)"""
    return list(among(db, sql, ids))


def _remove(db: Connection, threads: Sequence[Row]) -> None:
    ids = [row[0] for row in threads]
    joined = [(agent, row[1]) for row in threads for agent in row[2].split("/") if agent != CONSOLE]
    tallies = Tallies()
    tallies.threads([("", row[1]) for row in threads] + joined)
    tallies.messages(
        among(db, "SELECT seq, from_agent, to_agent FROM messages WHERE thread_id IN {keys}", ids)
    )
    tallies.subtract(db)

    for entry in joined:
        db.execute("DELETE FROM participants WHERE agent = ? AND thread_seq = ?", entry)
    for table, condition in THREAD_TABLES.items():
        if condition is not None:
            change_among(db, f"DELETE FROM {table} WHERE {condition}", ids)
