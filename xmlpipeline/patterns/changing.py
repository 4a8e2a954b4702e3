"""How a request changes what a pattern keeps, and how the pattern's coordinator comes to hear of it."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

import trio

from xmlpipeline.journal import Journal
from xmlpipeline.pump import Context


@asynccontextmanager
async def undisturbed(journal: Journal, lock: str) -> AsyncIterator[None]:
    """Hold a lock on every node, and put off cancellation.

    A commit goes ahead even if whoever waits for it is cancelled, so a client that hangs up would otherwise
    free the lock before its change could be read.
    """
    async with journal.exclusive(lock):
        with trio.CancelScope(shield=True):
            yield


class Bell:
    """Tells a coordinator to look again. It carries no value, so no signal needs to be trusted."""

    def __init__(self) -> None:
        self._rung = trio.Event()

    def ring(self) -> None:
        self._rung.set()

    async def ring_on(self, ctx: Context, signal: str) -> None:
        """At each such signal, until cancelled."""
        while True:
            await ctx.wait_for(signal)
            self.ring()

    def clear(self) -> None:
        """Called before looking, so that what happens meanwhile is not missed."""
        self._rung = trio.Event()

    async def wait(self) -> None:
        await self._rung.wait()
