"""The handler that takes a run to its end.

It goes on from whatever the run's events say, and keeps nothing else. So a crash, a retry and a signal
from anyone all come to the same thing: look at the events again.
"""

import math
from contextlib import AsyncExitStack

import attrs
import trio

from xmlpipeline.patterns.coordination import Wakeup
from xmlpipeline.patterns.kernel import Context, Effects, PermanentError, Record, System
from xmlpipeline.patterns.records import all_events
from xmlpipeline.patterns.swarm import executors, knowledge, records, schedule
from xmlpipeline.patterns.swarm.ballots import Attempt, Ballot
from xmlpipeline.patterns.swarm.config import SWARM
from xmlpipeline.patterns.swarm.state import ENDED, KINDS, Run, VoteStep

COORDINATOR = "system.swarm"
CHANGED = "swarm.changed"
"""The signal that says that a client has added events. Its value means nothing."""

_MESSAGES_PER_ATTEMPT = 2


@attrs.frozen
class Drive:
    """The message that starts a vote's coordinator."""

    run_id: str


async def coordinate(drive: Drive, ctx: Context) -> None:
    journal = System(ctx).journal
    run = await records.load(journal, drive.run_id)
    await _Coordinator(ctx, run, await records.ballots(journal, run)).run()


class _Coordinator:
    def __init__(self, ctx: Context, run: Run, ballots: dict[str, Ballot]) -> None:
        self._ctx = ctx
        self._system = System(ctx)
        self._run = run
        self._ballots = ballots
        self._seen = run.log[-1].seq
        self._known = len(run.log)
        """How many events there are up to the seq `_seen`. Those after them in the log are our own."""
        self._tasks: dict[str, trio.CancelScope] = {}
        self._finished: list[tuple[VoteStep, Attempt | None]] = []
        """Executions that have ended and, with None, backoffs."""
        self._wakeup = Wakeup()

    async def run(self) -> None:
        run = self._run
        async with trio.open_nursery() as nursery:
            nursery.start_soon(self._wakeup.set_on_signal, self._ctx, CHANGED)
            while True:
                self._wakeup.clear()
                async with self._system.journal.exclusive(records.lock_of(run.spec.run_id)):
                    await self._catch_up()
                    await self._advance()
                if run.status in ENDED and not run.steps_in("LEASED"):
                    break
                if run.steps_in("QUEUED") and not run.steps_in("LEASED"):
                    break  # Only the budget keeps every step from starting.
                await self._sync_tasks(nursery)
                await self._wakeup.wait()
            nursery.cancel_scope.cancel()
        if run.status not in ENDED:
            raise PermanentError(
                f"the thread reached limits.max_messages ({self._system.registry.limits.max_messages})"
            )

    async def _catch_up(self) -> None:
        events = await all_events(self._system.journal, self._run.thread_id, KINDS, self._seen)
        for event in events[len(self._run.log) - self._known :]:
            self._run.apply(event)
        if events:
            self._seen, self._known = events[-1].seq, len(self._run.log)

    async def _advance(self) -> None:
        run, journal, registry = self._run, self._system.journal, self._system.registry
        first = len(run.log)
        written = self._apply_finished()
        if run.status == "CANCELLED":
            schedule.withdraw(run, await executors.unapproved(journal, run))
        verdict = schedule.conclude(run, self._ballots)
        # Overspending ends the thread at once, which would throw away every vote that is on its way.
        slots = min(SWARM.of(registry.spec).concurrency, self._system.messages_left // _MESSAGES_PER_ATTEMPT)
        schedule.lease(run, slots, lambda name: executors.slots(registry, name))
        async with AsyncExitStack() as held:
            if verdict is not None:
                await held.enter_async_context(knowledge.lock_question(journal, run.spec))
                written.append(records.verdict_record(run, verdict))
                written += await knowledge.updated_findings(journal, run, verdict)
            if events := run.log[first:]:
                await self._system.publish(f"events from {first}", Effects(written, events=events))

    def _apply_finished(self) -> list[Record]:
        finished, self._finished, written = self._finished, [], []
        for step, attempt in finished:
            self._tasks.pop(step.id, None)
            if attempt is None:
                schedule.end_backoff(self._run, step)
            elif step.status == "LEASED":
                schedule.apply_attempt(self._run, step, attempt, math.ceil(self._system.journal.now() / 1000))
                if attempt.ballot is not None and self._run.status != "CANCELLED":
                    self._ballots[step.id] = attempt.ballot
                    written.append(records.ballot_record(self._run, step.id, attempt.ballot))
        return written

    async def _sync_tasks(self, nursery: trio.Nursery) -> None:
        """See that there is a task for each step that is leased or backing off, and for no other."""
        wanted = {step.id: step for step in self._run.steps_in("LEASED", "RETRY_WAIT")}
        for step_id in self._tasks.keys() - wanted.keys():
            self._tasks.pop(step_id).cancel()
        for step in wanted.values():
            if step.id not in self._tasks:
                # One by one, so that they reach their executors in the order of priority.
                await nursery.start(self._work, step)

    async def _work(self, step: VoteStep, task_status: trio.TaskStatus[None]) -> None:
        with trio.CancelScope() as self._tasks[step.id]:
            task_status.started()
            attempt = None
            if step.status == "LEASED":
                attempt = await executors.execute(self._ctx, self._run, step)
            else:
                await trio.sleep(max(0, step.retry_at / 1000 - self._system.journal.now() / 1e6))
            self._finished.append((step, attempt))
            self._wakeup.set()
