"""How requests, a coordinator and watchers keep in step: a lock, a wake-up, and a thread's events."""

import math
from collections.abc import AsyncIterator, Awaitable, Callable, Collection
from contextlib import AbstractContextManager, asynccontextmanager
from functools import partial

import trio

from xmlpipeline.patterns.kernel import (
    STREAM_PAGE_BYTES,
    THREAD_ERASED,
    Context,
    Event,
    Filter,
    Journal,
    StreamPump,
    Watcher,
)

EventHandler = Callable[[Event], Awaitable[object]]


@asynccontextmanager
async def shielded_lock(journal: Journal, lock: str) -> AsyncIterator[None]:
    """Hold a lock on every node, and put off cancellation.

    A commit goes ahead even if whoever waits for it is cancelled, so a client that hangs up would otherwise
    free the lock before its change could be read.
    """
    async with journal.exclusive(lock):
        with trio.CancelScope(shield=True):
            yield


class Wakeup:
    """A resettable event that tells a coordinator to read its state again.

    It carries no value, so no signal needs to be trusted.
    """

    def __init__(self) -> None:
        self._event = trio.Event()

    def set(self) -> None:
        self._event.set()

    async def set_on_signal(self, ctx: Context, signal: str) -> None:
        """Set it at each such signal, until cancelled."""
        while True:
            await ctx.wait_for(signal)
            self.set()

    def clear(self) -> None:
        """Reset it. Call this before reading, so that what happens meanwhile is not missed."""
        self._event = trio.Event()

    async def wait(self) -> None:
        await self._event.wait()


async def follow(pump: StreamPump, thread_id: str, kinds: Collection[str], handle: EventHandler) -> None:
    """Give `handle` the thread's events of these kinds, and return when the thread has ended.

    Each journalled one comes once and in order; live ones come from now on. The caller then reads the
    outcome from its record, which also covers a thread that was killed before it could say anything.
    """
    with watch_thread(pump, thread_id, kinds) as watcher:
        # Read first: if it has ended by now, then all its events are among those read next.
        thread = await pump.journal.thread(thread_id)
        active = thread is not None and thread.status == "active"
        # Later ones are left to the watcher, which has them in order with the live ones.
        last = watcher.seq if active else math.inf
        seen = 0
        read_page = partial(pump.journal.thread_events, thread_id, *kinds, max_bytes=STREAM_PAGE_BYTES)
        while seen < last and (page := await read_page(after=seen)):
            for stored in page:
                if stored.seq <= last:
                    await handle(stored)
            seen = page[-1].seq
        if active:
            await follow_watcher(watcher, handle)


def watch_thread(pump: StreamPump, thread_id: str, kinds: Collection[str]) -> AbstractContextManager[Watcher]:
    """A watcher of one thread. If it is opened before the thread is, it misses no live event."""
    wanted = Filter(
        threads=frozenset({thread_id}), events=frozenset({*kinds, "thread_updated", THREAD_ERASED})
    )
    return pump.watch(filter=wanted)


async def follow_watcher(watcher: Watcher, handle: EventHandler) -> None:
    """Give `handle` what comes to a `watch_thread`, until the thread has ended."""
    while True:
        for event in await watcher.receive():
            assert isinstance(event, Event)
            if event.kind == THREAD_ERASED and event.seq:
                return  # Its end was erased before this watcher had got there.
            if event.kind != "thread_updated":
                await handle(event)
            elif event.fields["status"] != "active":
                return
