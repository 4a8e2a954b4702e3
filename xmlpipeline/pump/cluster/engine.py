"""One life of a node: from joining the cluster until it leaves, or loses its lease or its database."""

from collections.abc import AsyncIterator, Awaitable, Callable, Collection, Mapping, Sequence
from contextlib import asynccontextmanager
from functools import partial

import trio

from xmlpipeline.errors import NotFound
from xmlpipeline.journal import Batch, Event, Journal, JournalError, Node, Thread, reads
from xmlpipeline.journal.cluster import nodes
from xmlpipeline.journal.cluster.nodes import Member
from xmlpipeline.pump.cluster import arrivals, membership, news, requests
from xmlpipeline.pump.cluster.custody import Custody, SharedLedger
from xmlpipeline.pump.cluster.locks import Locks
from xmlpipeline.pump.cluster.news import News, Notice
from xmlpipeline.pump.cluster.peers import Peers
from xmlpipeline.pump.cluster.reports import Reporter
from xmlpipeline.pump.cluster.requests import Elsewhere
from xmlpipeline.pump.cluster.seat import MEMBERS, OFFERS, Seat
from xmlpipeline.pump.engine import Engine, Identity, Ts
from xmlpipeline.pump.events import Hub
from xmlpipeline.pump.registry import Parcel, Registry
from xmlpipeline.pump.scheduler import AgentStatus
from xmlpipeline.pump.state import LiveThread

GOSSIP_DELAY = 0.02
"""How long news waits for a commit to ride on, before it gets one of its own."""


