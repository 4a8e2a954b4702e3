"""Threads coming into a node's memory and leaving it. While one is there, the node holds its lease."""

from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import asynccontextmanager

import attrs
import trio

from xmlpipeline.journal import Batch, Committer, JournalError, StoredThread
from xmlpipeline.journal.cluster import leases
from xmlpipeline.journal.cluster.leases import Claim
from xmlpipeline.pump import recovery
from xmlpipeline.pump.cluster import placement
from xmlpipeline.pump.cluster.peers import Peer, Peers
from xmlpipeline.pump.cluster.seat import ARRIVALS, OFFERS, Seat, addressed
from xmlpipeline.pump.engine import Engine
from xmlpipeline.pump.registry import Registry
from xmlpipeline.pump.scheduler import Lane
from xmlpipeline.pump.state import Delivery, LiveThread
from xmlpipeline.pump.transitions import Ledger

PAGE = 200
SHARE_EVERY = 0.05
"""Seconds between two searches of the backlog for threads to pass on."""


class SharedLedger(Ledger):
    def __init__(
        self, committer: Committer, registry: Registry, node: str, lane: Callable[[str], Lane]
    ) -> None:
        super().__init__(committer, registry, node, lane)
        self.ended: list[str] = []
        """The threads that have left memory, and whose leases the next commit gives up."""

    def is_guest(self, thread: LiveThread) -> bool:
        """Whether it is pinned to another node, and here only to be changed."""
        return thread.pinned_to not in (None, self.node)

    def evict(self, thread: LiveThread) -> None:
        if self.threads.get(thread.id) is thread:
            super().evict(thread)
            if thread.id not in self.threads:
                self.ended.append(thread.id)

    def drop(self, thread: LiveThread) -> None:
        """Forget a thread in which no step has begun, and leave its work in the journal."""
        del self.threads[thread.id]
        for delivery in thread.work.values():
            self.lane(delivery.agent).forget(delivery)
            if delivery.mailbox is not None:
                delivery.mailbox.remove(delivery)

    def _dispatch(self, delivery: Delivery) -> None:
        if not self.is_guest(delivery.thread):
            super()._dispatch(delivery)


@attrs.define
class Found:
    """Threads by id. One that is in neither table does not exist."""

    here: dict[str, LiveThread] = attrs.field(factory=dict)
    elsewhere: dict[str, Claim] = attrs.field(factory=dict)


