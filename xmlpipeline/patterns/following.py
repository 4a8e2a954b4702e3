"""Follows one thread: the events that it has journalled so far, then the rest as they come."""

import math
from collections.abc import Awaitable, Callable, Collection
from contextlib import AbstractContextManager

from xmlpipeline.journal import Event
from xmlpipeline.pump import Filter, StreamPump, Watcher

Take = Callable[[Event], Awaitable[object]]


async def follow(pump: StreamPump, thread_id: str, kinds: Collection[str], take: Take) -> None:
    """Give `take` the thread's events of these kinds, and return when the thread has ended.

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
        while seen < last and (page := await pump.journal.thread_events(thread_id, *kinds, after=seen)):
            for stored in page:
                if stored.seq <= last:
                    await take(stored)
            seen = page[-1].seq
        if active:
            await follow_watcher(watcher, take)


def watch_thread(pump: StreamPump, thread_id: str, kinds: Collection[str]) -> AbstractContextManager[Watcher]:
    """Opened before the thread is, it misses none of its live events either."""
    wanted = Filter(threads=frozenset({thread_id}), events=frozenset({*kinds, "thread_updated"}))
    return pump.watch(filter=wanted)


async def follow_watcher(watcher: Watcher, take: Take) -> None:
    """Give `take` what comes to a `watch_thread`, until the thread has ended."""
    while True:
        for event in await watcher.receive():
            assert isinstance(event, Event)
            if event.kind != "thread_updated":
                await take(event)
            elif event.fields["status"] != "active":
                return
