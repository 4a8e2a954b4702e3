"""The pump as its users see it: messages go in, steps run, and a journal that fails is waited out."""

import math
from collections.abc import Awaitable, Callable, Sequence
from contextlib import AbstractContextManager, suppress
from functools import partial

import attrs
import trio

from xmlpipeline.errors import Malformed, Refusal, TooLarge, Unavailable
from xmlpipeline.journal import Effects, Journal, JournalError, Node, Thread, waiting
from xmlpipeline.journal.driver import Connection, on_virtual_clock
from xmlpipeline.journal.waiting import InjectOutcome
from xmlpipeline.pump import erasure, inject, recovery, retention
from xmlpipeline.pump.blocking import LoopMonitor
from xmlpipeline.pump.cluster import ClusterCommands, ClusterEngine
from xmlpipeline.pump.commands import Commands, Decision
from xmlpipeline.pump.engine import Engine, Identity, no_such_thread
from xmlpipeline.pump.environment import StepEnvironment
from xmlpipeline.pump.events import EVERYTHING, EventBus, Filter, Watcher
from xmlpipeline.pump.health import JournalHealth
from xmlpipeline.pump.inject import MAX_BATCH_SIZE
from xmlpipeline.pump.injection import Injection, Receipt, WaitUntil
from xmlpipeline.pump.offloading import is_large
from xmlpipeline.pump.registry import Registry
from xmlpipeline.pump.scheduler import AgentStatus
from xmlpipeline.pump.tracing import TraceQueue
from xmlpipeline.pump.user_router import UserRouter
from xmlpipeline.pump.workers import run_workers
from xmlpipeline.settings.specs import CONSOLE

ONLY_NODE = "local"
MAX_RETENTION_INTERVAL = 60.0
FIRST_RECHECK, LAST_RECHECK = 0.125, 2.0
"""Seconds between the looks of a caller who waits for a reply, with several nodes. They double."""


