"""Connections to PostgreSQL: psycopg's blocking ones, used from worker threads and remade when they break."""

import math
import re
import secrets
import time
from collections.abc import AsyncIterator, Callable, Iterator
from contextlib import asynccontextmanager, contextmanager, suppress
from functools import partial
from typing import Any, TypeVar
from urllib.parse import unquote

import psycopg
import trio
from psycopg.conninfo import conninfo_to_dict

from xmlpipeline.journal.driver import Connection, JournalError, Listener, SharedDriver, number
from xmlpipeline.journal.migrations import Dialect, migrate
from xmlpipeline.journal.postgres.transaction import Transaction

T = TypeVar("T")
Session = psycopg.Connection[Any]

DIALECT = Dialect(int64="BIGINT", text='TEXT COLLATE "C"', clustered="")
READERS = 3
READ_TIMEOUT = 30.0
IDLE_WRITE_TIMEOUT = 3.0
"""PostgreSQL ends a session that is silent for so many seconds in the middle of a write."""
MIGRATION_TIMEOUT = 900.0
"""Seconds for each statement of a migration, and for the wait while another node migrates."""
MIGRATION_LOCK_TIMEOUT = 5.0
"""Seconds that a migration waits for a table. Meanwhile the running nodes can commit nothing."""

_BEGIN_READ = b"BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY"
_BEGIN_WRITE = b"BEGIN ISOLATION LEVEL READ COMMITTED; SET LOCAL idle_in_transaction_session_timeout = %d" % (
    IDLE_WRITE_TIMEOUT * 1000
)
_MIGRATION_LOCK = int.from_bytes(b"xmlp")

# The URL may override these.
_DEFAULTS = {
    "connect_timeout": 5,
    "keepalives_idle": 5,
    "keepalives_interval": 2,
    "keepalives_count": 3,
    "tcp_user_timeout": 15_000,
}
_SETTINGS = f"""
SET jit = off; SET statement_timeout = '60s'; SET idle_session_timeout = 0;
SET idle_in_transaction_session_timeout = '{READ_TIMEOUT:g}s';
SELECT set_config('synchronous_commit', 'on', false) WHERE current_setting('synchronous_commit') = 'off'"""


class PostgresDriver(SharedDriver):
    """Up to `READERS` + 3 connections: the others write, renew the lease, and listen."""

    def __init__(self, url: str) -> None:
        self.tag = f"xmlpipeline {secrets.token_hex(8)}"
        self._url = url
        self._readers = _Pool(self._connect, _BEGIN_READ, READERS, repeatable=True)
        self._writer = _Pool(self._connect, _BEGIN_WRITE, 1)
        self._unqueued = _Pool(self._connect, _BEGIN_WRITE, 1, repeatable=True)

    async def prepare(self) -> None:
        with self._reporting("cannot open the journal"):
            self.channel = await self._writer.run(prepare_schema)
            await self.write_unqueued(lambda db: None)

    async def read(self, work: Callable[[Connection], T]) -> T:
        with self._reporting(), trio.move_on_after(READ_TIMEOUT):
            return await self._readers.run(work)
        raise JournalError(f"PostgreSQL did not answer within {READ_TIMEOUT:g}s")

    async def write(self, work: Callable[[Connection], T]) -> T:
        with self._reporting():
            return await self._writer.run(work)

    async def write_unqueued(self, work: Callable[[Connection], T]) -> T:
        def timed(db: Connection) -> T:
            before = time.time_ns() // 1000
            theirs = number(db, "SELECT micros()")
            after = time.time_ns() // 1000
            # The server read its clock between our two readings, so a skew within that range is none.
            self.skew = min(max(self.skew, theirs - after), theirs - before)
            return work(db)

        with self._reporting():
            return await self._unqueued.run(timed)

    @asynccontextmanager
    async def listen(self) -> AsyncIterator[Listener]:
        with self._reporting():
            session = await trio.to_thread.run_sync(self._connect, f"LISTEN {self.channel}")
        try:
            yield partial(self._notifications, session)
        finally:
            session.close()

    async def aclose(self) -> None:
        for pool in (self._readers, self._writer, self._unqueued):
            await pool.aclose()

    async def _notifications(self, session: Session) -> list[str]:
        with self._reporting():
            while True:
                session.pgconn.consume_input()
                if found := [note.extra.decode() for note in iter(session.pgconn.notifies, None)]:
                    return found
                with trio.move_on_after(1):  # TLS may have read ahead of what the socket shows.
                    await trio.lowlevel.wait_readable(session.fileno())

    def _connect(self, then: str = "") -> Session:
        try:
            given = conninfo_to_dict(self._url)
        except (psycopg.Error, UnicodeError) as error:
            raise psycopg.ProgrammingError(_why_unreadable(self._url, error)) from None
        options: dict[str, Any] = (
            _DEFAULTS | given | {"application_name": self.tag, "client_encoding": "UTF8"}
        )
        session = psycopg.connect(autocommit=True, prepare_threshold=None, **options)
        try:
            session.execute(f"{_SETTINGS}; {then}".encode())
        except BaseException:
            session.close()
            raise
        return session

    @contextmanager
    def _reporting(self, what: str = "the journal failed") -> Iterator[None]:
        try:
            yield
        except psycopg.Error as error:
            # Only the first line: the others may quote a statement, and with it a payload.
            reason = error.diag.message_primary or str(error).partition("\n")[0]
            raise JournalError(f"{what}: PostgreSQL: {_without_password(reason, self._url)}") from None


