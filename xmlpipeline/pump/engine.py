"""One life of the pump's memory: from reading the journal until it stops, or a commit fails."""

from collections.abc import AsyncIterator, Awaitable, Callable, Iterator, Mapping, Sequence
from contextlib import asynccontextmanager, contextmanager
from functools import partial
from typing import TypeVarTuple

import attrs
import trio

from xmlpipeline.errors import NotFound
from xmlpipeline.journal import Batch, Journal, JournalError, Node, Thread, now, reads, writes
from xmlpipeline.pump import recovery
from xmlpipeline.pump.environment import StepEnvironment
from xmlpipeline.pump.events import MESSAGE_ENDED, EventBus
from xmlpipeline.pump.injection import InjectHeader
from xmlpipeline.pump.progress import DepthAnnouncer, message_endings
from xmlpipeline.pump.registry import Registry, ValidatedMessage
from xmlpipeline.pump.scheduler import AgentStatus, Scheduler
from xmlpipeline.pump.state import LiveThread
from xmlpipeline.pump.threads import Threads
from xmlpipeline.pump.transitions import Transitions

Ts = TypeVarTuple("Ts")

PAUSE = "pause"
"""The kind of record that a paused agent has."""

MAX_PAUSES = 1_000_000
DUE_PER_COMMIT = 500


@attrs.define
class Identity:
    """Who this process is, through all its engines."""

    name: str
    chosen: bool
    """Whether the name was given. If not, a node on a shared journal finds one as it joins."""
    started_at: int = attrs.field(factory=now)