class StreamPump:
    """Routes messages between the agents of a registry.

    A method that changes something returns when the change is on disk, or raises a `Refusal`.
    """

    def __init__(
        self,
        journal: Journal,
        registry: Registry,
        *,
        node: str | None = None,
        traces: TraceQueue | None = None,
    ) -> None:
        self.journal = journal
        self.registry = registry
        self.services: dict[str, Callable[[], Awaitable[None]]] = {}
        """What other nodes can have this one do, with `on_other_nodes`."""
        self._identity = Identity(node or ("" if journal.shared else ONLY_NODE), chosen=node is not None)
        self._events = EventBus(journal)
        self.user_router = UserRouter(self._events)
        self._traces = traces
        self._engine, self._commands = self._new_engine()
        self.health = JournalHealth(journal, lambda: self._engine)
        self.loop_monitor = LoopMonitor()
        self._stopping = False
        self._waiting_for_journal = trio.CancelScope()
        self._stopped = trio.Event()
        self._swapped = trio.lowlevel.ParkingLot()

    @property
    def node(self) -> str:
        """This node's name."""
        return self._identity.name

    @property
    def started_at(self) -> int:
        """When this process began to serve, by the journal's clock."""
        return self._identity.started_at + self.journal.skew

    @property
    def seq(self) -> int:
        """The newest journalled event that this node's watchers have been given."""
        return self._events.seq

    @property
    def step_environment(self) -> StepEnvironment:
        """For running a step that is in no thread, as the replay of a recording does."""
        return self._engine.environment

    @property
    def traced(self) -> bool:
        return self._traces is not None

    @property
    def trouble(self) -> str | None:
        """Why changes are being refused; None while all is well."""
        return self.health.trouble

    async def run(self, task_status: trio.TaskStatus[None] = trio.TASK_STATUS_IGNORED) -> None:
        """Take up the journal's unfinished work, report as started, and work until `stop`."""
        started = False

        def ready() -> None:
            nonlocal started
            self.health.engine_ready()
            tasks.start_soon(self._finish_erasures)
            if self._stopping:
                tasks.start_soon(self._engine.drain, 0)
            if not started:
                started = True
                task_status.started()

        try:
            async with trio.open_nursery() as tasks:
                tasks.start_soon(self._apply_retention)
                if not on_virtual_clock():
                    tasks.start_soon(self.loop_monitor.run, trio.lowlevel.current_task())
                    if not self.journal.in_memory:
                        tasks.start_soon(self.health.watch)
                while True:
                    await self._engine.run(partial(run_workers, self._engine), died=not started, ready=ready)
                    if self._engine.failure is None or self._stopping or not started:
                        break
                    if not await self._wait_for_journal(self._engine.failure):
                        break
                tasks.cancel_scope.cancel()
        finally:
            self._stopping = True
            self._stopped.set()
            self._events.wake()
        if not started and self._engine.failure is not None:
            raise self._engine.failure

    async def stop(self, grace: float) -> None:
        """Refuse injects, give running steps `grace` seconds, and leave the rest for the next start."""
        if not self._stopping:
            self._stopping = True
            self._waiting_for_journal.cancel()
            if self.health.down is None:
                await self._engine.drain(grace)
        await self._stopped.wait()

    async def swap(self, registry: Registry, effects: Effects) -> None:
        """Change all agents at once. Running steps end on the old ones; mail that no longer fits fails."""
        engine = self._working()
        self.registry = registry
        engine.committer.batch.apply(effects)
        engine.swap(registry)
        self._swapped.unpark()
        await recovery.revalidate_all(engine.transitions)
        with suppress(JournalError):  # The swap itself has happened, and a recovery checks the mail again.
            await engine.committer.batch.committed()

    async def inject(
        self,
        injection: Injection,
        *,
        key: str | None = None,
        effects: Effects | None = None,
        builtin: bool = False,
        large: bool = False,
    ) -> Receipt:
        """Accept one message from the console, with `effects` in the same commit.

        `key` makes a repeat harmless. Only with `builtin` may it be for a built-in agent. With `large`,
        it is checked off the event loop.
        """
        check = partial(injection.check, self.registry, builtin=builtin)
        large = large or (self.registry.has_documents and is_large(injection.payload))
        message = await trio.to_thread.run_sync(check) if large else check()
        [receipt] = await inject.inject(self._accepting(), [injection], [message], key, effects)
        return receipt

    async def inject_all(
        self,
        injections: Sequence[Injection],
        *,
        key: str | None = None,
        large: bool = False,
    ) -> list[Receipt]:
        """Accept all of the messages, or none."""
        if not injections:
            raise Malformed("a batch needs at least one message")
        if len(injections) > MAX_BATCH_SIZE:
            raise TooLarge(f"a batch holds at most {MAX_BATCH_SIZE} messages, not {len(injections)}")
        check = partial(inject.check_all, self.registry, injections)
        large = large or (self.registry.has_documents and is_large([each.payload for each in injections]))
        messages = await trio.to_thread.run_sync(check) if large else check()
        return await inject.inject(self._accepting(), injections, messages, key, None)

    async def finished(self, thread_id: str, timeout: float = math.inf) -> Thread:
        """The thread when it has ended; or as it is when the time is up or the pump stops."""
        with trio.move_on_after(timeout):
            while not self._stopped.is_set():
                with self._events.thread_end(thread_id) as ended:
                    committer, live = self._engine.committer, self._engine.threads.live.get(thread_id)
                    if (live is None or live.status != "active") and (
                        thread := await self._thread(thread_id)
                    ).status != "active":
                        return thread
                    await ended.wait()
                if (
                    live is not None
                    and live.status != "active"
                    and live.unsaved is None
                    and committer.healthy
                ):
                    return attrs.evolve(live)  # It has not changed since its end was committed.
        return await self._thread(thread_id)

    async def outcome(self, receipt: Receipt, timeout: float, until: WaitUntil = "end") -> InjectOutcome:
        """Wait for the thread's end, and give all its replies since the inject.

        With `reply`, the wait also ends at the inject's first reply or when its own work has ended, and gives
        only its own replies.
        """
        if until == "end":
            thread = await self.finished(receipt.thread_id, timeout)
            replies = await self.journal.replies(thread.id, receipt.seq, CONSOLE)
            answered = any(reply.inject_id == receipt.message_id for reply in replies)
            cancelled = not (answered or thread.error) and await self.journal.read(
                waiting.was_cancelled, thread.id, receipt.message_id, receipt.seq
            )
            return InjectOutcome(thread, replies, waiting.CANCELLED if cancelled else thread.error)
        # Work that ends on another node with no reply makes no event, so there it takes a look now and then.
        pause = math.inf if self.journal.shared is None else FIRST_RECHECK
        with trio.move_on_after(timeout):
            while not self._stopped.is_set():
                with self._events.inject_outcome(receipt.thread_id, receipt.message_id) as changed:
                    found = await self._own_outcome(receipt)
                    if found.replies or found.error or found.no_reply or found.thread.status != "active":
                        return found
                    with trio.move_on_after(pause):
                        await changed.wait()
                if pause < LAST_RECHECK:
                    pause *= 2
        return await self._own_outcome(receipt)

    async def unschedule(self, thread_id: str, message_id: str) -> None:
        """Drop a delayed message that is not yet due."""
        await self._working_commands().unschedule(thread_id, message_id)

    async def kill(self, thread_id: str, effects: Effects | None = None) -> None:
        """Cancel its running steps and drop its mail. Returns when it is `killed`."""
        await self._working_commands().kill(thread_id, effects)

    async def cancel(self, thread_id: str, *, by: str | None = None) -> list[str]:
        """Stop its present work, and keep the thread. Returns the ids of the messages that were dropped."""
        return await self._working_commands().cancel(thread_id, by)

    async def retry(self, thread_id: str, message_ids: Sequence[str] | None = None) -> list[str]:
        """Run dead letters again with fresh budgets: those named, or all unhandled. Returns their ids."""
        self._accepting()
        return await self._working_commands().retry(thread_id, _checked_ids(message_ids))

    async def dismiss(self, thread_id: str, message_ids: Sequence[str] | None = None) -> list[str]:
        """Set dead letters aside for good: those named, or all of the thread's. Returns their ids."""
        return await self._working_commands().dismiss(thread_id, _checked_ids(message_ids))

    async def erase(self, thread_id: str, copies: erasure.Copies) -> None:
        """Remove a finished thread for good. Programs call `Organism.erase`, which knows its `copies`."""
        await erasure.erase(self._accepting(), thread_id, copies)

    async def pause(self, name: str) -> None:
        await self._working_commands().set_paused(name, True)

    async def resume(self, name: str) -> None:
        await self._working_commands().set_paused(name, False)

    async def decide(
        self,
        message_id: str,
        decision: Decision,
        *,
        payload: object = None,
        reason: str | None = None,
        by: str | None = None,
    ) -> str:
        """Decide on a held message, and return its id; for `edit`, the id of the one that replaces it."""
        return await self._working_commands().decide(message_id, decision, payload, reason, by)

    async def signal(
        self,
        thread_id: str,
        name: str,
        value: object,
        *,
        awaited: bool = False,
        effects: Effects | None = None,
    ) -> bool:
        """Give a value to the thread's oldest `wait_for(name)`, and say whether there was one.

        If there is none it is kept for the next, or with `awaited` refused as a `Conflict`.
        """
        return await self._working_commands().signal(thread_id, name, value, awaited, effects)

    async def write(self, effects: Effects) -> None:
        """Commit records and events that belong to no step."""
        batch = self._working().committer.batch
        batch.apply(effects)
        with trio.CancelScope(shield=True):  # A caller's `exclusive` must outlast the commit.
            await batch.committed()

    async def commit(self, job: Callable[[Connection], object]) -> None:
        """Run SQL in the next commit, and wait for that even if cancelled."""
        batch = self._working().committer.batch
        batch.jobs.append(job)
        with trio.CancelScope(shield=True):
            await batch.committed()

    async def nodes(self) -> list[Node]:
        """The nodes that are running, by name. This one is called `node`."""
        return await self._engine.nodes()

    async def on_other_nodes(self, service: str) -> dict[str, Refusal]:
        """Have every other node run one of its `services`. Returns their refusals, by name."""
        return await self._working_commands().on_other_nodes(service)

    def status(self, name: str) -> AgentStatus:
        return self._engine.status(self.registry.find(name).name)

    def watch(self, since: int | None = None, filter: Filter = EVERYTHING) -> AbstractContextManager[Watcher]:
        """Watch the events after the given seq, or from now on."""
        return self._events.watch(since, filter)

    async def _thread(self, thread_id: str) -> Thread:
        if (thread := await self.journal.thread(thread_id)) is None:
            raise no_such_thread(thread_id)
        return thread

    async def _own_outcome(self, receipt: Receipt) -> InjectOutcome:
        found = await self.journal.read(
            waiting.outcome_of, receipt.thread_id, receipt.message_id, receipt.seq
        )
        if found is None:
            raise no_such_thread(receipt.thread_id)
        return found

    def _new_engine(self) -> tuple[Engine, Commands]:
        parts = self.journal, self._events, self.registry, self._identity
        engine = Engine(*parts) if self.journal.shared is None else ClusterEngine(*parts)
        engine.environment.traces = self._traces
        if isinstance(engine, ClusterEngine):
            return engine, ClusterCommands(engine, self.services)
        return engine, Commands(engine)

    def _working_commands(self) -> Commands:
        self._working()
        return self._commands

    def _working(self) -> Engine:
        if self._stopped.is_set():
            raise Unavailable("the organism has stopped")
        if (trouble := self.trouble) is not None:
            raise Unavailable(trouble)
        return self._engine

    def _accepting(self) -> Engine:
        if self._stopping:
            raise Unavailable("the organism is stopping")
        return self._working()

    async def _wait_for_journal(self, failure: JournalError) -> bool:
        """Wait until it can be written, and make a new engine. False if stopped first."""
        with trio.CancelScope() as self._waiting_for_journal:
            await self.health.wait_until_writable(failure)
            self._engine, self._commands = self._new_engine()
        return not self._stopping

    async def _finish_erasures(self) -> None:
        """Those that a crash or a failed journal cut short."""
        with suppress(Unavailable):
            await erasure.finish_erasures(self._engine)

    async def _apply_retention(self) -> None:
        while True:
            while (age := retention.shortest(self.registry.spec.retention_ages)) is None:
                await self._swapped.park()
            await trio.sleep(min(max(age / 2, 0.1), MAX_RETENTION_INTERVAL))
            with suppress(Unavailable):
                await retention.apply(self._accepting(), self.registry.spec.retention_ages)


def _checked_ids(ids: Sequence[str] | None) -> list[str] | None:
    if ids is None:
        return None
    if isinstance(ids, str) or not ids or not all(isinstance(each, str) for each in ids):
        raise Malformed("message_ids must list one id or more; leave it out for the thread's dead letters")
    return list(ids)