class _Pool:
    """Runs transactions. One that is cancelled is left to end by itself, since a server may never answer."""

    def __init__(
        self, connect: Callable[[], Session], begin: bytes, size: int, *, repeatable: bool = False
    ) -> None:
        self._connect = connect
        self._begin = begin
        self._repeatable = repeatable
        self._idle: list[Session] = []
        self._closed = False
        self._limiter = trio.CapacityLimiter(size)

    async def run(self, work: Callable[[Connection], T]) -> T:
        return await trio.to_thread.run_sync(self._run, work, limiter=self._limiter, abandon_on_cancel=True)

    async def aclose(self) -> None:
        self._closed = True
        with trio.move_on_after(IDLE_WRITE_TIMEOUT):
            while self._limiter.borrowed_tokens:  # noqa: ASYNC110
                await trio.sleep(0.005)
        self._limiter.total_tokens = math.inf  # Late callers must fail, not wait for ever.
        self._close_idle()

    def _run(self, work: Callable[[Connection], T]) -> T:
        if self._closed:
            raise JournalError("the journal is closed")
        if (session := self._take()) is not None:
            try:
                return self._transact(session, work)
            except psycopg.OperationalError as error:
                # The server may have been restarted since this connection was last used.
                if not self._repeatable or isinstance(error, psycopg.errors.QueryCanceled):
                    raise
        return self._transact(self._connect(), work)

    def _transact(self, session: Session, work: Callable[[Connection], T]) -> T:
        try:
            transaction = Transaction(session, self._begin)
            result = work(transaction)
            transaction.commit()
        except BaseException:
            session.close()
            raise
        self._idle.append(session)
        if self._closed:
            self._close_idle()
        return result

    def _take(self) -> Session | None:
        with suppress(IndexError):
            return self._idle.pop()
        return None

    def _close_idle(self) -> None:
        while (session := self._take()) is not None:
            session.close()


def prepare_schema(db: Connection) -> str:
    """Migrate, and return the journal's own channel: one database may hold a journal in each schema."""
    [(schema, encoding)] = db.execute("SELECT current_schema(), current_setting('server_encoding')")
    if schema is None:
        raise JournalError("cannot open the journal: no schema in the search_path exists; create it first")
    if encoding != "UTF8":
        raise JournalError(f"cannot open the journal: the database's encoding is {encoding}, not UTF8")
    db.execute(f"SET LOCAL statement_timeout = '{MIGRATION_TIMEOUT:g}s'")
    db.execute("SELECT pg_advisory_xact_lock(?, hashtext(?))", [_MIGRATION_LOCK, schema])
    db.execute(f"SET LOCAL lock_timeout = '{MIGRATION_LOCK_TIMEOUT:g}s'")
    tables = {
        name for (name,) in db.execute("SELECT tablename FROM pg_tables WHERE schemaname = ?", [schema])
    }
    if tables and "journal_format" not in tables:
        raise JournalError(
            f"cannot open the journal: the schema {schema} has tables of some other program, and was left as "
            "it is. Use an empty database, or add ?options=-csearch_path%3DNAME to name an empty schema"
        )
    if not tables:
        db.execute(
            "CREATE OR REPLACE FUNCTION micros() RETURNS BIGINT LANGUAGE SQL "
            "AS 'SELECT (extract(epoch FROM clock_timestamp()) * 1000000)::BIGINT'"
        )
    try:
        migrate(db, DIALECT, number(db, "SELECT version FROM journal_format") if tables else 0)
        # This also sends the migration's last statements.
        return "xmlpipeline_" + str(number(db, "SELECT oid FROM pg_namespace WHERE nspname = ?", [schema]))
    except psycopg.errors.LockNotAvailable:
        raise JournalError(
            "cannot migrate the journal: another session, such as a running pg_dump, has held one of its "
            f"tables for {MIGRATION_LOCK_TIMEOUT:g}s. It was left as it is; start again when that has ended"
        ) from None


def _why_unreadable(url: str, error: Exception) -> str:
    """It quotes nothing, since any part of such a URL may be a piece of the password."""
    if "URI query parameter" in str(error) and "@" not in url.partition("?")[2]:
        return "the store's URL has an option that PostgreSQL does not know; check each NAME=VALUE after ?"
    return (
        "the store is not a URL that PostgreSQL can read; "
        "write / @ : ? and % in a password as %2F %40 %3A %3F and %25"
    )


def _without_password(text: str, url: str) -> str:
    """Mask each part of the password, since one that is not escaped is read as a host, port or database."""
    credentials = url.partition("://")[2].rpartition("@")[0]
    passwords = [credentials.partition(":")[2], *re.findall(r"[?&]\w*password=([^&]*)", url)]
    parts = {part for password in passwords for part in (password, *re.split(r"[/@:?,]", password))}
    for part in sorted(filter(None, parts | set(map(unquote, parts))), key=len, reverse=True):
        text = re.sub(rf"(?<!\w){re.escape(part)}(?!\w)", "***", text)
    return text