class Engine:
    """The pump's parts, wired for a journal that this process has to itself. See also `ClusterEngine`."""

    threads_class = Threads

    def __init__(self, journal: Journal, events: EventBus, registry: Registry, identity: Identity) -> None:
        self.identity = identity
        self.journal = journal
        self.events = events
        self.committer = journal.committer()
        self.threads = self.threads_class(self.committer, identity.name)
        self.scheduler = Scheduler(registry, events)
        self.transitions = Transitions(self.threads, self.scheduler, registry)
        self.failure: JournalError | None = None
        self.paused_since: dict[str, int] = {}
        self.environment = StepEnvironment(self.transitions, self.scheduler, events, journal)
        self._loading: dict[str, trio.Event] = {}
        self._depths = DepthAnnouncer(events, lambda: ((n, self.status(n)) for n in self.registry.agents))
        events.demand.on_change = self._demand_changed
        self._life = trio.CancelScope()
        self._steps: trio.Nursery
        self._background: trio.Nursery

    @property
    def registry(self) -> Registry:
        return self.transitions.registry

    @property
    def draining(self) -> bool:
        return self.scheduler.runnable.closed

    async def run(
        self, workers: Callable[[], Awaitable[None]], died: bool, ready: Callable[[], None]
    ) -> None:
        """Work until `drain` has been through, or until the journal fails, which sets `failure`.

        `workers` runs the steps. `died` says that unfinished work found in the journal was left by a process
        that is gone.
        """
        with self._life:
            async with trio.open_nursery() as writer:
                writer.start_soon(self._guard, self.committer.run, self._committed)
                async with trio.open_nursery() as self._background:
                    async with trio.open_nursery() as self._steps:
                        self._steps.start_soon(self._guard, workers)
                        await self._guard(self._recover, died)
                        self._background.start_soon(self._depths.run)
                        await trio.lowlevel.checkpoint()
                        self._background.start_soon(self._guard, self._release_due)
                        ready()
                        try:
                            await trio.sleep_forever()
                        finally:
                            self._close()
                    self._background.cancel_scope.cancel()
                await self._guard(self._hand_over)
                writer.cancel_scope.cancel()

    async def drain(self, grace: float) -> None:
        """Begin no more steps, give the running ones `grace` seconds, then cancel what is left."""
        self.scheduler.runnable.closed = True
        with trio.move_on_after(grace):
            # A step that an answer has just woken is not running yet, hence the second look.
            quiet = 0
            while quiet < 2 and self.failure is None:
                busy = self.committer.busy or any(queue.running for queue in self.scheduler.queues.values())
                quiet = 0 if busy else quiet + 1
                await trio.sleep(0.005)
        self._close()
        self._steps.cancel_scope.cancel()

    def fail(self, error: JournalError) -> None:
        self.failure = self.failure or error
        self._close()
        self._life.cancel()

    def swap(self, registry: Registry) -> None:
        old, self.transitions.registry = self.registry, registry
        unchanged = old.need_approval - (old.approval_functions.keys() - registry.approval_functions.keys())
        if newly := registry.need_approval - unchanged:
            recovery.hold_unapproved(self.transitions, newly)
        self.scheduler.configure(registry)
        self.transitions.swapped.unpark_all()

    def status(self, name: str) -> AgentStatus:
        return self.scheduler.queue(name).status

    def depth(self, name: str) -> int:
        return self.scheduler.queue(name).depth

    async def nodes(self) -> list[Node]:
        me, threads = self.identity, (await self.journal.totals()).active_threads
        return [Node(me.name, me.started_at, now(), self.registry.spec.digest, threads, here=True)]

    async def read_pauses(self) -> None:
        records = await self.journal.records(PAUSE, limit=MAX_PAUSES)
        self.paused_since = {record.id: record.created_at for record in records}
        for queue in [*map(self.scheduler.queue, self.paused_since), *self.scheduler.queues.values()]:
            if queue.paused != (queue.name in self.paused_since):
                queue.paused = not queue.paused
                queue.announce()
                queue.fill_slots()

    @asynccontextmanager
    async def acquire(self, thread_id: str) -> AsyncIterator[LiveThread]:
        """Have the thread in memory for the block, from the journal if need be. Raises `NotFound`."""
        async with self.acquire_or_route([thread_id]) as threads:
            thread = threads[thread_id]
            assert isinstance(thread, LiveThread)
            yield thread

    @asynccontextmanager
    async def acquire_or_route(self, ids: Sequence[str]) -> AsyncIterator[Mapping[str, Thread]]:
        """Load the threads that an inject names, or raise `NotFound`.

        One that another node owns comes as a plain `Thread`, and its message must be given to `forward`.
        """
        acquired: dict[str, LiveThread] = {}
        try:
            for thread_id in dict.fromkeys(ids):
                acquired[thread_id] = self.threads.retain(await self._load(thread_id))
            yield acquired
        finally:
            for thread in acquired.values():
                self.threads.release(thread)

    def forward(self, thread_id: str, message: ValidatedMessage, header: InjectHeader) -> None:
        """Put a message for another node's thread into the open batch."""
        raise AssertionError("there are no other nodes")

    async def delivered(self, messages: Sequence[tuple[str, str]]) -> Mapping[str, int]:
        """Wait for messages, given by thread and id, that may have been forwarded. Returns seqs by id."""
        return {}

    @contextmanager
    def block_loading(self, ids: Sequence[str]) -> Iterator[list[str]]:
        """Those of the threads that are not in memory, which nobody else can load until the block ends."""
        blocked = [id_ for id_ in ids if id_ not in self.threads.live and id_ not in self._loading]
        unblocked = trio.Event()
        self._loading.update(dict.fromkeys(blocked, unblocked))
        try:
            yield blocked
        finally:
            for thread_id in blocked:
                del self._loading[thread_id]
            unblocked.set()

    async def wait_loadable(self, ids: Sequence[str]) -> None:
        """Return at a moment when the loading of none of the threads is blocked."""
        while blocked := [thread_id for thread_id in ids if thread_id in self._loading]:
            await self._loading[blocked[0]].wait()

    async def _load(self, thread_id: str) -> LiveThread:
        await self.wait_loadable([thread_id])
        if (thread := self.threads.live.get(thread_id)) is not None:
            return thread
        with self.block_loading([thread_id]):
            found = await self.journal.stored([thread_id])
            if not found:
                raise no_such_thread(thread_id)
            return recovery.restore(self.transitions, found[0])

    async def _recover(self, died: bool) -> None:
        self.events.skip_to(await self.journal.read(reads.head))
        await self._restore_queues()
        unfinished = await self.journal.unfinished()
        for stored in unfinished:
            thread = recovery.restore(self.transitions, stored)
            if stored.thread.owner is not None:
                recovery.count_interruption(self.transitions, thread, self.paused_since, died)
            self.threads.end_if_idle(thread)
        if unfinished:
            await self._set_owner([stored.thread.id for stored in unfinished], self.threads.node)
        await recovery.revalidate_all(self.transitions)
        self.events.wake()  # A commit that was thought to have failed may have ended any thread.

    async def _release_due(self) -> None:
        """Queue delayed messages as they fall due, in small commits, so that other work goes on meanwhile."""
        while True:
            for delivery in await self.scheduler.timers.take_due(DUE_PER_COMMIT):
                self.transitions.release(delivery)
                recovery.revalidate(self.transitions, delivery)
            await self.committer.batch.committed()

    async def _restore_queues(self) -> None:
        for name, at in (await self.journal.read(reads.last_activity, list(self.registry.agents))).items():
            self.scheduler.queue(name).last_activity = at
        await self.read_pauses()

    async def _hand_over(self) -> None:
        """Say that no step is running, so that the next start need not guess which were."""
        await self._set_owner(list(self.threads.live), None)

    async def _set_owner(self, ids: Sequence[str], owner: str | None) -> None:
        batch = self.committer.batch
        batch.jobs.append(partial(writes.set_owner, ids=ids, owner=owner))
        await batch.committed()

    async def _guard(self, work: Callable[[*Ts], Awaitable[None]], *args: *Ts) -> None:
        try:
            await work(*args)
        except* JournalError as group:
            error: JournalError | ExceptionGroup[JournalError] = group
            while isinstance(error, ExceptionGroup):
                error = error.exceptions[0]
            self.fail(error)

    def _demand_changed(self) -> None:
        self._depths.demand_changed()

    def _publish(self, batch: Batch) -> None:
        events = self.events
        older, new = message_endings(batch) if MESSAGE_ENDED in events.demand.here else ((), ())
        for event in older:
            events.deliver_live(event)
        events.publish(batch.events)
        for event in new:
            events.deliver_live(event)

    def _committed(self, batch: Batch) -> None:
        self._publish(batch)
        if self.events.outcomes_awaited:
            self.events.wake(("reply", inject_id) for inject_id in self._injects_perhaps_ended(batch))
        self.events.note_activity()
        if self.environment.traces is not None:
            self.environment.traces.committed(batch)
        for callback in batch.callbacks:
            callback()
        for thread in batch.threads:
            assert isinstance(thread, LiveThread)
            self.threads.evict(thread)

    def _injects_perhaps_ended(self, batch: Batch) -> Iterator[str]:
        """Those that the batch may have left with no work, in threads that go on with other injects'."""
        for message in batch.progress:
            if (thread := self.threads.live.get(message.thread_id)) and thread.work:
                newest = next(reversed(thread.work.values()))
                if newest.message.inject_id != message.inject_id:
                    yield message.inject_id

    def _close(self) -> None:
        self.scheduler.runnable.closed = self.environment.closing = True


def no_such_thread(thread_id: str) -> NotFound:
    advice = "" if len(thread_id) == 36 else "; its whole id is needed here, and its key will not do"
    return NotFound(f"there is no thread {thread_id[:100]!r}{advice}")