class SharedEngine(Engine):
    ledger: SharedLedger
    ledger_class = SharedLedger

    def __init__(self, journal: Journal, hub: Hub, registry: Registry, identity: Identity) -> None:
        super().__init__(journal, hub, registry, identity)
        assert journal.shared is not None
        self._driver = journal.shared
        self.seat = Seat(journal, self.committer, registry.spec.cluster.lease)
        self.peers = Peers(self.seat.id)
        self.services: Mapping[str, requests.Service] = {}
        """What other nodes may ask of this one."""
        self.duties: list[Callable[[], Awaitable[None]]] = []
        """Further tasks to run for as long as the node is a member."""
        self._custody = Custody(self, self.ledger, self.seat, self.peers)
        self._news = News(self.seat, hub, self.peers, self.lane)
        self._reporter = Reporter(self, self._custody)
        self._locks = Locks(self.seat)
        self._stirred = trio.Event()
        self._commits = 0
        self.committer.seal = self._seal

    async def run(self, died: bool, ready: Callable[[], None]) -> None:
        try:
            await super().run(died, ready)
        finally:
            self.seat.end(self.failure or JournalError("the organism has stopped"))
            self.hub.relay_to(None)
        if self.failure is not None:
            await self._locks.given_up()

    def fail(self, error: JournalError) -> None:
        super().fail(error)
        self.seat.end(error)

    async def drain(self, grace: float) -> None:
        self._stir()
        await super().drain(grace)

    def swap(self, registry: Registry) -> None:
        super().swap(registry)
        self.seat.tell(nodes.set_digest, [registry.spec.digest])

    def status(self, name: str) -> AgentStatus:
        return self.peers.status(self.lane(name))

    def depth(self, name: str) -> int:
        return self.status(name).queue_depth

    async def nodes(self) -> list[Node]:
        return await self.journal.read(nodes.listed, self.seat.id)

    @asynccontextmanager
    async def holding(self, ids: Sequence[str]) -> AsyncIterator[dict[str, LiveThread]]:
        """Also raises `Elsewhere`."""
        async with self._custody.holding(ids) as found:
            _require(ids, found.here.keys() | found.elsewhere.keys())
            for claim in found.elsewhere.values():
                raise Elsewhere(claim.holder)
            yield found.here

    @asynccontextmanager
    async def reaching(self, ids: Sequence[str]) -> AsyncIterator[Mapping[str, Thread]]:
        async with self._custody.holding(ids) as found:
            away = {id_: Thread(id_, outcome=claim.outcome) for id_, claim in found.elsewhere.items()}
            _require(ids, found.here.keys() | away.keys())
            yield {**found.here, **away}

    def forward(self, thread_id: str, parcel: Parcel) -> str:
        return arrivals.forward(self.seat, thread_id, parcel)

    async def delivered(self, messages: Sequence[tuple[str, str]]) -> Mapping[str, int]:
        return await arrivals.delivered(self.seat, messages)

    async def _recover(self, died: bool) -> None:
        seat, start = self.seat, self._start_chore
        listening, joined = trio.Event(), trio.Event()
        start(self._listen, listening, joined)
        await listening.wait()
        self.hub.skip_to(await membership.join(seat, self._driver, self.identity, self.ledger.registry.spec))
        self.hub.wake()
        self.ledger.node = self.identity.name
        self.journal.lock_across_nodes = self._locks.hold
        self.hub.relay_to(self._emitted)
        self._members_seen(await self.journal.read(nodes.members))
        joined.set()
        start(membership.stay, seat, self._driver, self._members_seen)
        start(self._news.follow, self._stir)
        await seat.announce(*membership.CHANGED).committed()
        await self._restore_lanes()
        self._news.show_states(self.ledger.registry.agents)
        await self._custody.adopt_all()
        start(self._adopt)
        start(self._gossip)
        start(arrivals.take_in, seat, self._custody, self.ledger)
        start(requests.serve, seat, self.services, start)
        for duty in self.duties:
            start(duty)

    async def _hand_over(self) -> None:
        await self.seat.leave(*membership.CHANGED)
        self.hub.skip_to(await self.journal.read(reads.head))

    def _start_chore(self, work: Callable[[*Ts], Awaitable[None]], *args: *Ts) -> None:
        self._chores.start_soon(self._guard, partial(work, *args))

    async def _listen(self, listening: trio.Event, joined: trio.Event) -> None:
        async with self._driver.listen() as listener:
            listening.set()
            await joined.wait()
            await self._news.listen(listener, self._heard)

    async def _adopt(self) -> None:
        while True:
            bell = self.seat.bell(OFFERS)
            await self._custody.adopt_all()
            self._stir()
            await self.seat.wait(bell)

    async def _gossip(self) -> None:
        """Commit for no other reason than that the other nodes should know something."""
        while True:
            await self._stirred.wait()
            await trio.sleep(GOSSIP_DELAY)
            self._stirred = trio.Event()
            if self.ledger.ended or (
                self.peers.by_id
                and (self._news.outbox or self._reporter.has_news() or self._custody.could_share())
            ):
                await self.seat.announce().committed()

    def _stir(self) -> None:
        self._stirred.set()

    def _emitted(self, event: Event) -> None:
        self._news.emitted(event)
        self._stir()

    def _heard(self, notice: Notice) -> None:
        if MEMBERS in notice.topics:
            self._reporter.begin_again()

    def _members_seen(self, members: list[Member]) -> None:
        for gone in self.peers.update(members):
            for agent in gone.agents:
                self._news.show_state(agent)
        self._stir()

    def _seal(self, batch: Batch) -> None:
        self._commits += 1
        self._custody.seal(batch, self._commits)
        topics = self.seat.seal(batch)
        report = self._reporter.take() if self.peers.by_id else None
        notice = Notice(self.seat.id, self._commits, list(topics), self._news.take_outbox(), report)
        news.send(batch, self._driver.channel, notice)

    def _publish(self, batch: Batch) -> None:
        self._news.committed(batch.events)
        self._stir()


def _require(ids: Sequence[str], known: Collection[str]) -> None:
    for thread_id in ids:
        if thread_id not in known:
            raise NotFound(f"there is no thread {thread_id[:100]!r}")