class Custody:
    def __init__(self, engine: Engine, ledger: SharedLedger, seat: Seat, peers: Peers) -> None:
        self.adopted: dict[str, int] = {}
        """By peer, the number of its last commit whose gifts have all been taken up."""
        self._engine = engine
        self._ledger = ledger
        self._seat = seat
        self._peers = peers
        self._guests: set[LiveThread] = set()
        self._shared_at = 0.0

    @asynccontextmanager
    async def holding(self, ids: Sequence[str]) -> AsyncIterator[Found]:
        """Have in memory those of the threads that no other node holds."""
        engine, found = self._engine, Found()
        ids = [thread_id for thread_id in dict.fromkeys(ids) if thread_id.isprintable()]
        try:
            await engine.unbarred(ids)
            for thread_id in ids:
                if (thread := self._ledger.threads.get(thread_id)) is not None:
                    found.here[thread_id] = thread
                    thread.holders += 1
            # A lease that is taken and not acted on would strand its thread, hence the shield.
            with engine.barring(ids) as absent, trio.CancelScope(shield=True):
                if absent:
                    await self._fetch(absent, found)
            yield found
        finally:
            for thread in found.here.values():
                thread.holders -= 1
                self._ledger.evict(thread)
                if self._ledger.is_guest(thread) and thread.work:
                    self._guests.add(thread)
                    self._seat.announce()

    async def adopt_all(self) -> None:
        """Take up the threads that are on offer to this node."""
        seat, told_of = self._seat, {peer.id: peer.last_gift for peer in self._peers}
        more = True
        while more:
            # One that is stopping takes only what it was given, and that to pass it on.
            ids = await seat.journal.read(
                leases.offered, seat.id, self._ledger.node, PAGE, self._engine.draining
            )
            async with self.holding(ids):
                more = len(ids) == PAGE
            if ids:
                seat.ring(ARRIVALS)
        self.adopted = told_of

    def seal(self, batch: Batch, number: int) -> None:
        """Put into the batch the leases that begin, end and change hands with it."""
        seat, ledger = self._seat, self._ledger
        if ledger.ended:
            seat.tell(leases.release, ledger.ended)
            ledger.ended = []
        new = [ledger.threads[thread.id] for thread, created in batch.threads.items() if created]
        if new:
            seat.tell(leases.begin, new)
        self._guests.update(filter(ledger.is_guest, new))
        self._send_guests_home(number)
        if self._engine.draining:
            for thread in self._left_behind() if self._due() else ():
                self._give(thread, None, number)
        elif peers := self._peers.with_room(ledger.registry.spec.digest):
            self._spread(new, peers, number)

    def could_share(self) -> bool:
        """Whether another node has room for some of the backlog."""
        if self._engine.draining:
            return bool(self._left_behind())
        peers = self._peers.with_room(self._ledger.registry.spec.digest)
        lanes = self._engine.lanes.values()
        if not any(placement.for_backlog(lane, peers) for lane in lanes):
            return False
        return next(placement.backlog(self._ledger, peers), None) is not None

    async def _fetch(self, ids: Sequence[str], found: Found) -> None:
        seat = self._seat
        claims = await seat.ask(leases.claim, ids)
        found.elsewhere = {id_: claims[id_] for id_ in ids if id_ in claims and claims[id_].holder != seat.id}
        if mine := [id_ for id_ in ids if id_ in claims and id_ not in found.elsewhere]:
            try:
                threads = await seat.journal.stored(mine)
            except JournalError as error:
                self._engine.fail(error)
                raise
            seat.check()
            for stored in threads:
                thread = found.here[stored.thread.id] = self._take_up(stored, claims[stored.thread.id])
                thread.holders += 1

    def _take_up(self, stored: StoredThread, claim: Claim) -> LiveThread:
        ledger = self._ledger
        thread = recovery.restore(ledger, stored)
        if claim.state in ("cut", "died"):
            recovery.count_interruption(ledger, thread, self._engine.paused_since, claim.state == "died")
        if ledger.is_guest(thread):
            for delivery in thread.work.values():
                delivery.suspect = False
        else:
            for delivery in list(thread.work.values()):
                recovery.vet(ledger, delivery)
        ledger.conclude(thread)
        return thread

    def _left_behind(self) -> list[LiveThread]:
        """The threads that a stopping node will not begin, and that another could."""
        threads = self._ledger.threads.values() if self._peers.by_id else ()
        return [thread for thread in threads if thread.pinned_to is None and placement.movable(thread)]

    def _send_guests_home(self, number: int) -> None:
        for thread in [guest for guest in self._guests if not guest.holders]:
            self._guests.remove(thread)
            if thread.work:
                self._give(thread, self._peers.named(thread.pinned_to or ""), number)

    def _spread(self, new: Sequence[LiveThread], peers: Sequence[Peer], number: int) -> None:
        ledger = self._ledger
        for thread in reversed(new):
            if thread.pinned_to is None and placement.movable(thread):
                lane = ledger.lane(next(iter(thread.work.values())).agent)
                if (peer := placement.for_new(lane, len(ledger.threads), peers)) is not None:
                    self._give(thread, peer, number)
        if self._due() and any(placement.for_backlog(lane, peers) for lane in self._engine.lanes.values()):
            for thread, peer in placement.backlog(ledger, peers):
                self._give(thread, peer, number)

    def _give(self, thread: LiveThread, peer: Peer | None, number: int) -> None:
        if peer is not None:
            peer.given(number, next(iter(thread.work.values())).agent)
        self._ledger.drop(thread)
        to = peer.id if peer else None
        self._seat.tell(leases.give, [(thread.id, to)], addressed(OFFERS, to))

    def _due(self) -> bool:
        if due := trio.current_time() >= self._shared_at + SHARE_EVERY:
            self._shared_at = trio.current_time()
        return due
