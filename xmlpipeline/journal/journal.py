"""The journal as the rest of the runtime sees it: queries, and a committer for changes."""

import re
from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import AbstractAsyncContextManager, AsyncExitStack, asynccontextmanager, nullcontext
from pathlib import Path
from typing import Concatenate, ParamSpec, TypeVar
from weakref import WeakValueDictionary

import trio

from xmlpipeline.journal import lists, reads, removal
from xmlpipeline.journal.committer import Committer
from xmlpipeline.journal.driver import Connection, Driver, JournalError, SharedDriver, chunks
from xmlpipeline.journal.rows import Event, Message, Page, Query, Record, StoredThread, Thread, Usage, now
from xmlpipeline.journal.search import Matches, Search
from xmlpipeline.journal.sqlite import FileDriver, MemoryDriver

P = ParamSpec("P")
T = TypeVar("T")


class Journal:
    """An open journal. Each query sees one snapshot of what is committed, or raises `JournalError`."""

    def __init__(self, driver: Driver) -> None:
        self._driver = driver
        self._locks: WeakValueDictionary[str, trio.Lock] = WeakValueDictionary()
        self.lock_across_nodes: Callable[..., AbstractAsyncContextManager[object]] = lambda *_: nullcontext()
        """The second half of `exclusive`, which a node sets as it joins."""

    @property
    def shared(self) -> SharedDriver | None:
        """The driver, if other nodes may be using the same database."""
        return self._driver if isinstance(self._driver, SharedDriver) else None

    @property
    def skew(self) -> int:
        """How many microseconds the database's clock is ahead of this machine's."""
        return self._driver.skew

    @property
    def in_memory(self) -> bool:
        return isinstance(self._driver, MemoryDriver)

    def now(self) -> int:
        """The time by the database's clock, on which all nodes agree."""
        return now() + self._driver.skew

    def committer(self) -> Committer:
        return Committer(self._driver)

    @asynccontextmanager
    async def exclusive(self, *names: str) -> AsyncIterator[None]:
        """Keep out everyone else who gives one of these names, so as to read, decide and commit in peace."""
        async with self.all_exclusive_here(names), self.lock_across_nodes(*names):
            yield

    @asynccontextmanager
    async def all_exclusive_here(self, names: Sequence[str]) -> AsyncIterator[None]:
        async with AsyncExitStack() as stack:
            for name in sorted(set(names)):  # In one order, so that no two callers wait for each other.
                await stack.enter_async_context(self.exclusive_here(name))
            yield

    def exclusive_here(self, name: str) -> trio.Lock:
        """`exclusive` within this process, for what only a thread's owner changes."""
        return self._locks.setdefault(name, trio.Lock())

    async def probe(self, size: int) -> None:
        """Raise `JournalError` unless `size` bytes can be written, once all is mended that can be."""
        await self._driver.repair()
        await self._driver.write(touch_tables)
        put = "INSERT INTO states (thread_id, actor, value) VALUES ('', '', ?) ON CONFLICT DO NOTHING"
        await self._driver.write(lambda db: db.execute(put, ["." * size]))
        await self._driver.write(lambda db: db.execute("DELETE FROM states WHERE thread_id = ''"))

    async def write_directly(self, work: Callable[[Connection], object]) -> None:
        """Run a transaction of its own. It is for when no committer is running, on any node."""
        await self._driver.write(work)

    async def free_bytes(self) -> int | None:
        """How much more it has room for; None where that cannot be told."""
        return await self._driver.free_bytes()

    async def scrub(self) -> None:
        """Leave no bytes of deleted rows in a SQLite journal's files. Commits wait meanwhile."""
        await self._driver.scrub()

    async def scrubbed(self) -> None:
        """Return when no `scrub` is at work."""
        while self._driver.scrubbing is not None:
            await self._driver.scrubbing.wait()

    async def read(self, query: Callable[Concatenate[Connection, P], T], *args: P.args, **kw: P.kwargs) -> T:
        return await self._driver.read(lambda db: query(db, *args, **kw))

    async def totals(self) -> lists.Totals:
        return await self.read(lists.totals)

    async def snapshot(self, limit: int = 100) -> lists.Snapshot:
        return await self.read(lists.snapshot, limit)

    async def threads(self, query: Query) -> Page[Thread]:
        """Newest first. `since` goes by when a thread was made."""
        return await self.read(lists.threads, query)

    async def search(self, query: Query, text: str, redact: Callable[[str], str]) -> Matches:
        """The threads that pass the query and have the text, as far back as there is time for."""
        search = Search(query, text, redact)
        while not search.ended:
            async with self.exclusive_here("search"):  # They take turns, and leave the other readers free.
                await self.read(search.scan)
        return await self.read(search.page)

    async def thread(self, thread_id: str) -> Thread | None:
        return await self.read(reads.thread, thread_id) if _storable(thread_id) else None

    async def messages(self, query: Query, *, xml: bool = False) -> Page[Message]:
        """Newest first. Dead letters have the status `failed`, and pending approvals `held`."""
        return await self.read(lists.messages, query, xml)

    async def thread_messages(self, thread_id: str, query: Query, *, xml: bool = False) -> Page[Message]:
        """Oldest first."""
        return await self.read(lists.thread_messages, thread_id, query, xml)

    async def replies(self, thread_id: str, after: int, to: str, *, xml: bool = False) -> list[Message]:
        """The messages of a thread that reached `to` after the given seq, oldest first."""
        return await self.read(reads.replies, thread_id, after, to, xml)

    async def caused_by(self, thread_id: str, sender: str, recipient: str) -> set[str]:
        """The ids of a thread's messages between these two, and of all that they led to."""
        return await self.read(reads.caused_by, thread_id, sender, recipient)

    async def waits(self, thread_id: str) -> list[str]:
        """The names that the thread's steps are waiting for with `wait_for`."""
        return await self.read(reads.unanswered_waits, thread_id)

    async def usage(self, thread_id: str = "") -> list[Usage]:
        """By agent and model: of one thread, or of all that there have ever been."""
        return await self.read(reads.usage, thread_id)

    async def events_after(
        self, seq: int, limit: int, max_bytes: int | None = None
    ) -> list[Message | Event] | None:
        """The next journalled events; None if some of them are gone, or `seq` is not of this journal."""
        return await self.read(reads.events_after, seq, limit, max_bytes)

    async def thread_events(
        self,
        thread_id: str,
        *kinds: str,
        after: int = 0,
        later_than: int = 0,
        limit: int = 1000,
        max_bytes: int | None = None,
    ) -> list[Event]:
        """A thread's events of the given kinds (or of all) after a seq and a time, oldest first.

        The events of one commit share a time, and no later commit has the same or an earlier one.
        """
        return await self.read(reads.thread_events, thread_id, kinds, after, later_than, limit, max_bytes)

    async def record(self, kind: str, record_id: str) -> Record | None:
        return await self.read(reads.record, kind, record_id) if _storable(record_id) else None

    async def thread_record(self, thread_id: str, kind: str) -> Record | None:
        """The record of a kind of which a thread has at most one."""
        return await self.read(reads.thread_record, thread_id, kind) if _storable(thread_id) else None

    async def records(
        self,
        kind: str,
        *,
        parent: str | None = None,
        statuses: Sequence[str] = (),
        newest_first: bool = False,
        limit: int = 1000,
        offset: int = 0,
        max_bytes: int | None = None,
    ) -> list[Record]:
        """In the order in which they were first written. They end early once they add up to `max_bytes`."""
        return await self.read(reads.records, kind, parent, statuses, newest_first, limit, offset, max_bytes)

    async def unfinished(self) -> list[StoredThread]:
        """Every active thread, with its unfinished messages. Nothing may be changing them."""
        ids = await self.read(reads.active_thread_ids)
        # In many reads, since each has a deadline.
        return [thread for chunk in chunks(ids) for thread in await self.stored(chunk)]

    async def stored(self, ids: Sequence[str], statuses: Sequence[str] = ()) -> list[StoredThread]:
        """Those of the threads that exist, each with its messages of these statuses, or its pending ones."""
        return await self.read(reads.stored_threads, list(filter(_storable, ids)), statuses or reads.PENDING)

    async def expired(self, before: int, after_seq: int, limit: int) -> list[tuple[int, str]]:
        return await self.read(removal.expired, before, after_seq, limit)


