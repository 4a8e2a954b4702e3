"""Follows one thread: the events that it has journalled so far, then the rest as they come."""

from collections.abc import Awaitable, Callable, Collection

from xmlpipeline.journal import Event
from xmlpipeline.pump import Filter, StreamPump


async def follow(
    pump: StreamPump, thread_id: str, kinds: Collection[str], take: Callable[[Event], Awaitable[object]]
) -> None:
    """Give `take` the thread's events of these kinds, and return when the thread has ended.

    Each journalled one comes once and in order; live ones come from now on. The caller then reads the
    outcome from its record, which also covers a thread that was killed before it could say anything.
    """
    wanted = Filter(threads=frozenset({thread_id}), events=frozenset({*kinds, "thread_updated"}))
    with pump.watch(filter=wanted) as watcher:
        # Read first: if it has ended by now, then all its events are among those read next.
        thread = await pump.journal.thread(thread_id)
        seen = 0
        while page := await pump.journal.thread_events(thread_id, *kinds, after=seen):
            for stored in page:
                await take(stored)
            seen = page[-1].seq
        if thread is None or thread.status != "active":
            return
        while True:
            for event in await watcher.receive():
                assert isinstance(event, Event)
                if event.kind == "thread_updated":
                    if event.fields["status"] != "active":
                        return
                elif not 0 < event.seq <= seen:
                    await take(event)
