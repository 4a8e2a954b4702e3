"""Requests from one node to another. Each is carried out at most once, while its sender's locks hold."""

from collections.abc import Sequence

from xmlpipeline.journal.driver import Connection, Row, change_among, insert, one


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
    remove_orphans(db)


def progress(db: Connection, request_id: str) -> tuple[bool, str | None, bool]:
    """A query: whether the request was taken, its answer, and whether its recipient is still a member."""
    sql = "SELECT taken = 1, answer, recipient IN (SELECT id FROM nodes) FROM requests WHERE id = ?"
    taken, text, member = one(db, sql, [request_id]) or (True, None, False)
    return taken, text, member


def withdraw(db: Connection, me: str, ids: Sequence[str]) -> None:
    change_among(db, "DELETE FROM requests WHERE id IN {keys}", ids)


def remove_orphans(db: Connection) -> None:
    """Remove what nodes that are gone have left. Their locks last while a request of theirs is under way."""
    db.execute("""DELETE FROM requests WHERE sender NOT IN (SELECT id FROM nodes)
        AND (taken = 0 OR answer IS NOT NULL OR recipient NOT IN (SELECT id FROM nodes))""")
    db.execute("""DELETE FROM locks WHERE holder NOT IN (SELECT id FROM nodes)
        AND holder NOT IN (SELECT sender FROM requests)""")
