"""The way of a commit to a worker thread and back, on SQLite.

A conversation waits for this once for each message. `trio.to_thread` takes a turn of the event loop more,
and prepares for calls back into trio, which a commit never makes.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import TypeVar

import outcome
import trio

from xmlpipeline.journal.driver import deadline_after, no_answer

T = TypeVar("T")


async def write_in_thread(work: Callable[[], T], limiter: trio.CapacityLimiter, timeout: float) -> T:
    """Like `driver.run_in_thread`, for `work` that does not use `trio.from_thread`."""
    loop, ended = trio.lowlevel.current_trio_token(), trio.Event()
    results: list[outcome.Outcome[T]] = []

    def report(result: outcome.Outcome[T]) -> None:
        results.append(result)
        with suppress(trio.RunFinishedError):
            loop.run_sync_soon(release)

    def release() -> None:
        limiter.release_on_behalf_of(ended)
        ended.set()

    await trio.lowlevel.checkpoint_if_cancelled()
    with deadline_after(timeout):
        try:
            limiter.acquire_on_behalf_of_nowait(ended)
        except trio.WouldBlock:
            await limiter.acquire_on_behalf_of(ended)
        try:
            trio.lowlevel.start_thread_soon(work, report)
        except BaseException:
            release()
            raise
        await ended.wait()
    if not results:
        raise no_answer(timeout)
    return results.pop().unwrap()
