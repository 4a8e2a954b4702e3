"""The SQLite drivers: a file that admits one process, and a database in memory."""

import logging
import queue
import sqlite3
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import TypeVar

import trio

from xmlpipeline.journal.driver import READ_TIMEOUT, Connection, Driver, JournalError, number, run_in_thread
from xmlpipeline.journal.files import ALL, DATABASE, LOCK, LOG, OpenFiles, beside
from xmlpipeline.journal.migrations import Dialect, migrate, refuse_newer
from xmlpipeline.journal.writer_thread import write_in_thread

log = logging.getLogger("xmlpipeline")

T = TypeVar("T")

DIALECT = Dialect(int64="INTEGER", text="TEXT", clustered="WITHOUT ROWID")
READERS = 3
BUSY_TIMEOUT = 5.0
"""How long a write waits for another program, such as a backup, to let go of the file."""
WRITE_TIMEOUT = 60.0
CLOSE_TIMEOUT = 10.0
FULL_CHECK_INTERVAL = 1.0
"""Each commit checks the two files that hold it. The others are checked once in so many seconds."""


class FileDriver(Driver):
    """One writer and a few readers on a WAL file with `synchronous=FULL`. Opening it blocks."""

    def __init__(self, path: Path) -> None:
        self._readers: queue.SimpleQueue[sqlite3.Connection] = queue.SimpleQueue()
        self._closed = False
        self._next_full_check = 0.0
        try:
            self._path = path = path.resolve()
            path.parent.mkdir(parents=True, exist_ok=True)
            with ExitStack() as undo:
                self._lock = undo.enter_context(closing(_lock(path)))
                if not path.exists():
                    path.touch(mode=0o600)  # Payloads are kept whole, secret fields too.
                self._open()
                undo.pop_all()
        except (sqlite3.Error, OSError, JournalError) as error:
            raise JournalError(f"cannot open the journal {path}: {error}") from None
        # Limiters of our own: handlers that fill trio's shared one must not hold up the journal.
        self._writing = trio.CapacityLimiter(1)
        self._reading = trio.CapacityLimiter(READERS)

    async def read(self, work: Callable[[Connection], T]) -> T:
        return await run_in_thread(partial(self._read, work), self._reading, READ_TIMEOUT)

    async def write(self, work: Callable[[Connection], T]) -> T:
        while self.scrubbing is not None:  # That takes as long as the file is large, so no timeout runs yet.
            await self.scrubbing.wait()
        return await write_in_thread(partial(self._write, work), self._writing, WRITE_TIMEOUT)

    async def scrub(self) -> None:
        ended = self.scrubbing = trio.Event()
        try:
            await trio.to_thread.run_sync(self._scrub, limiter=self._writing)
        finally:
            self.scrubbing = None
            ended.set()

    async def repair(self) -> None:
        await run_in_thread(self._repair, self._writing, WRITE_TIMEOUT)

    async def free_bytes(self) -> int | None:
        def measure(db: Connection) -> int | None:
            unused = number(db, "PRAGMA freelist_count") * number(db, "PRAGMA page_size")
            with suppress(OSError):
                return self._files.free_bytes() + unused
            return None

        return await self.read(measure)

    async def aclose(self) -> None:
        self._closed = True
        with suppress(JournalError):  # A disk that hangs must not keep the process from ending.
            await run_in_thread(self._close, self._writing, CLOSE_TIMEOUT)

    def _open(self) -> None:
        with ExitStack() as opened, ExitStack() as connections:
            writer = connections.enter_context(closing(_connect(self._path)))
            _prepare(writer)
            readers = [connections.enter_context(closing(_connect(self._path))) for _ in range(READERS)]
            for db in (writer, *readers):  # A connection opens the log when it first reads.
                self._schema_version = number(db, "PRAGMA schema_version")
            self._files = opened.enter_context(closing(OpenFiles(self._path)))
            opened.push(connections.pop_all())
            self._writer, self._opened = writer, opened.pop_all()
        for reader in readers:
            self._readers.put(reader)

    def _close_connections(self) -> list[sqlite3.Connection]:
        """Wait for the reads that are under way. Returns the readers, for later reads to fail on."""
        readers = [self._readers.get() for _ in range(READERS)]
        self._opened.close()
        return readers

    def _close(self) -> None:
        with suppress(OSError, sqlite3.Error, JournalError):
            if not self._files.closed and any(map(self._files.change, ALL)):
                self._empty_log()
                self._restore_files()
        for reader in self._close_connections():
            self._readers.put(reader)
        self._lock.close()

    def _read(self, work: Callable[[Connection], T]) -> T:
        db = self._readers.get()
        try:
            return _transact(db, "BEGIN", work)
        finally:
            self._readers.put(db)

    def _write(self, work: Callable[[Connection], T]) -> T:
        try:
            result = _transact(self._writer, "BEGIN IMMEDIATE", work)
            if (now := time.monotonic()) < self._next_full_check:
                self._files.require(DATABASE, LOG)
            else:
                self._files.require(*ALL)
                self._next_full_check = now + FULL_CHECK_INTERVAL
        except JournalError:
            self._empty_log()
            raise
        return result

    def _scrub(self) -> None:
        """Write the file anew. `secure_delete` would not do: it misses the copies that page splits leave."""
        with _reporting():
            self._files.require(*ALL)
            if self._empty_log():  # First, or each try would add a copy of the database to the log.
                self._writer.execute("PRAGMA temp_store = FILE")
                try:
                    self._writer.execute("VACUUM")
                finally:
                    self._writer.execute("PRAGMA temp_store = MEMORY")
                    emptied = self._empty_log()
                    self._files.accept_size()
                if emptied:
                    return
        raise JournalError("another program, such as a backup, is reading the journal")

    def _empty_log(self) -> bool:
        """The log may be what has taken up the room. And left behind, it would spoil a file put beside it."""
        with suppress(sqlite3.Error):
            return not number(self._writer, "PRAGMA wal_checkpoint(TRUNCATE)")
        return False

    def _repair(self) -> None:
        """Open the files anew, if they have changed and nothing is lost by that."""
        with _reporting():
            if self._closed:
                raise JournalError("the journal is closed")
            if self._files.closed:
                self._reopen()
            elif any(map(self._files.change, ALL)):
                self._restore_files()
                self._reopen()

    def _restore_files(self) -> None:
        files, path = self._files, self._path
        change = files.change(DATABASE)
        lost = files.deleted and not path.exists()
        vacuumed = files.shrunk and number(self._writer, "PRAGMA schema_version") > self._schema_version
        if change and not (lost or vacuumed):
            raise JournalError(
                f"the journal failed: '{path}' was {change}. Put it back, or restart to use what is there"
            )
        path.parent.mkdir(parents=True, exist_ok=True)
        if files.change(LOCK):
            old, self._lock = self._lock, _lock(path)
            old.close()
            files.accept(LOCK)
        if lost:
            files.write_back(self._writer)
            log.warning("the journal %s had been deleted, and was written back whole", path)
        elif not self._empty_log():
            raise JournalError(f"the journal failed: the log of '{path}' cannot be written into it")

    def _reopen(self) -> None:
        closed = self._close_connections()
        try:
            if not self._path.exists():
                raise JournalError(f"the journal failed: '{self._path}' was deleted or moved")
            self._open()
        except BaseException:
            for reader in closed:
                self._readers.put(reader)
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
    lock = _connect(beside(path, LOCK), timeout=1.0)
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


@contextmanager
def _reporting() -> Iterator[None]:
    try:
        yield
    except (sqlite3.Error, OSError) as error:
        raise JournalError(f"the journal failed: {error}") from error


def _transact(db: sqlite3.Connection, begin: str, work: Callable[[Connection], T]) -> T:
    try:
        db.execute(begin)
        with db:
            return work(db)
    except sqlite3.Error as error:
        raise JournalError(f"the journal failed: {error}") from error
