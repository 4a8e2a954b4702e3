"""One life of a node: from joining the cluster until it leaves, or loses its lease or its database."""

from collections.abc import AsyncIterator, Awaitable, Callable, Mapping, Sequence
from contextlib import asynccontextmanager
from functools import partial

import trio

from xmlpipeline.journal import Batch, Event, Journal, JournalError, Node, Thread, reads
from xmlpipeline.journal.cluster import nodes
from xmlpipeline.journal.cluster.nodes import Member
from xmlpipeline.pump.cluster import arrivals, notify, rpc
from xmlpipeline.pump.cluster.leases import Found, LeasedThreads, Leases
from xmlpipeline.pump.cluster.locks import Locks
from xmlpipeline.pump.cluster.membership import CHANGED, MEMBERS, OFFERS, Membership, join, keep_alive
from xmlpipeline.pump.cluster.nodes import RemoteNodes
from xmlpipeline.pump.cluster.notify import Notice, Notifier
from xmlpipeline.pump.cluster.pacing import Pacer
from xmlpipeline.pump.cluster.reports import Reporter
from xmlpipeline.pump.cluster.rpc import OwnedElsewhere
from xmlpipeline.pump.engine import Engine, Identity, Ts, no_such_thread
from xmlpipeline.pump.events import MESSAGE_ENDED, EventBus
from xmlpipeline.pump.injection import InjectHeader
from xmlpipeline.pump.progress import message_endings
from xmlpipeline.pump.registry import Registry, ValidatedMessage
from xmlpipeline.pump.scheduler import AgentStatus
from xmlpipeline.pump.state import LiveThread

GOSSIP_DELAY = 0.02
"""How long a change waits for a commit to carry it, before it gets one of its own."""


