"""The SQLite drivers: a file that admits one process, and a database in memory."""

import sqlite3
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path
from typing import TypeVar

import trio

from xmlpipeline.journal.driver import Connection, Driver, JournalError, number
from xmlpipeline.journal.migrations import Dialect, migrate, refuse_newer

T = TypeVar("T")

DIALECT = Dialect(int64="INTEGER", text="TEXT", clustered="WITHOUT ROWID")
READERS = 3
BUSY_TIMEOUT = 5.0
"""How long a write waits for another program, such as a backup, to let go of the file."""


class FileDriver(Driver):
    """One writer and a few readers on a WAL file with `synchronous=FULL`. Opening it blocks."""

    def __init__(self, path: Path) -> None:
        try:
            with ExitStack() as opened:
                path = path.resolve()
                path.parent.mkdir(parents=True, exist_ok=True)
                opened.enter_context(closing(_lock(path)))
                if not path.exists():
                    path.touch(mode=0o600)  # Payloads are kept whole, secret fields too.
                self._writer = opened.enter_context(closing(_connect(path)))
                _prepare(self._writer)
                self._readers = [opened.enter_context(closing(_connect(path))) for _ in range(READERS)]
                self._opened = opened.pop_all()
        except (sqlite3.Error, OSError, JournalError) as error:
            raise JournalError(f"cannot open the journal {path}: {error}") from None
        # Limiters of our own: handlers that fill trio's shared one must not hold up the journal.
        self._writing = trio.CapacityLimiter(1)
        self._reading = trio.CapacityLimiter(READERS)

    async def read(self, work: Callable[[Connection], T]) -> T:
        return await trio.to_thread.run_sync(self._read, work, limiter=self._reading)

    async def write(self, work: Callable[[Connection], T]) -> T:
        return await trio.to_thread.run_sync(self._write, work, limiter=self._writing)

    async def aclose(self) -> None:
        for _ in range(READERS):
            await self._reading.acquire_on_behalf_of(object())
        self._reading.total_tokens += 1  # Late reads must fail, not wait for ever.
        await trio.to_thread.run_sync(self._opened.close, limiter=self._writing)

    def _read(self, work: Callable[[Connection], T]) -> T:
        db = self._readers.pop()
        try:
            return _transact(db, "BEGIN", work)
        finally:
            self._readers.append(db)

    def _write(self, work: Callable[[Connection], T]) -> T:
        try:
            return _transact(self._writer, "BEGIN IMMEDIATE", work)
        except JournalError:
            with suppress(sqlite3.Error):  # The log may be what has taken up the room.
                self._writer.execute("PRAGMA wal_checkpoint(TRUNCATE)").fetchall()
            raise


class MemoryDriver(Driver):
    """Uses no worker thread, so it works on a virtual clock."""

    def __init__(self) -> None:
        self._db = _connect(":memory:")
        _prepare(self._db)

    async def read(self, work: Callable[[Connection], T]) -> T:
        await trio.lowlevel.checkpoint()
        return _transact(self._db, "BEGIN", work)

    write = read

    async def aclose(self) -> None:
        self._db.close()


@contextmanager
def migrated_view(path: Path) -> Iterator[Connection]:
    """A file's journal in today's format. The file is locked meanwhile, and keeps its own format."""
    try:
        with ExitStack() as opened:
            try:
                opened.enter_context(closing(_lock(path.resolve())))
                db = opened.enter_context(closing(_connect(path)))
                db.execute("BEGIN IMMEDIATE")  # It is never committed.
                migrate(db, DIALECT, _version(db))
            except (OSError, JournalError) as error:
                raise JournalError(f"cannot open the journal {path}: {error}") from None
            yield db
    except sqlite3.Error as error:
        raise JournalError(f"cannot read the journal {path}: {error}") from None


def _connect(path: Path | str, timeout: float = BUSY_TIMEOUT) -> sqlite3.Connection:
    return sqlite3.connect(
        path, timeout=timeout, isolation_level=None, check_same_thread=False, cached_statements=160
    )


def _lock(path: Path) -> sqlite3.Connection:
    """Hold a lock that the system drops when the process dies. SQLite's own works on every platform."""
    lock = _connect(path.with_name(path.name + "-lock"), timeout=1.0)
    try:
        lock.execute("PRAGMA journal_mode = OFF")
        lock.execute("BEGIN EXCLUSIVE")
    except sqlite3.OperationalError as error:
        lock.close()
        if error.sqlite_errorcode != sqlite3.SQLITE_BUSY:
            raise
        raise JournalError(
            "it is in use by another process, and a SQLite journal admits one. "
            "Stop that one, or give this one another store"
        ) from None
    return lock


def _version(db: sqlite3.Connection) -> int:
    tables = {name for (name,) in db.execute("SELECT name FROM sqlite_master WHERE type = 'table'")}
    if tables and "journal_format" not in tables:
        raise JournalError("it is a database of some other program; it was left as it is")
    return number(db, "SELECT version FROM journal_format") if tables else 0


def _prepare(db: sqlite3.Connection) -> None:
    version = _version(db)
    refuse_newer(version)
    db.execute("PRAGMA journal_mode = WAL").fetchall()
    db.execute("PRAGMA synchronous = FULL")
    db.execute("PRAGMA fullfsync = ON")  # On macOS a plain fsync stops at the drive's cache.
    db.execute("PRAGMA temp_store = MEMORY")
    db.execute("PRAGMA journal_size_limit = 67108864").fetchall()
    _transact(db, "BEGIN IMMEDIATE", lambda db: migrate(db, DIALECT, version))


def _transact(db: sqlite3.Connection, begin: str, work: Callable[[Connection], T]) -> T:
    try:
        db.execute(begin)
        with db:
            return work(db)
    except sqlite3.Error as error:
        raise JournalError(f"the journal failed: {error}") from error
