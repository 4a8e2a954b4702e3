"""What the journal needs of a database. Its SQL is the subset that SQLite and PostgreSQL share."""

import math
from abc import ABC, abstractmethod
from collections.abc import Awaitable, Callable, Iterable, Iterator, Sequence, Sized
from contextlib import AbstractAsyncContextManager
from functools import cache
from itertools import chain
from operator import length_hint
from typing import Any, Protocol, TypeVar

import trio

from xmlpipeline.errors import Unavailable

T = TypeVar("T")
Row = Sequence[Any]
Listener = Callable[[], Awaitable[list[str]]]

READ_TIMEOUT = 30.0
ROWS_PER_STATEMENT = 1024
MAX_RETAINED_PARAMETERS = 128 * 1024
"""A compiled statement holds on to its latest parameters, so more characters than this are cleared away."""


class JournalError(Unavailable):
    """The database cannot be opened, read or written."""


class Connection(Protocol):
    def execute(self, sql: str, parameters: Sequence[Any] = (), /) -> Iterable[Row]:
        """Run one statement, whose parameters are written `?`."""


class Remote(ABC):
    """A connection across a network, which sizes for itself what it sends and fetches at a time."""

    @abstractmethod
    def insert(self, sql: str, rows: Sequence[Row]) -> None: ...

    @abstractmethod
    def stream(self, sql: str, parameters: Sequence[Any]) -> Iterator[Row]: ...


class Driver(ABC):
    """Runs blocking work off the event loop, and reports any fault of the database as `JournalError`."""

    skew = 0
    """How many microseconds the database's clock is ahead of this machine's."""
    scrubbing: trio.Event | None = None
    """While `scrub` is at work, an event that is set when it ends."""

    @abstractmethod
    async def read(self, work: Callable[[Connection], T]) -> T:
        """Run `work` on one snapshot, without waiting for writers."""

    @abstractmethod
    async def write(self, work: Callable[[Connection], T]) -> T:
        """Run `work` as one transaction, which is on disk when this returns."""

    @abstractmethod
    async def aclose(self) -> None: ...

    async def repair(self) -> None:
        """After a failure, mend what can be mended. Raises `JournalError` with what cannot."""
        await trio.lowlevel.checkpoint()

    async def scrub(self) -> None:
        """Leave no bytes of deleted rows in the files, if the files are ours. Writes wait meanwhile."""
        await trio.lowlevel.checkpoint()

    async def free_bytes(self) -> int | None:
        """How much more the journal has room for; None where that cannot be told."""
        return None


class SharedDriver(Driver):
    """The driver of a database that many nodes use at once."""

    tag: str
    """The name under which the database lists this process's connections."""
    channel: str
    """Where to NOTIFY the nodes of this journal."""

    @property
    @abstractmethod
    def round_trip(self) -> float:
        """Seconds that the quickest of the latest exchanges with the database took."""

    @abstractmethod
    async def prepare(self) -> None:
        """Make or migrate the journal. Any number of nodes may do so at once."""

    @abstractmethod
    async def write_unqueued(self, work: Callable[[Connection], T]) -> T:
        """`write` that does not queue behind commits. `work` may be run twice."""

    @abstractmethod
    def listen(self) -> AbstractAsyncContextManager[Listener]:
        """A function that waits for the next notifications. It raises rather than miss one."""


def on_virtual_clock() -> bool:
    """Whether time jumps ahead when all tasks wait, as it would while a thread works."""
    return hasattr(trio.lowlevel.current_clock(), "autojump_threshold")


async def run_in_thread(work: Callable[[], T], limiter: trio.CapacityLimiter, timeout: float) -> T:
    """Run `work`, or raise `JournalError` when the time is up. The thread keeps its token until it ends."""
    # The result counts even if the event loop was too busy to take it in time.
    results: list[T] = []
    with deadline_after(timeout):
        await trio.to_thread.run_sync(lambda: results.append(work()), limiter=limiter, abandon_on_cancel=True)
    if not results:
        raise no_answer(timeout)
    return results.pop()


def deadline_after(timeout: float) -> trio.CancelScope:
    return trio.CancelScope(deadline=math.inf if on_virtual_clock() else trio.current_time() + timeout)


def no_answer(timeout: float) -> JournalError:
    return JournalError(f"the journal failed: the database did not answer within {timeout:g}s")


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
    """Run `sql` with its `VALUES {rows}` filled in. A value that can be large belongs in the last column.

    Many rows go in a statement: `executemany` would take the GIL back from the event loop for each one.
    SQLite takes longer to compile such a statement than to run it, so they come in a few sizes only.
    """
    if not rows:
        return
    if isinstance(db, Remote):
        db.insert(sql, rows)
        return
    for chunk in chunks(rows):
        width, room = len(chunk[0]), _room_for(chunk)
        statement, values = _statement_for(sql, width, room), list(chain.from_iterable(chunk))
        size = sum(map(length_hint, values[width - 1 :: width]))
        values += [0] * (width * (room - len(chunk)))
        values.append(len(chunk))
        db.execute(statement, values)
        if size > MAX_RETAINED_PARAMETERS:
            db.execute(statement, [0] * len(values))


def _room_for(items: Sized) -> int:
    return 1 << (len(items) - 1).bit_length()


@cache
def _statement_for(sql: str, width: int, room: int) -> str:
    """`sql` with room for so many rows, and a last parameter that says how many of them count."""
    return sql.replace("VALUES {rows}", f"SELECT * FROM (VALUES {','.join([marks(width)] * room)}) LIMIT ?")


def stream(db: Connection, sql: str, parameters: Sequence[Any]) -> Iterable[Row]:
    """Rows that may be large, fetched as they are wanted."""
    return db.stream(sql, parameters) if isinstance(db, Remote) else db.execute(sql, parameters)


def among(db: Connection, sql: str, keys: Sequence[Any]) -> Iterator[Row]:
    """The rows of `sql` with its `{keys}` filled in."""
    for chunk in chunks(keys):
        yield from db.execute(sql.format(keys=marks(len(chunk))), chunk)


def change_among(db: Connection, sql: str, keys: Sequence[Any]) -> None:
    for chunk in chunks(keys):
        room = _room_for(chunk)
        db.execute(sql.format(keys=marks(room)), [*chunk, *[chunk[0]] * (room - len(chunk))])