_UNSTORABLE = re.compile(r"[\0\ud800-\udfff]")


def touch_tables(db: Connection) -> None:
    """Change nothing, but wait or fail as the writing of a message would: on a lock, or a missing right."""
    for table in ("threads", "participants", "messages", "deliveries", "events", "tallies"):
        db.execute(f"INSERT INTO {table} SELECT * FROM {table} WHERE 0 = 1")


def _storable(key: str) -> bool:
    """False for text that is the key of nothing, and that a database may refuse even to look for."""
    return _UNSTORABLE.search(key) is None


@asynccontextmanager
async def open_journal(store: str) -> AsyncIterator[Journal]:
    """Open `memory`, a SQLite file or a `postgresql://` URL, making or migrating the journal as needed."""
    driver = MemoryDriver() if store == "memory" else await trio.to_thread.run_sync(driver_for, store)
    try:
        if isinstance(driver, SharedDriver):
            await driver.prepare()
        yield Journal(driver)
    finally:
        with trio.CancelScope(shield=True):
            await driver.aclose()


def driver_for(store: str) -> Driver:
    """It blocks. A shared driver has not touched its database yet."""
    if not store.startswith("postgresql://"):
        return FileDriver(Path(store))
    try:
        from xmlpipeline.journal.postgres import PostgresDriver
    except ImportError:
        raise JournalError(
            "a PostgreSQL store needs an extra: pip install '.[postgres]' in a clone"
        ) from None
    return PostgresDriver(store)
