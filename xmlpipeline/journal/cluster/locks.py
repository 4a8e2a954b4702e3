"""Locks across nodes. Nodes queue for a name, and the first in the queue has the lock."""

from collections.abc import Sequence

from xmlpipeline.journal.driver import Connection, chunks, insert, marks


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
