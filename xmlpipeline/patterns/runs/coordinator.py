"""The handler that takes a run from its first task to its end.

A repeat of its step begins from the records: it skips each task that has ended, and asks again for each
that has begun, which the journal turns into waiting for the same answer.
"""

import attrs
import trio

from xmlpipeline.errors import TooLarge
from xmlpipeline.patterns.checks import MAX_COPIED
from xmlpipeline.patterns.kernel import AgentError, Context, Effects, PermanentError, System
from xmlpipeline.patterns.runs import events, reviews
from xmlpipeline.patterns.runs.config import RUNS, RunsSpec
from xmlpipeline.patterns.runs.plan import WORKER, Assignment, Plan, Report, Task
from xmlpipeline.patterns.runs.records import (
    CANCEL,
    LOCK,
    NOT_RETAINED,
    REVIEW,
    Run,
    RunReader,
    TaskResult,
    lock_of,
    result_record,
    run_id_of,
)


async def coordinate(plan: Plan, ctx: Context) -> None:
    reader = RunReader(System(ctx).journal)
    run = await reader.run(run_id_of(ctx.thread_id))
    if run is None:
        raise PermanentError(NOT_RETAINED)
    if not run.finished:
        run = await _Coordinator(ctx, plan, run, await reader.results(run.id)).run_tasks()
    if run.status == "FAILED":
        raise PermanentError(run.error)  # So that the thread ends as `error` too.


class _Coordinator:
    def __init__(self, ctx: Context, plan: Plan, run: Run, results: list[TaskResult]) -> None:
        self._ctx = ctx
        self._system = System(ctx)
        self._reader = RunReader(self._system.journal)
        self._plan = plan
        self._run = attrs.evolve(run, status="RUNNING")
        self._results = {result.index: result for result in results}
        self._settled = [trio.Event() for _ in plan.tasks]
        self._gates = [trio.CancelScope() for _ in plan.tasks]
        self._stopping = False
        if any(result.exit_reason for result in results):
            self._stop()

    async def run_tasks(self) -> Run:
        started = Effects([self._run.record()], events=[events.ensemble_started(self._run)])
        await self._system.publish("started", started)
        async with trio.open_nursery() as listening:
            if any(task.review for task in self._plan.tasks):
                listening.start_soon(self._stop_when_cancelled)
            async with trio.open_nursery() as tasks:
                for task in self._plan.tasks:
                    tasks.start_soon(self._run_task, task)
            listening.cancel_scope.cancel()
        return await self._finish()

    def _stop(self) -> None:
        """Begin no more tasks, and wait for no review. Tasks in flight go on to their end."""
        self._stopping = True
        for gate in self._gates:
            gate.cancel()

    async def _stop_when_cancelled(self) -> None:
        while not await self._reader.cancelling(self._run.id):
            await self._ctx.wait_for(CANCEL)
        self._stop()

    async def _run_task(self, task: Task) -> None:
        for index in task.needs:
            await self._settled[index].wait()
        result = self._results.get(task.index) or await self._begin(task)
        if result is not None and result.status == "RUNNING":
            result = await self._work(task, result)
            await self._end(task, await self._review(task, result))
        self._settled[task.index].set()

    async def _begin(self, task: Task) -> TaskResult | None:
        if await self._reader.cancelling(self._run.id):
            self._stop()
        if self._stopping:
            return None
        result = TaskResult(index=task.index, name=task.name, description=task.description)
        record = result_record(self._run.thread_id, result)
        event = events.task_started(self._run, task, self._system.journal.now())
        await self._system.publish(f"task {task.index} began", Effects([record], events=[event]))
        return result

    async def _work(self, task: Task, result: TaskResult) -> TaskResult:
        try:
            self._check_context(task)
            assignment = Assignment(task, self._plan.max_tool_output)
            report: Report = await self._ctx.ask(f"{WORKER}/{task.index}", assignment)
        except (AgentError, TooLarge) as error:
            report = Report(error=error.message)
        spending = await self._reader.spending(self._run.id, task.index)
        result = attrs.evolve(result, **attrs.asdict(report), spending=spending)
        if report.error is not None:
            return attrs.evolve(result, status="FAILED", exit_reason="ERROR")
        return attrs.evolve(result, status="COMPLETED")

    def _check_context(self, task: Task) -> None:
        """Raise `TooLarge` if its context, counted once for each task that is given it, is over the limit."""
        copied = sum(
            len(self._results[index].output or "") * sum(index in other.needs for other in self._plan.tasks)
            for index in task.needs
        )
        if copied > MAX_COPIED:
            raise TooLarge(
                f"its context comes to {copied} characters over all the tasks that are given it; "
                f"the limit is {MAX_COPIED}"
            )

    async def _review(self, task: Task, result: TaskResult) -> TaskResult:
        if task.review is None or result.status == "FAILED":
            return result
        with self._gates[task.index]:
            return await reviews.await_review(self._ctx, task, task.review, result)
        return attrs.evolve(result, review="WITHDRAWN")

    async def _end(self, task: Task, result: TaskResult) -> None:
        self._results[task.index] = result
        if result.exit_reason:
            self._stop()
        completed = sum(each.status == "COMPLETED" for each in self._results.values())
        run = self._run = attrs.evolve(self._run, completed_tasks=completed)
        effects = Effects(
            records=[result_record(run.thread_id, result), run.record()],
            removed=[(REVIEW, reviews.review_id_of(run.thread_id, task))] if task.review else [],
            events=[events.task_ended(run, task, result, self._system.journal.now())],
        )
        await self._system.publish(f"task {task.index} ended", effects)

    async def _finish(self) -> Run:
        kept = (RUNS.of(self._system.registry.spec) or RunsSpec()).max_retained
        journal = self._system.journal
        async with journal.exclusive(lock_of(self._run.id)), journal.exclusive(LOCK):
            run = self._outcome(await self._reader.cancelling(self._run.id))
            evictions = await self._reader.evictions(kept - 1)
            event = events.ensemble_completed(run, list(self._results.values()))
            effects = Effects([*evictions.records, run.record()], evictions.removed, [event])
            await self._system.publish("finished", effects)
        return run

    def _outcome(self, cancelled: bool) -> Run:
        run = attrs.evolve(self._run, ended_at=self._system.journal.now())
        results = [self._results[index] for index in sorted(self._results)]
        if failed := [result for result in results if result.status == "FAILED"]:
            error = f"task {self._plan.tasks[failed[0].index].role!r} failed: {failed[0].error}"
            return attrs.evolve(run, status="FAILED", exit_reason=failed[0].exit_reason, error=error)
        if cancelled:
            return attrs.evolve(run, status="CANCELLED", exit_reason="USER_EXIT_EARLY")
        reasons = [result.exit_reason for result in results if result.exit_reason]
        return attrs.evolve(run, status="COMPLETED", exit_reason=reasons[0] if reasons else "COMPLETED")
