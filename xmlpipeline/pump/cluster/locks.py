"""`Journal.exclusive` across nodes. A lock belongs to a membership, and ends with it."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from hashlib import blake2b

import trio

from xmlpipeline.errors import Unavailable
from xmlpipeline.journal.cluster import locks
from xmlpipeline.pump.cluster.membership import LOCKS, Membership

TIMEOUT = 60.0
"""Seconds to wait for a lock, beyond the lease of a holder that may be dead."""


class Locks:
    """The locks that this node holds or waits for."""

    def __init__(self, membership: Membership) -> None:
        self._membership = membership
        self._users = 0
        self._unused = trio.lowlevel.ParkingLot()

    @asynccontextmanager
    async def hold(self, *names: str) -> AsyncIterator[None]:
        """Only one task of this node may ask for a name at a time. The nodes get it in turn.

        All the queues are joined in one commit, so no two callers can be ahead of each other.
        """
        membership = self._membership
        keys = [blake2b(n.encode(errors="surrogatepass"), digest_size=16).hexdigest() for n in set(names)]
        membership.check()
        self._users += 1
        try:
            await self._acquire(keys)
            yield
        finally:
            # Commits are in order, so the next holder sees all that this one has put into a batch.
            membership.enqueue(locks.unlock, keys, LOCKS)
            self._users -= 1
            if not self._users:
                self._unused.unpark_all()

    async def all_released(self) -> None:
        """Wait until nobody believes that they hold a lock, so that none commits under a new membership."""
        while self._users:
            await self._unused.park()

    async def _acquire(self, keys: list[str]) -> None:
        membership = self._membership
        notified = membership.subscribe(LOCKS)
        with trio.CancelScope(shield=True):  # The place in the queue is given up in a later commit.
            held = await membership.execute(locks.queue, keys)
        with trio.move_on_after(membership.lease + TIMEOUT):
            while not held.issuperset(keys):
                await membership.wait(notified)
                notified = membership.subscribe(LOCKS)
                held = await membership.journal.read(locks.held, membership.id)
            return
        raise Unavailable("another node has been busy with the same thing for too long")
