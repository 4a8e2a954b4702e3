"""One life of the pump's memory: from reading the journal until it stops, or a commit fails."""

from collections.abc import AsyncIterator, Awaitable, Callable, Iterator, Mapping, Sequence
from contextlib import AbstractAsyncContextManager, asynccontextmanager, contextmanager
from contextvars import copy_context
from functools import partial
from typing import TypeVarTuple

import attrs
import trio

from xmlpipeline.errors import NotFound
from xmlpipeline.journal import Batch, Journal, JournalError, Node, Thread, now, reads, writes
from xmlpipeline.pump import recovery
from xmlpipeline.pump.context import Context
from xmlpipeline.pump.events import Hub
from xmlpipeline.pump.registry import Parcel, Registry
from xmlpipeline.pump.scheduler import AgentStatus, Lane
from xmlpipeline.pump.state import LiveThread
from xmlpipeline.pump.step import Stage
from xmlpipeline.pump.transitions import Ledger
from xmlpipeline.pump.workers import Crew

Ts = TypeVarTuple("Ts")

PAUSE = "pause"
"""The kind of record that a paused agent has."""

MOST_PAUSES = 1_000_000


@attrs.define
class Identity:
    """Who this process is, through all its engines."""

    name: str
    chosen: bool
    """Whether the name was given. If not, a node on a shared journal finds one as it joins."""
    started_at: int = attrs.field(factory=now)


