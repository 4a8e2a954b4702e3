"""Threads coming into a node's memory and leaving it. While one is there, the node holds its lease."""

from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager

import attrs
import trio

from xmlpipeline.journal import Batch, Committer, JournalError, StoredThread
from xmlpipeline.journal.cluster import leases
from xmlpipeline.journal.cluster.leases import Claim
from xmlpipeline.pump import recovery
from xmlpipeline.pump.cluster import balancing
from xmlpipeline.pump.cluster.membership import ARRIVALS, OFFERS, Membership, addressed
from xmlpipeline.pump.cluster.nodes import RemoteNode, RemoteNodes
from xmlpipeline.pump.engine import Engine
from xmlpipeline.pump.state import LiveThread
from xmlpipeline.pump.threads import Threads

PAGE = 200
REBALANCE_INTERVAL = 0.05
"""Seconds between two searches of the backlog for threads to pass on."""


class LeasedThreads(Threads):
    """The threads in a node's memory."""

    def __init__(self, committer: Committer, node: str) -> None:
        super().__init__(committer, node)
        self.evicted: list[str] = []
        """The threads that have left memory, and whose leases the next commit gives up."""

    def runs_here(self, thread: LiveThread) -> bool:
        """False for one that is pinned to another node, and here only to be changed."""
        return thread.pinned_to in (None, self.node)

    def evict(self, thread: LiveThread) -> None:
        if self.live.get(thread.id) is thread:
            super().evict(thread)
            if thread.id not in self.live:
                self.evicted.append(thread.id)

    def unload(self, thread: LiveThread) -> None:
        """Forget a thread whose work is left in the journal for another node."""
        del self.live[thread.id]


@attrs.define
class Found:
    """Threads by id. One that is in neither table does not exist."""

    here: dict[str, LiveThread] = attrs.field(factory=dict)
    elsewhere: dict[str, Claim] = attrs.field(factory=dict)


