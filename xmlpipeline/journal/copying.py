"""Copies a SQLite journal into PostgreSQL: its whole history, and its unfinished work."""

from collections.abc import Iterator
from contextlib import aclosing
from pathlib import Path

import attrs
import trio

from xmlpipeline.errors import Conflict, NotFound
from xmlpipeline.journal import lists
from xmlpipeline.journal.driver import ROWS_PER_STATEMENT, Connection, Row, insert, number
from xmlpipeline.journal.journal import driver_for
from xmlpipeline.journal.sqlite import migrated_view

BYTES_AT_A_TIME = 4 * 1024 * 1024

_TABLES = "SELECT name FROM sqlite_master WHERE type = 'table' AND name NOT LIKE 'sqlite%'"
_WITHOUT_HISTORY = ("journal_format", "head", "nodes")

# The source has no process, so one that still owns a thread there has died.
_OFFER = """INSERT INTO leases (thread_id, seq, pinned_to, state)
SELECT id, seq, pinned_to, CASE WHEN owner IS NULL THEN 'clean' ELSE 'died' END
FROM threads WHERE status = 'active'"""


@attrs.frozen
class Copied:
    totals: lists.Totals
    pinned_to: list[str]
    """The names of the nodes that some threads may only run on."""


async def copy_journal(source: Path, target: str) -> Copied:
    """All of it in one transaction, or nothing. The source is locked meanwhile, and is not changed."""
    if not await trio.Path(source).is_file():
        raise NotFound(f"there is no journal at {source}")
    async with aclosing(await trio.to_thread.run_sync(driver_for, target)) as driver:

        def copy() -> Copied:
            with migrated_view(source) as db:
                return trio.from_thread.run(driver.write, lambda into: _copy(db, into))

        return await trio.to_thread.run_sync(copy)


def _copy(source: Connection, target: Connection) -> Copied:
    from xmlpipeline.journal.postgres import prepare_schema

    prepare_schema(target)  # In this transaction, so that a target that is refused is not migrated either.
    # A node that starts meanwhile waits for this lock, and no slow disk may end the session.
    target.execute("SET LOCAL idle_in_transaction_session_timeout = 0")
    used = number(target, "SELECT seq FROM head FOR UPDATE")
    if number(target, "SELECT COUNT(*) FROM nodes WHERE expires_at > micros()"):
        raise Conflict("a node is running on the PostgreSQL journal; nothing was copied")
    tables = [name for (name,) in source.execute(_TABLES)]
    filled = [t for t in tables if t not in _WITHOUT_HISTORY and number(target, f"SELECT 1 FROM {t} LIMIT 1")]
    if filled or used:
        raise Conflict(
            "the PostgreSQL journal is not empty; nothing was copied. Give an empty database or schema"
        )
    for table in tables:
        columns = ", ".join(row[1] for row in source.execute(f"PRAGMA table_info({table})"))
        target.execute(f"DELETE FROM {table}")
        for rows in _pages(source, f"SELECT {columns} FROM {table}"):
            insert(target, f"INSERT INTO {table} ({columns}) VALUES {{rows}}", rows)
        target.execute(f"ANALYZE {table}")
    target.execute(_OFFER)
    pins = target.execute("SELECT DISTINCT pinned_to FROM threads WHERE pinned_to IS NOT NULL ORDER BY 1")
    return Copied(lists.totals(target), [name for (name,) in pins])


def _pages(db: Connection, sql: str) -> Iterator[list[Row]]:
    page, size = [], 0
    for row in db.execute(sql):
        page.append(row)
        size += sum(len(value) for value in row if type(value) is str)
        if size > BYTES_AT_A_TIME or len(page) == ROWS_PER_STATEMENT:
            yield page
            page, size = [], 0
    yield page