class Engine:
    """For a journal that this process has to itself. `cluster.SharedEngine` is for one that it shares."""

    ledger_class = Ledger

    def __init__(self, journal: Journal, hub: Hub, registry: Registry, identity: Identity) -> None:
        self.identity = identity
        self.journal = journal
        self.hub = hub
        self.committer = journal.committer()
        self.ledger = self.ledger_class(self.committer, registry, identity.name, self.lane)
        self.lanes: dict[str, Lane] = {}
        self.failure: JournalError | None = None
        self.paused_since: dict[str, int] = {}
        self.draining = False
        self._stage = Stage(self.ledger, hub, journal, Context)
        self._gates: dict[str, trio.Event] = {}
        self._life = trio.CancelScope()
        self._variables = copy_context()
        self._steps: trio.Nursery
        self._chores: trio.Nursery

    async def run(self, died: bool, ready: Callable[[], None]) -> None:
        """Work until `drain` has been through, or until the journal fails, which sets `failure`.

        `died` says that unfinished work found in the journal was left by a process that is gone.
        """
        with self._life:
            async with trio.open_nursery() as writer:
                writer.start_soon(self._guard, self.committer.run, self._committed)
                async with trio.open_nursery() as self._chores:
                    async with trio.open_nursery() as self._steps:
                        await self._guard(self._recover, died)
                        await trio.lowlevel.checkpoint()
                        ready()
                        try:
                            await trio.sleep_forever()
                        finally:
                            self._close()
                    self._chores.cancel_scope.cancel()
                await self._guard(self._hand_over)
                writer.cancel_scope.cancel()

    async def drain(self, grace: float) -> None:
        """Begin no more steps, give the running ones `grace` seconds, then cancel what is left."""
        self._close_lanes()
        with trio.move_on_after(grace):
            # A step that an answer has just woken is not running yet, hence the second look.
            quiet = 0
            while quiet < 2 and self.failure is None:
                busy = self.committer.busy or any(lane.running for lane in self.lanes.values())
                quiet = 0 if busy else quiet + 1
                await trio.sleep(0.005)
        self._close()
        self._steps.cancel_scope.cancel()

    def fail(self, error: JournalError) -> None:
        self.failure = self.failure or error
        self._close()
        self._life.cancel()

    def lane(self, name: str) -> Lane:
        if (lane := self.lanes.get(name)) is None:
            spec = self.ledger.registry.agents.get(name)
            crew = Crew(self._stage, partial(self._spawn, name))
            lane = self.lanes[name] = Lane(name, spec.concurrency if spec else 1, self.hub, crew.take)
            lane.closed = self.draining
        return lane

    def swap(self, registry: Registry) -> None:
        old, self.ledger.registry = self.ledger.registry, registry
        guarded = {name for name, spec in registry.agents.items() if spec.approval}
        if newly := guarded - {name for name, spec in old.agents.items() if spec.approval}:
            recovery.hold_unapproved(self.ledger, newly)
        for name, spec in registry.agents.items():
            self.lane(name).resize(spec.concurrency)

    def status(self, name: str) -> AgentStatus:
        return self.lane(name).status

    def depth(self, name: str) -> int:
        return self.lane(name).depth

    async def nodes(self) -> list[Node]:
        me, threads = self.identity, (await self.journal.totals()).active_threads
        return [Node(me.name, me.started_at, now(), self.ledger.registry.spec.digest, threads, here=True)]

    async def read_pauses(self) -> None:
        records = await self.journal.records(PAUSE, limit=MOST_PAUSES)
        self.paused_since = {record.id: record.created_at for record in records}
        for lane in [*map(self.lane, self.paused_since), *self.lanes.values()]:
            if lane.paused != (lane.name in self.paused_since):
                lane.paused = not lane.paused
                lane.announce()
                lane.advance()

    def reaching(self, ids: Sequence[str]) -> AbstractAsyncContextManager[Mapping[str, Thread]]:
        """`holding`, for an inject. A thread that does not come as a `LiveThread` takes `forward`."""
        return self.holding(ids)

    def forward(self, thread_id: str, parcel: Parcel) -> str:
        """Put a message for another node's thread into the open batch, and return its id."""
        raise AssertionError("there are no other nodes")

    async def delivered(self, messages: Sequence[tuple[str, str]]) -> Mapping[str, int]:
        """Wait for messages, given by thread and id, that may have been forwarded. Returns seqs by id."""
        return {}

    @asynccontextmanager
    async def holding(self, ids: Sequence[str]) -> AsyncIterator[dict[str, LiveThread]]:
        """Have these threads in memory, from the journal if need be. Raises `NotFound`."""
        held: dict[str, LiveThread] = {}
        try:
            for thread_id in dict.fromkeys(ids):
                held[thread_id] = await self._load(thread_id)
                held[thread_id].holders += 1
            yield held
        finally:
            for thread in held.values():
                thread.holders -= 1
                self.ledger.evict(thread)

    @contextmanager
    def barring(self, ids: Sequence[str]) -> Iterator[list[str]]:
        """Those of the threads that are not in memory, which nobody can load until the block ends."""
        barred = [id_ for id_ in ids if id_ not in self.ledger.threads and id_ not in self._gates]
        gate = trio.Event()
        self._gates.update(dict.fromkeys(barred, gate))
        try:
            yield barred
        finally:
            for thread_id in barred:
                del self._gates[thread_id]
            gate.set()

    async def unbarred(self, ids: Sequence[str]) -> None:
        """Return at a moment when none of the threads is barred."""
        while barred := [thread_id for thread_id in ids if thread_id in self._gates]:
            await self._gates[barred[0]].wait()

    async def _load(self, thread_id: str) -> LiveThread:
        if thread_id in self._gates:
            await self.unbarred([thread_id])
        if (thread := self.ledger.threads.get(thread_id)) is not None:
            return thread
        with self.barring([thread_id]):
            found = await self.journal.stored([thread_id])
            if not found:
                raise NotFound(f"there is no thread {thread_id[:100]!r}")
            return recovery.restore(self.ledger, found[0])

    async def _recover(self, died: bool) -> None:
        ledger = self.ledger
        self.hub.skip_to(await self.journal.read(reads.head))
        await self._restore_lanes()
        unfinished = await self.journal.unfinished()
        for stored in unfinished:
            thread = recovery.restore(ledger, stored)
            if thread.owner is not None:
                recovery.count_interruption(ledger, thread, self.paused_since, died)
            thread.owner = ledger.node
            ledger.conclude(thread)
        if unfinished:
            await self._set_owner([stored.thread.id for stored in unfinished], ledger.node)
        await recovery.sweep(ledger)

    async def _restore_lanes(self) -> None:
        agents = list(self.ledger.registry.agents)
        for name, at in (await self.journal.read(reads.last_activity, agents)).items():
            self.lane(name).last_activity = at
        await self.read_pauses()

    async def _hand_over(self) -> None:
        """Say that no step is running, so that the next start need not guess which were."""
        await self._set_owner(list(self.ledger.threads), None)

    async def _set_owner(self, ids: Sequence[str], owner: str | None) -> None:
        batch = self.committer.batch
        batch.jobs.append(partial(writes.set_owner, ids=ids, owner=owner))
        await batch.committed()

    def _spawn(self, name: str, work: Callable[[], Awaitable[None]]) -> None:
        # The caller may be a handler that has just begun to wait, whose context variables are its own.
        self._variables.run(lambda: self._steps.start_soon(self._guard, work, name=name))

    async def _guard(self, work: Callable[[*Ts], Awaitable[None]], *args: *Ts) -> None:
        try:
            await work(*args)
        except JournalError as error:
            self.fail(error)

    def _publish(self, batch: Batch) -> None:
        self.hub.publish(batch.events)

    def _committed(self, batch: Batch) -> None:
        self._publish(batch)
        for action in batch.after:
            action()
        for thread in batch.threads:
            assert isinstance(thread, LiveThread)
            self.ledger.evict(thread)

    def _close_lanes(self) -> None:
        self.draining = True
        for lane in self.lanes.values():
            lane.closed = True

    def _close(self) -> None:
        self._close_lanes()
        self._stage.closing = True
