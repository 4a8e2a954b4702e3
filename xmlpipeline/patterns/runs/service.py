"""Requests that start or steer a run. Each change is on disk when its method returns."""

import uuid

import trio

from xmlpipeline.errors import Conflict, Full, Malformed, NotFound, Unavailable, validation_error
from xmlpipeline.patterns.checks import unknown_model_error
from xmlpipeline.patterns.coordination import shielded_lock
from xmlpipeline.patterns.kernel import Effects, Injection, StreamPump, new_id
from xmlpipeline.patterns.runs.config import RUNS
from xmlpipeline.patterns.runs.plan import COORDINATOR
from xmlpipeline.patterns.runs.planning import MATCHED_PREFIX, CreateRun, find_task, make_plan
from xmlpipeline.patterns.runs.records import (
    CANCEL,
    DIRECTIVE,
    LOCK,
    MODEL,
    OUTLINE,
    UNFINISHED,
    Directive,
    ModelOverride,
    Outline,
    Run,
    RunReader,
    child_record,
    lock_of,
)
from xmlpipeline.patterns.runs.task_graph import role_of
from xmlpipeline.patterns.text import as_text

MAX_DIRECTIVES = 100
MAX_TAGS_SIZE = 8192
"""In characters of JSON. Tags are part of every list, and of each write of a run's progress."""


class NotConfigured(Unavailable):
    code = "NOT_CONFIGURED"


class ConcurrencyLimit(Full):
    code = "CONCURRENCY_LIMIT"


class RunNotFound(NotFound):
    code = "RUN_NOT_FOUND"


class RunCompleted(Conflict):
    code = "RUN_COMPLETED"


class RunNotRunning(Conflict):
    code = "RUN_NOT_RUNNING"


class InvalidModel(Malformed):
    code = "INVALID_MODEL"


class Runs:
    def __init__(self, pump: StreamPump) -> None:
        self._pump = pump
        self.reader = RunReader(pump.journal)

    async def find(self, run_id: str) -> Run:
        run = await self.reader.run(run_id)
        if run is None or run.evicted:
            raise RunNotFound(f"there is no run {run_id[:100]!r}, or it is no longer retained")
        return run

    async def submit(self, request: CreateRun, *, large: bool = False) -> Run:
        """Start a run, or refuse and start nothing. With `large`, it is checked off the event loop."""
        registry = self._pump.registry
        template = RUNS.of(registry.spec)
        if template is None:
            raise NotConfigured("the organism has no `runs` section")
        if request.tasks is None and not template.tasks:
            raise NotConfigured("the `runs` section has no tasks, so a request must bring its own")
        if (size := len(as_text(request.tags))) > MAX_TAGS_SIZE:
            raise validation_error("tags", f"come to {size} characters of JSON; the limit is {MAX_TAGS_SIZE}")
        arguments = registry, template, request
        slow = large or any(task.output_schema for task in request.tasks or ())
        plan = await trio.to_thread.run_sync(make_plan, *arguments) if slow else make_plan(*arguments)
        labels = [(task.name, task.description[:MATCHED_PREFIX]) for task in plan.tasks]
        outline = Outline(dict(request.inputs), labels)

        async with shielded_lock(self._pump.journal, LOCK):
            open_runs = await self.reader.listed(UNFINISHED)
            if sum(not run.finished for run in open_runs) >= template.max_concurrent:
                raise ConcurrencyLimit(f"runs.max_concurrent ({template.max_concurrent}) has been reached")
            # A run makes room for itself as it ends, unless it is cut short.
            overdue = any(run.cut_short for run in open_runs)
            evictions = await self.reader.evictions(template.max_retained) if overdue else Effects()
            run = Run(
                # Wholly random, since a dashboard shows `run-` and only four characters of it.
                thread_id=str(uuid.uuid4()),
                status="ACCEPTED",
                workflow=plan.workflow,
                task_count=len(plan.tasks),
                tags=dict(request.tags),
                started_at=self._pump.journal.now(),
            )
            records = [*evictions.records, run.record(), child_record(OUTLINE, run.thread_id, outline)]
            effects = Effects(records, evictions.removed)
            injection = Injection(COORDINATOR, plan, new_thread_id=run.thread_id)
            await self._pump.inject(injection, effects=effects, builtin=True, large=large)
        return run

    async def cancel(self, run_id: str) -> None:
        """Let the tasks in flight finish, begin no others, and withdraw pending reviews."""
        async with shielded_lock(self._pump.journal, lock_of(run_id)):
            run = await self._unfinished(run_id, RunCompleted)
            if await self.reader.cancelling(run_id):
                return
            effects = Effects([child_record(CANCEL, run.thread_id, None)])
            try:
                await self._pump.signal(run.thread_id, CANCEL, None, effects=effects)
            except Conflict as ended:
                raise RunCompleted(ended.message) from None

    async def switch_model(self, run_id: str, alias: str) -> None:
        """Have every task make its later calls to this alias, whichever it was given."""
        async with shielded_lock(self._pump.journal, lock_of(run_id)):
            await self.find(run_id)
            if message := unknown_model_error(self._pump.registry.spec, alias):
                raise InvalidModel(message)
            run = await self._unfinished(run_id, RunCompleted)
            await self._pump.write(Effects([child_record(MODEL, run.thread_id, ModelOverride(alias))]))

    async def add_directive(self, run_id: str, content: str, target: str | None) -> str:
        """Add a directive to the later calls of one task, or of all, and return its id."""
        if not content.strip():
            raise validation_error("content", "must not be blank")
        async with shielded_lock(self._pump.journal, lock_of(run_id)):
            run = await self._unfinished(run_id, RunNotRunning)
            directive = Directive(content, None if target is None else await self._position(run_id, target))
            if len(await self.reader.directives(run_id)) >= MAX_DIRECTIVES:
                raise Conflict(f"a run takes at most {MAX_DIRECTIVES} directives")
            record = child_record(DIRECTIVE, run.thread_id, directive, f"directive-{new_id()}")
            await self._pump.write(Effects([record]))
        return record.id

    async def _position(self, run_id: str, target: str) -> int:
        labels = (await self.reader.outline(run_id)).labels
        try:
            return find_task(target, [(role_of(name, i), start) for i, (name, start) in enumerate(labels)])
        except LookupError as error:
            raise validation_error("target", str(error)) from None

    async def _unfinished(self, run_id: str, refusal: type[Conflict]) -> Run:
        run = await self.find(run_id)
        if run.finished:
            raise refusal(f"the run has already ended: it is {run.status}")
        return run
