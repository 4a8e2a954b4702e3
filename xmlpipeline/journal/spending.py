"""The SQL of what each end user's work has cost today. A day is one of UTC, and earlier ones are not kept."""

from xmlpipeline.journal.driver import Connection, one
from xmlpipeline.journal.rows import now

_DAY = 86_400 * 1_000_000

_ADD = """
INSERT INTO user_spending (day, subject, nanodollars) VALUES (?, ?, ?)
ON CONFLICT (day, subject) DO UPDATE SET nanodollars = user_spending.nanodollars + excluded.nanodollars"""


def add(db: Connection, user: str, nanodollars: int) -> None:
    today = now() // _DAY
    db.execute("DELETE FROM user_spending WHERE day < ?", [today])
    db.execute(_ADD, [today, user, nanodollars])


def spent_today(db: Connection, user: str) -> int:
    """In nanodollars."""
    row = one(
        db, "SELECT nanodollars FROM user_spending WHERE day = ? AND subject = ?", [now() // _DAY, user]
    )
    return int(row[0]) if row else 0
