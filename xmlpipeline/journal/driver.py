"""What the journal needs of a database. Its SQL is the subset that SQLite and PostgreSQL share."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import chain
from typing import Any, Protocol, TypeVar

from xmlpipeline.errors import Unavailable

T = TypeVar("T")
Row = Sequence[Any]

ROWS_PER_STATEMENT = 512


class JournalError(Unavailable):
    """The database cannot be opened, read or written."""


class Connection(Protocol):
    def execute(self, sql: str, parameters: Sequence[Any] = (), /) -> Iterable[Row]:
        """Run one statement, whose parameters are written `?`."""


class Driver(Protocol):
    """Runs blocking work off the event loop, and reports any fault of the database as `JournalError`."""

    async def read(self, work: Callable[[Connection], T]) -> T:
        """Run `work` on one snapshot, without waiting for writers."""

    async def write(self, work: Callable[[Connection], T]) -> T:
        """Run `work` as one transaction, which is on disk when this returns."""

    async def aclose(self) -> None: ...


def one(db: Connection, sql: str, parameters: Sequence[Any] = ()) -> Row | None:
    rows = list(db.execute(sql, parameters))
    return rows[0] if rows else None


def number(db: Connection, sql: str, parameters: Sequence[Any] = ()) -> int:
    """The first value of the first row; 0 where there is none."""
    row = one(db, sql, parameters)
    return int(row[0] or 0) if row else 0


def marks(count: int) -> str:
    return "(" + ",".join("?" * count) + ")"


def chunks(items: Sequence[T]) -> Iterator[Sequence[T]]:
    for start in range(0, len(items), ROWS_PER_STATEMENT):
        yield items[start : start + ROWS_PER_STATEMENT]


def insert(db: Connection, sql: str, rows: Sequence[Row]) -> None:
    """Run `sql` with its `{rows}` filled in.

    Many rows go in a statement: `executemany` would take the GIL back from the event loop for each one.
    """
    for chunk in chunks(rows):
        values = ",".join([marks(len(chunk[0]))] * len(chunk))
        db.execute(sql.format(rows=values), list(chain.from_iterable(chunk)))


def among(db: Connection, sql: str, keys: Sequence[Any]) -> Iterator[Row]:
    """The rows of `sql` with its `{keys}` filled in."""
    for chunk in chunks(keys):
        yield from db.execute(sql.format(keys=marks(len(chunk))), chunk)


def change_among(db: Connection, sql: str, keys: Sequence[Any]) -> None:
    for chunk in chunks(keys):
        db.execute(sql.format(keys=marks(len(chunk))), chunk)
