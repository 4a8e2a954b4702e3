"""The SQL of the links that `ctx.start` makes between threads."""

from xmlpipeline.journal.driver import Connection, number


def depth(db: Connection, inject_id: str) -> int:
    """How many starts led to this inject; 0 for one from outside."""
    return number(db, "SELECT depth FROM starts WHERE message_id = ?", [inject_id])


def of_thread(db: Connection, thread_id: str, limit: int) -> tuple[list[str], list[str]]:
    """The threads that have started work in this one, and those in which it has; each oldest first."""

    def linked(own: str, other: str) -> list[str]:
        sql = f"""SELECT id FROM threads WHERE id IN (SELECT {other} FROM starts WHERE {own} = ?)
            ORDER BY seq LIMIT ?"""
        return [id_ for (id_,) in db.execute(sql, [thread_id, limit])]

    return linked("thread_id", "from_thread_id"), linked("from_thread_id", "thread_id")