class ClusterEngine(Engine):
    """The engine of one of many nodes. Only the node that holds a thread's lease has it in memory."""

    threads: LeasedThreads
    threads_class = LeasedThreads

    def __init__(self, journal: Journal, events: EventBus, registry: Registry, identity: Identity) -> None:
        super().__init__(journal, events, registry, identity)
        assert journal.shared is not None
        self._driver = journal.shared
        self.membership = Membership(journal, self.committer, registry.spec.cluster.lease)
        self._pacer = Pacer(self._driver)
        self.remotes = RemoteNodes(self.membership.id, lambda: self._pacer.link)
        self.services: Mapping[str, rpc.Service] = {}
        """What other nodes may ask of this one."""
        self.background_jobs: list[Callable[[], Awaitable[None]]] = []
        """Further tasks to run for as long as the node is a member."""
        self._leases = Leases(self, self.threads, self.membership, self.remotes)
        self._notifier = Notifier(self.membership, events, self.remotes, self.scheduler)
        self._reporter = Reporter(self, self._leases, self._pacer)
        self._locks = Locks(self.membership)
        self._changed = trio.Event()
        self._commits = 0
        self._endings: tuple[list[Event], list[Event]] = [], []
        """The `message_endings` of the batch that is being written."""
        self.committer.seal = self._seal
        self.committer.pause = lambda: 0.0 if self.draining else self._pacer.pause()

    async def run(
        self, workers: Callable[[], Awaitable[None]], died: bool, ready: Callable[[], None]
    ) -> None:
        try:
            await super().run(workers, died, ready)
        finally:
            self.membership.end(self.failure or JournalError("the organism has stopped"))
            self.events.relay_to(None)
        if self.failure is not None:
            await self._locks.all_released()

    def fail(self, error: JournalError) -> None:
        super().fail(error)
        self.membership.end(error)

    async def drain(self, grace: float) -> None:
        self._mark_changed()
        await super().drain(grace)

    def swap(self, registry: Registry) -> None:
        super().swap(registry)
        self.membership.enqueue(nodes.set_digest, [registry.spec.digest])

    def status(self, name: str) -> AgentStatus:
        return self.remotes.status(self.scheduler.queue(name))

    def depth(self, name: str) -> int:
        return self.status(name).queue_depth

    async def nodes(self) -> list[Node]:
        return await self.journal.read(nodes.listed, self.membership.id)

    @asynccontextmanager
    async def acquire(self, thread_id: str) -> AsyncIterator[LiveThread]:
        """Also raises `OwnedElsewhere`."""
        async with self._leases.acquire([thread_id]) as found:
            _require([thread_id], found)
            if thread_id in found.elsewhere:
                raise OwnedElsewhere(found.elsewhere[thread_id].holder)
            yield found.here[thread_id]

    @asynccontextmanager
    async def acquire_or_route(self, ids: Sequence[str]) -> AsyncIterator[Mapping[str, Thread]]:
        async with self._leases.acquire(ids) as found:
            _require(ids, found)
            away = {id_: Thread(id_, outcome=c.outcome, tags=c.tags) for id_, c in found.elsewhere.items()}
            yield {**found.here, **away}

    def forward(self, thread_id: str, message: ValidatedMessage, header: InjectHeader) -> None:
        arrivals.forward(self.membership, thread_id, message, header)

    async def delivered(self, messages: Sequence[tuple[str, str]]) -> Mapping[str, int]:
        return await arrivals.delivered(self.membership, messages)

    async def _recover(self, died: bool) -> None:
        membership, start = self.membership, self._start_job
        listening, joined = trio.Event(), trio.Event()
        start(self._listen, listening, joined)
        await listening.wait()
        self.events.skip_to(await join(membership, self._driver, self.identity, self.registry.spec))
        self.events.wake()
        self.threads.node = self.identity.name
        self.journal.lock_across_nodes = self._locks.hold
        self.events.relay_to(self._emitted)
        self._members_seen(await self.journal.read(nodes.members))
        joined.set()
        start(keep_alive, membership, self._driver, self._members_seen)
        start(self._notifier.follow, self._mark_changed)
        await membership.announce(*CHANGED).committed()
        await self._restore_queues()
        self._notifier.show_states(self.registry.agents)
        await self._leases.adopt_all()
        start(self._adopt)
        start(self._gossip)
        start(arrivals.take_in, membership, self._leases, self.environment)
        start(rpc.serve, membership, self.services, start)
        for job in self.background_jobs:
            start(job)

    async def _hand_over(self) -> None:
        await self.membership.leave(*CHANGED)
        self.events.skip_to(await self.journal.read(reads.head))

    def _start_job(self, work: Callable[[*Ts], Awaitable[None]], *args: *Ts) -> None:
        self._background.start_soon(self._guard, partial(work, *args))

    async def _listen(self, listening: trio.Event, joined: trio.Event) -> None:
        async with self._driver.listen() as listener:
            listening.set()
            await joined.wait()
            await self._notifier.listen(listener, self._heard)

    async def _adopt(self) -> None:
        while True:
            notified = self.membership.subscribe(OFFERS)
            await self._leases.adopt_all()
            self._mark_changed()
            await self.membership.wait(notified)

    async def _gossip(self) -> None:
        """Commit for no other reason than that the other nodes should know something."""
        while True:
            await self._changed.wait()
            await trio.sleep(GOSSIP_DELAY)
            self._changed = trio.Event()
            if self.threads.evicted or (
                self.remotes.by_id
                and (self._notifier.outbox or self._reporter.has_changes() or self._leases.could_rebalance())
            ):
                await self.membership.announce().committed()

    def _mark_changed(self) -> None:
        self._changed.set()

    def _demand_changed(self) -> None:
        super()._demand_changed()
        self._mark_changed()

    def _emitted(self, event: Event) -> None:
        self._notifier.emitted(event)
        self._mark_changed()

    def _heard(self, notice: Notice) -> None:
        if notice.seq:
            self._pacer.wrote(self.remotes.by_id[notice.sender])
        if MEMBERS in notice.topics:
            self._reporter.reset()

    def _members_seen(self, members: list[Member]) -> None:
        for gone in self.remotes.update(members):
            for agent in gone.agents:
                self._notifier.show_state(agent)
        self._notifier.update_demand()
        self._mark_changed()

    def _seal(self, batch: Batch) -> None:
        self._commits += 1
        self._pacer.commit_begins()
        self._leases.seal(batch, self._commits)
        topics = self.membership.seal(batch)
        report = self._reporter.take() if self.remotes.by_id else None
        # Sent with this commit, so that the other nodes show them before its thread's end.
        self._endings = message_endings(batch) if MESSAGE_ENDED in self.events.demand.anywhere else ([], [])
        for event in self._endings[0]:
            self._notifier.send_live(event)
        notice = Notice(self.membership.id, self._commits, list(topics), self._notifier.take_outbox(), report)
        notify.send(batch, self._driver.channel, notice)

    def _publish(self, batch: Batch) -> None:
        older, new = self._endings
        for event in older:
            self._notifier.show_live(event)
        self._notifier.committed(batch.events)
        for event in new:
            self._notifier.emitted(event)
        self._mark_changed()


def _require(ids: Sequence[str], found: Found) -> None:
    for thread_id in ids:
        if thread_id not in found.here and thread_id not in found.elsewhere:
            raise no_such_thread(thread_id)