class Leases:
    """Takes threads from the journal, and gives them back or hands them to other nodes."""

    def __init__(
        self, engine: Engine, threads: LeasedThreads, membership: Membership, remotes: RemoteNodes
    ) -> None:
        self.adopted: dict[str, int] = {}
        """By node, the number of its last commit whose handoffs have all been taken up."""
        self._engine = engine
        self._threads = threads
        self._membership = membership
        self._remotes = remotes
        self._pinned_elsewhere: set[LiveThread] = set()
        self._rebalanced_at = 0.0

    @asynccontextmanager
    async def acquire(self, ids: Sequence[str]) -> AsyncIterator[Found]:
        """Have in memory those of the threads that no other node holds."""
        engine, found = self._engine, Found()
        ids = [thread_id for thread_id in dict.fromkeys(ids) if thread_id.isprintable()]
        try:
            await engine.wait_loadable(ids)
            for thread_id in ids:
                if (thread := self._threads.live.get(thread_id)) is not None:
                    found.here[thread_id] = self._threads.retain(thread)
            # A lease that is taken and not acted on would strand its thread, hence the shield.
            with engine.block_loading(ids) as absent, trio.CancelScope(shield=True):
                if absent:
                    await self._fetch(absent, found)
            yield found
        finally:
            for thread in found.here.values():
                self._threads.release(thread)
                if thread.work and not self._threads.runs_here(thread):
                    self._pinned_elsewhere.add(thread)
                    self._membership.announce()

    async def adopt_all(self) -> None:
        """Take up the threads that are on offer to this node."""
        membership, told_of = self._membership, {remote.id: remote.last_handoff for remote in self._remotes}
        more = True
        while more:
            # One that is stopping takes only what it was given, and that to pass it on.
            ids = await membership.journal.read(
                leases.offered, membership.id, self._threads.node, PAGE, self._engine.draining
            )
            async with self.acquire(ids):
                more = len(ids) == PAGE
            if ids:
                membership.notify(ARRIVALS)
        self.adopted = told_of

    def seal(self, batch: Batch, number: int) -> None:
        """Put into the batch the leases that begin, end and change hands with it."""
        membership, threads = self._membership, self._threads
        if threads.evicted:
            membership.enqueue(leases.release, threads.evicted)
            threads.evicted = []
        new = [threads.live[thread.id] for thread, created in batch.threads.items() if created]
        if new:
            membership.enqueue(leases.begin, new)
        self._pinned_elsewhere.update(thread for thread in new if not threads.runs_here(thread))
        self._return_pinned(number)
        if self._engine.draining:
            for thread in self._unstarted() if self._due() else ():
                self._hand_off(thread, None, number)
        elif remotes := self._remotes.with_room(self._engine.registry.spec.digest):
            self._rebalance(new, remotes, number)

    def could_rebalance(self) -> bool:
        """Whether another node has room for some of the backlog."""
        if self._engine.draining:
            return bool(self._unstarted())
        remotes = self._remotes.with_room(self._engine.registry.spec.digest)
        queues = self._engine.scheduler.queues.values()
        if not any(balancing.for_backlog(queue, remotes) for queue in queues):
            return False
        return next(balancing.backlog(self._engine, remotes), None) is not None

    async def _fetch(self, ids: Sequence[str], found: Found) -> None:
        membership = self._membership
        claims = await membership.execute(leases.claim, ids)
        found.elsewhere = {
            id_: claims[id_] for id_ in ids if id_ in claims and claims[id_].holder != membership.id
        }
        if mine := [id_ for id_ in ids if id_ in claims and id_ not in found.elsewhere]:
            try:
                threads = await membership.journal.stored(mine)
            except JournalError as error:
                self._engine.fail(error)
                raise
            membership.check()
            for stored in threads:
                thread = self._restore(stored, claims[stored.thread.id])
                found.here[thread.id] = self._threads.retain(thread)

    def _restore(self, stored: StoredThread, claim: Claim) -> LiveThread:
        transitions = self._engine.transitions
        thread = recovery.restore(transitions, stored)
        if claim.state in ("cut", "died"):
            recovery.count_interruption(transitions, thread, self._engine.paused_since, claim.state == "died")
        if self._threads.runs_here(thread):
            for delivery in list(thread.work.values()):
                recovery.revalidate(transitions, delivery)
        self._threads.end_if_idle(thread)
        return thread

    def _unstarted(self) -> list[LiveThread]:
        """The threads that a stopping node will not begin, and that another could."""
        threads = self._threads.live.values() if self._remotes.by_id else ()
        return [thread for thread in threads if thread.pinned_to is None and balancing.movable(thread)]

    def _return_pinned(self, number: int) -> None:
        for thread in [thread for thread in self._pinned_elsewhere if not thread.references]:
            self._pinned_elsewhere.remove(thread)
            if thread.work:
                self._hand_off(thread, self._remotes.named(thread.pinned_to or ""), number)

    def _rebalance(self, new: Sequence[LiveThread], remotes: Sequence[RemoteNode], number: int) -> None:
        for thread in reversed(new):
            if thread.pinned_to is None and balancing.movable(thread):
                queue = self._engine.scheduler.queue(next(iter(thread.work.values())).agent)
                if (remote := balancing.for_new(queue, len(self._threads.live), remotes)) is not None:
                    self._hand_off(thread, remote, number)
        if self._due() and any(
            balancing.for_backlog(queue, remotes) for queue in self._engine.scheduler.queues.values()
        ):
            for thread, remote in balancing.backlog(self._engine, remotes):
                self._hand_off(thread, remote, number)

    def _hand_off(self, thread: LiveThread, remote: RemoteNode | None, number: int) -> None:
        if remote is not None:
            remote.count_handoff(number, next(iter(thread.work.values())).agent)
        self._engine.scheduler.unload(thread)
        self._threads.unload(thread)
        to = remote.id if remote else None
        self._membership.enqueue(leases.hand_off, [(thread.id, to)], addressed(OFFERS, to))

    def _due(self) -> bool:
        if due := trio.current_time() >= self._rebalanced_at + REBALANCE_INTERVAL:
            self._rebalanced_at = trio.current_time()
        return due
