"""The SQL of the audit trail. Its entries belong to no thread, so they outlast those that they name."""

import re

import attrs

from xmlpipeline.journal.driver import Connection, number

MAX_FIELD_LENGTH = 256
REMOVED_AT_A_TIME = 200

_UNSTORABLE = re.compile(r"[\0\ud800-\udfff]")
_COLUMNS = "actor, action, target, detail, confirmed, at"


@attrs.define
class AuditEntry:
    """One act of steering. It is stored before the act, and confirmed after it."""

    by: str | None
    action: str
    target: str | None
    detail: str | None
    confirmed: bool = False
    at: int = 0
    """Set by `add`. No two entries have the same."""


def storable(text: str) -> str:
    """A caller's name or an id, which may be any text, as both databases can hold and index it."""
    return _UNSTORABLE.sub("\ufffd", text[:MAX_FIELD_LENGTH])


def add(db: Connection, entry: AuditEntry, retention: float | None) -> None:
    """Add an entry, and remove some that are more than `retention` seconds old."""
    entry.at = number(db, "UPDATE head SET clock = clock + 1 RETURNING clock")
    row = [entry.by, entry.action, entry.target, entry.detail, int(entry.confirmed), entry.at]
    db.execute(f"INSERT INTO audit ({_COLUMNS}) VALUES (?, ?, ?, ?, ?, ?)", row)
    if retention is not None:
        sql = "DELETE FROM audit WHERE at IN (SELECT at FROM audit WHERE at < ? ORDER BY at LIMIT ?)"
        db.execute(sql, [entry.at - int(retention * 1e6), REMOVED_AT_A_TIME])


def confirm(db: Connection, entry: AuditEntry) -> None:
    sql = "UPDATE audit SET confirmed = 1, target = ?, detail = ? WHERE at = ?"
    db.execute(sql, [entry.target, entry.detail, entry.at])


def withdraw(db: Connection, entry: AuditEntry) -> None:
    db.execute("DELETE FROM audit WHERE at = ?", [entry.at])


def entries(
    db: Connection, *, by: str | None, action: str | None, target: str | None, before: int | None, limit: int
) -> list[AuditEntry]:
    """Newest first. A filter that is None lets all through."""
    filters = {"actor = ?": by, "action = ?": action, "target = ?": target, "at < ?": before}
    given = {condition: value for condition, value in filters.items() if value is not None}
    sql = f"SELECT {_COLUMNS} FROM audit WHERE {' AND '.join(given) or 'TRUE'} ORDER BY at DESC LIMIT ?"
    rows = db.execute(sql, [*given.values(), limit])
    return [AuditEntry(row[0], row[1], row[2], row[3], bool(row[4]), row[5]) for row in rows]
