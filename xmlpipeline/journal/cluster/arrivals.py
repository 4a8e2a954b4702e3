"""Arrivals: messages that were accepted for a thread of another node, until that node takes them in."""

from collections.abc import Sequence

from xmlpipeline.journal.driver import Connection, Row, among, change_among, chunks, insert, marks


def add(db: Connection, me: str, arrivals: Sequence[tuple[str, str, str]]) -> None:
    """Each is the message's id, its thread and a body."""
    sql = """INSERT INTO arrivals (id, thread_id, body, position)
        SELECT id, thread_id, body, place + (SELECT COALESCE(MAX(position), 0) FROM arrivals)
        FROM (VALUES {rows}) AS new (id, thread_id, body, place)"""
    insert(db, sql, [(*arrival, place) for place, arrival in enumerate(arrivals, 1)])


def waiting_threads(db: Connection, me: str, limit: int) -> list[str]:
    """A query: the threads with arrivals that this node holds, or that none does."""
    sql = """SELECT a.thread_id FROM arrivals a LEFT JOIN leases l ON l.thread_id = a.thread_id
        WHERE l.owner = ? OR l.state IS DISTINCT FROM 'held'
        GROUP BY a.thread_id ORDER BY MIN(a.position) LIMIT ?"""
    return [thread_id for (thread_id,) in db.execute(sql, [me, limit])]


def of_threads(db: Connection, thread_ids: Sequence[str]) -> list[Row]:
    """A query: the id, thread and body of these threads' arrivals, each thread's oldest first."""
    sql = "SELECT id, thread_id, body FROM arrivals WHERE thread_id IN {keys} ORDER BY position"
    return list(among(db, sql, thread_ids))


def remove(db: Connection, me: str, ids: Sequence[str]) -> None:
    change_among(db, "DELETE FROM arrivals WHERE id IN {keys}", ids)


def seqs(db: Connection, messages: Sequence[tuple[str, str]]) -> dict[str, int] | None:
    """A query: the seq of each message, given by thread and id; None while any of them is on its way."""
    if list(among(db, "SELECT 1 FROM arrivals WHERE id IN {keys}", [id_ for _, id_ in messages])):
        return None
    found: dict[str, int] = {}
    for chunk in chunks(messages):
        keys = marks(len(chunk))
        sql = f"SELECT id, seq FROM messages WHERE thread_id IN {keys} AND id IN {keys}"
        rows = db.execute(sql, [*(thread_id for thread_id, _ in chunk), *(id_ for _, id_ in chunk)])
        found.update((id_, seq) for id_, seq in rows)
    return found
