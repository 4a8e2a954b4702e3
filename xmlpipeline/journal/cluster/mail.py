"""What one node leaves in the database for another: requests, injected messages, and a place in a queue."""

from collections.abc import Sequence

from xmlpipeline.journal.driver import Connection, Row, among, change_among, chunks, insert, marks, one

# Requests. One is carried out at most once, and only while its sender's locks still hold.


def send(db: Connection, me: str, requests: Sequence[tuple[str, str, str]]) -> None:
    """Each is an id, the recipient and a body."""
    sql = "INSERT INTO requests (id, recipient, body, sender, taken) VALUES {rows}"
    insert(db, sql, [(*request, me, 0) for request in requests])


def take(db: Connection, me: str, _: Sequence[None]) -> list[Row]:
    """The id, sender and body of each new request for this node."""
    sql = "UPDATE requests SET taken = 1 WHERE recipient = ? AND taken = 0 RETURNING id, sender, body"
    return sorted(db.execute(sql, [me]), key=lambda row: row[0])


def answer(db: Connection, me: str, answers: Sequence[tuple[str, str]]) -> None:
    for request_id, text in answers:
        db.execute("UPDATE requests SET answer = ? WHERE id = ?", [text, request_id])
    tidy(db)


def progress(db: Connection, request_id: str) -> tuple[bool, str | None, bool]:
    """A query: whether the request was taken, its answer, and whether its recipient is still a member."""
    sql = "SELECT taken = 1, answer, recipient IN (SELECT id FROM nodes) FROM requests WHERE id = ?"
    taken, text, member = one(db, sql, [request_id]) or (True, None, False)
    return taken, text, member


def withdraw(db: Connection, me: str, ids: Sequence[str]) -> None:
    change_among(db, "DELETE FROM requests WHERE id IN {keys}", ids)


# Arrivals: messages that were accepted for a thread of another node, and that wait for it to take them in.


def forward(db: Connection, me: str, arrivals: Sequence[tuple[str, str, str]]) -> None:
    """Each is the message's id, its thread and a body."""
    sql = """INSERT INTO arrivals (id, thread_id, body, position)
        SELECT id, thread_id, body, place + (SELECT COALESCE(MAX(position), 0) FROM arrivals)
        FROM (VALUES {rows}) AS new (id, thread_id, body, place)"""
    insert(db, sql, [(*arrival, place) for place, arrival in enumerate(arrivals, 1)])


def addressees(db: Connection, me: str, limit: int) -> list[str]:
    """A query: the threads with arrivals that this node holds, or that none does."""
    sql = """SELECT a.thread_id FROM arrivals a LEFT JOIN leases l ON l.thread_id = a.thread_id
        WHERE l.owner = ? OR l.state IS DISTINCT FROM 'held'
        GROUP BY a.thread_id ORDER BY MIN(a.position) LIMIT ?"""
    return [thread_id for (thread_id,) in db.execute(sql, [me, limit])]


def arrivals(db: Connection, thread_ids: Sequence[str]) -> list[Row]:
    """A query: the id, thread and body of these threads' arrivals, each thread's oldest first."""
    sql = "SELECT id, thread_id, body FROM arrivals WHERE thread_id IN {keys} ORDER BY position"
    return list(among(db, sql, thread_ids))


def arrived(db: Connection, me: str, ids: Sequence[str]) -> None:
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


# Locks. Nodes queue for a name, and the first in the queue has the lock.


def queue(db: Connection, me: str, names: Sequence[str]) -> set[str]:
    """Join the queues, and return the names for which this node is first."""
    sql = """INSERT INTO locks (name, holder, ticket)
        SELECT name, holder, (SELECT COALESCE(MAX(ticket), 0) + 1 FROM locks WHERE locks.name = new.name)
        FROM (VALUES {rows}) AS new (name, holder)"""
    insert(db, sql, [(name, me) for name in names])
    return held(db, me)


def held(db: Connection, me: str) -> set[str]:
    """A query: the names for which this node is first."""
    sql = """SELECT name FROM locks mine WHERE holder = ?
        AND NOT EXISTS (SELECT FROM locks WHERE name = mine.name AND ticket < mine.ticket)"""
    return {name for (name,) in db.execute(sql, [me])}


def unlock(db: Connection, me: str, names: Sequence[str]) -> None:
    for chunk in chunks(names):
        db.execute(f"DELETE FROM locks WHERE holder = ? AND name IN {marks(len(chunk))}", [me, *chunk])


def tidy(db: Connection) -> None:
    """Remove what nodes that are gone have left. Their locks last while a request of theirs is under way."""
    db.execute("""DELETE FROM requests WHERE sender NOT IN (SELECT id FROM nodes)
        AND (taken = 0 OR answer IS NOT NULL OR recipient NOT IN (SELECT id FROM nodes))""")
    db.execute("""DELETE FROM locks WHERE holder NOT IN (SELECT id FROM nodes)
        AND holder NOT IN (SELECT sender FROM requests)""")
