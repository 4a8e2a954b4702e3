"""The SQL that removes finished threads, with all that belongs to them."""

from collections.abc import Sequence

from xmlpipeline.journal.driver import Connection, among, change_among
from xmlpipeline.journal.tallies import Tallies
from xmlpipeline.settings.specs import CONSOLE

_BY_THREAD = ("messages", "events", "memos", "states", "signals", "records", "usage")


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
    sql = """SELECT id, seq, participants, last_activity FROM threads
        WHERE status <> 'active' AND id IN {keys}
        AND NOT EXISTS (SELECT 1 FROM leases WHERE thread_id = threads.id)
        AND NOT EXISTS (SELECT 1 FROM arrivals WHERE thread_id = threads.id)"""
    threads = [row for row in among(db, sql, ids) if row[3] < before]
    ids = [row[0] for row in threads]

    joined = [(agent, row[1]) for row in threads for agent in row[2].split("/") if agent != CONSOLE]
    for entry in joined:
        db.execute("DELETE FROM participants WHERE agent = ? AND thread_seq = ?", entry)
    tallies = Tallies()
    tallies.threads([("", row[1]) for row in threads] + joined)
    tallies.messages(
        among(db, "SELECT seq, from_agent, to_agent FROM messages WHERE thread_id IN {keys}", ids)
    )
    tallies.subtract(db)

    for table in ("messages", "events"):
        for (newest,) in list(among(db, f"SELECT MAX(seq) FROM {table} WHERE thread_id IN {{keys}}", ids)):
            db.execute("UPDATE head SET horizon = ? WHERE horizon < ?", [newest, newest])
    sql = "DELETE FROM deliveries WHERE seq IN (SELECT seq FROM messages WHERE thread_id IN {keys})"
    change_among(db, sql, ids)
    for table in _BY_THREAD:
        change_among(db, f"DELETE FROM {table} WHERE thread_id IN {{keys}}", ids)
    change_among(db, "DELETE FROM tags WHERE thread_seq IN {keys}", [row[1] for row in threads])
    change_among(db, "DELETE FROM threads WHERE id IN {keys}", ids)
