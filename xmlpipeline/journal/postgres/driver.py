"""The journal on PostgreSQL: reading, writing, and listening to the other nodes."""

import re
import secrets
import time
from collections import deque
from collections.abc import AsyncIterator, Callable, Iterator
from contextlib import asynccontextmanager, contextmanager
from functools import partial
from typing import Any, TypeVar
from urllib.parse import unquote

import psycopg
import trio
from psycopg.conninfo import conninfo_to_dict

from xmlpipeline.forking import close_in_children
from xmlpipeline.journal.driver import (
    READ_TIMEOUT,
    Connection,
    JournalError,
    Listener,
    SharedDriver,
    number,
    run_in_thread,
)
from xmlpipeline.journal.migrations import Dialect, migrate
from xmlpipeline.journal.postgres.garbage import no_full_collection
from xmlpipeline.journal.postgres.pool import Pool
from xmlpipeline.journal.postgres.session import SILENCE_TIMEOUT, STATEMENT_TIMEOUT, Session
from xmlpipeline.journal.postgres.transaction import Transaction

T = TypeVar("T")

DIALECT = Dialect(int64="BIGINT", text='TEXT COLLATE "C"', clustered="")
READERS = 3
IDLE_WRITE_TIMEOUT = 3.0
"""PostgreSQL ends a session that is silent for so many seconds in the middle of a write."""
MIGRATION_TIMEOUT = 900.0
"""Seconds for each statement of a migration, and for the wait while another node migrates."""
MIGRATION_LOCK_TIMEOUT = 5.0
"""Seconds that a migration waits for a table. Meanwhile the running nodes can commit nothing."""
QUIET_TIMEOUT = 2.0
"""After so many seconds without a notification, a node sends itself one to see that they still arrive."""
ROUND_TRIPS_KEPT = 10

_ECHO = "echo"
_POOLED = (
    "cannot use the journal: notifications do not reach this node, which is what a connection pooler in "
    "transaction mode does. Connect to PostgreSQL directly, or set the pooler to session mode"
)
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
    "target_session_attrs": "primary",
}
_SETTINGS = f"""
SET jit = off; SET statement_timeout = '{STATEMENT_TIMEOUT:g}s'; SET idle_session_timeout = 0;
SET idle_in_transaction_session_timeout = '{READ_TIMEOUT:g}s';
SELECT set_config('synchronous_commit', 'on', false) WHERE current_setting('synchronous_commit') = 'off';
SELECT pg_backend_pid()"""


class PostgresDriver(SharedDriver):
    """Up to `READERS` + 3 connections: the others write, renew the lease, and listen."""

    def __init__(self, url: str) -> None:
        self.tag = f"xmlpipeline {secrets.token_hex(8)}"
        self._url = url
        self._echo_channel = self.tag.replace(" ", "_")
        self._round_trips = deque([0.0], ROUND_TRIPS_KEPT)
        self._readers = Pool(self._connect, _BEGIN_READ, READERS, repeatable=True)
        self._writer = Pool(self._connect, _BEGIN_WRITE, 1, around=no_full_collection)
        self._unqueued = Pool(self._connect, _BEGIN_WRITE, 1, repeatable=True, around=no_full_collection)

    @property
    def round_trip(self) -> float:
        return min(self._round_trips.copy())  # Other threads add to it.

    async def prepare(self) -> None:
        with self._reporting("cannot open the journal"):
            self.channel = await self._writer.run(prepare_schema)
            await self.write_unqueued(lambda db: None)

    async def read(self, work: Callable[[Connection], T]) -> T:
        with self._reporting():
            return await self._readers.run(work, READ_TIMEOUT)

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
        connect = partial(self._connect, f"LISTEN {self.channel}; LISTEN {self._echo_channel};")
        with self._reporting():
            session = await run_in_thread(connect, trio.CapacityLimiter(1), READ_TIMEOUT)
        try:
            if not (early := await self._echo(session)):
                raise JournalError(_POOLED)
            yield partial(self._notifications, session, early)
        finally:
            session.close()

    async def repair(self) -> None:
        for pool in (self._readers, self._writer, self._unqueued):
            pool.close_idle()  # Whatever has happened may have left them silent, or on the wrong server.

    async def aclose(self) -> None:
        for pool in (self._readers, self._writer, self._unqueued):
            await pool.aclose()

    async def _notifications(self, session: Session, early: list[str]) -> list[str]:
        found = early.copy()
        early.clear()
        while not (found := [text for text in found if text != _ECHO]):
            if not (found := await self._receive(session, QUIET_TIMEOUT) or await self._echo(session)):
                await trio.to_thread.run_sync(session.end_if_silent, abandon_on_cancel=True)
                raise JournalError("the journal failed: PostgreSQL: the listening connection went silent")
        return found

    async def _echo(self, session: Session) -> list[str]:
        """Notify the session from another connection, and return whatever it then receives."""
        with self._reporting():
            await self._unqueued.run(lambda db: db.execute(f"NOTIFY {self._echo_channel}, ?", [_ECHO]))
        return await self._receive(session, SILENCE_TIMEOUT)

    async def _receive(self, session: Session, timeout: float) -> list[str]:
        deadline = trio.current_time() + timeout
        with self._reporting():
            while True:
                late = trio.current_time() >= deadline
                session.pgconn.consume_input()
                if (found := [note.extra.decode() for note in iter(session.pgconn.notifies, None)]) or late:
                    return found
                # TLS may have read ahead of what the socket shows.
                with trio.move_on_at(min(deadline, trio.current_time() + 1)):
                    await trio.lowlevel.wait_readable(session.fileno())

    def _connect(self, first: str = "") -> Session:
        session = self._open(first)
        session.reconnect, session.on_round_trip = self._open, self._round_trips.append
        return session

    def _open(self, first: str = "") -> Session:
        try:
            given = conninfo_to_dict(self._url)
        except (psycopg.Error, UnicodeError) as error:
            raise psycopg.ProgrammingError(_why_unreadable(self._url, error)) from None
        options: dict[str, Any] = (
            _DEFAULTS | given | {"application_name": self.tag, "client_encoding": "UTF8"}
        )
        session = Session.connect(autocommit=True, prepare_threshold=None, **options)
        close_in_children(session)
        try:
            [(session.backend,)] = session.exchange(f"{first}{_SETTINGS}".encode())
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
            if isinstance(error, psycopg.errors.DiskFull):  # Its own words may be about something else.
                reason = f"its disk is full: {reason}"
            raise JournalError(f"{what}: PostgreSQL: {_without_password(reason, self._url)}") from None


def prepare_schema(db: Connection) -> str:
    """Migrate, and return the journal's own channel: one database may hold a journal in each schema."""
    [(schema, encoding)] = db.execute("SELECT current_schema(), current_setting('server_encoding')")
    if schema is None:
        raise JournalError("cannot open the journal: no schema in the search_path exists; create it first")
    if encoding != "UTF8":
        raise JournalError(f"cannot open the journal: the database's encoding is {encoding}, not UTF8")
    assert isinstance(db, Transaction)
    db.allow(MIGRATION_TIMEOUT)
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
