"""What the journal holds of a run. Each record names the run's thread, and is removed with it."""

import operator
from collections.abc import Sequence
from typing import Any, Literal, Self

import attrs

from xmlpipeline.models.chat import TokenUsage
from xmlpipeline.money import to_dollars
from xmlpipeline.patterns.kernel import Effects, Journal, PermanentError, Record
from xmlpipeline.patterns.records import all_records, from_record, thread_end, to_data
from xmlpipeline.patterns.runs.plan import Report, Workflow

RUN = "run"
OUTLINE = "run.outline"
RESULT = "run.result"
SPENDING = "run.spending"
REVIEW = "run.review"
DIRECTIVE = "run.directive"
MODEL = "run.model"
CANCEL = "run.cancel"
"""A record, which task boundaries read, and a signal, which ends the wait for a review."""

LOCK = "runs"
"""Held to admit or evict runs, so that the limits hold. It is taken after `lock_of`, never before."""

EVICTION_GRACE = 60.0
"""Seconds for which an evicted run's records stay, so that whoever was following it learns how it ended."""

NOT_RETAINED = "the run is no longer retained, so its thread cannot be retried"

_LISTED, _EVICTED = "listed", "evicted"
_PREFIX = "run-"
_REMOVAL_BATCH = 20

Status = Literal["ACCEPTED", "RUNNING", "COMPLETED", "FAILED", "CANCELLED", "REJECTED"]
ExitReason = Literal["COMPLETED", "USER_EXIT_EARLY", "TIMEOUT", "ERROR"]
UNFINISHED = ("ACCEPTED", "RUNNING")


def run_id_of(thread_id: str) -> str:
    return _PREFIX + thread_id


def lock_of(run_id: str) -> str:
    """The name of the lock that is held to steer or end a run, so that an accepted cancel takes effect."""
    return f"{RUN}:{run_id!r}"


@attrs.frozen(kw_only=True)
class Run:
    """A run's status and progress, as a list shows them. It is written again as each task ends."""

    thread_id: str
    status: Status
    workflow: Workflow
    task_count: int
    tags: dict[str, Any]
    started_at: int
    completed_tasks: int = 0
    ended_at: int | None = None
    exit_reason: ExitReason | None = None
    error: str | None = None
    cut_short: bool = False
    """Its thread ended before its coordinator could say how the run did."""
    evicted: bool = False

    @classmethod
    def of(cls, record: Record) -> Self:
        run, ending = from_record(record, cls), thread_end(record)
        if run.finished or ending is None:
            return run
        run = attrs.evolve(run, cut_short=True, ended_at=ending.at)
        if ending.killed:
            return attrs.evolve(run, status="CANCELLED", exit_reason="USER_EXIT_EARLY")
        return attrs.evolve(run, status="FAILED", exit_reason="ERROR", error=ending.reason)

    def record(self) -> Record:
        parent = _EVICTED if self.evicted else _LISTED
        return Record(RUN, self.id, to_data(self), parent, self.status, self.thread_id)

    @property
    def id(self) -> str:
        return run_id_of(self.thread_id)

    @property
    def finished(self) -> bool:
        return self.status not in UNFINISHED

    @property
    def duration_ms(self) -> int | None:
        return None if self.ended_at is None else max(0, self.ended_at - self.started_at) // 1000


@attrs.frozen
class Spending:
    """What model calls used, beyond a `Report`'s count of tokens."""

    cached_input_tokens: int = 0
    reasoning_tokens: int = 0
    nanodollars: int = 0
    unpriced_calls: int = 0

    @classmethod
    def of(cls, usage: TokenUsage) -> "Spending":
        unpriced = int(usage.nanodollars is None)
        return cls(usage.cached_input_tokens, usage.reasoning_tokens, usage.nanodollars or 0, unpriced)

    @property
    def cost(self) -> float | None:
        return to_dollars(self.nanodollars, self.unpriced_calls)

    def __add__(self, other: "Spending") -> "Spending":
        return Spending(*map(operator.add, attrs.astuple(self), attrs.astuple(other)))


@attrs.frozen(kw_only=True)
class TaskResult(Report):
    """The status and report of a task that has begun."""

    index: int
    name: str | None
    description: str
    status: Literal["RUNNING", "COMPLETED", "FAILED"] = "RUNNING"
    review: str | None = None
    """What became of its review: a decision, TIMED_OUT or WITHDRAWN."""
    exit_reason: ExitReason | None = None
    """Set if the run is to go no further."""
    spending: Spending | None = None

    @property
    def spent(self) -> Spending:
        """Where no spending was recorded, as in journal format 1, its tokens have no price."""
        return self.spending or Spending(unpriced_calls=int(self.token_count > 0))


def total_spent(results: Sequence[TaskResult]) -> Spending:
    return sum((result.spent for result in results), Spending())


@attrs.frozen
class Outline:
    """A run's inputs and task labels, which later requests need."""

    inputs: dict[str, Any]
    labels: Sequence[tuple[str | None, str]]
    """Each task's name, and the start of its description."""


@attrs.frozen
class Directive:
    content: str
    target: int | None
    """The position of the task that it is for; None for all."""


@attrs.frozen
class ModelOverride:
    model: str
    """The alias for every later call, whichever its task was given."""


def child_record(
    kind: str, thread_id: str, value: attrs.AttrsInstance | None, record_id: str | None = None
) -> Record:
    """A record of one run: its only one of this kind, unless it is given an id."""
    run_id = run_id_of(thread_id)
    return Record(kind, record_id or run_id, to_data(value) if value else {}, run_id, thread_id=thread_id)


def result_record(thread_id: str, result: TaskResult) -> Record:
    return child_record(RESULT, thread_id, result, _result_id(run_id_of(thread_id), result.index))


def spending_record(thread_id: str, index: int, spending: Spending) -> Record:
    return child_record(SPENDING, thread_id, spending, _result_id(run_id_of(thread_id), index))


def _result_id(run_id: str, index: int) -> str:
    return f"{run_id}/{index}"


@attrs.frozen
class RunReader:
    journal: Journal

    async def run(self, run_id: str) -> Run | None:
        """A run by its id, even an evicted one, until its records are removed."""
        record = await self.journal.record(RUN, run_id)
        return Run.of(record) if record else None

    async def listed(self, recorded_as: Sequence[str] = ()) -> list[Run]:
        """The runs that are not evicted, newest first."""
        return [
            Run.of(record) for record in reversed(await all_records(self.journal, RUN, _LISTED, recorded_as))
        ]

    async def evictions(self, kept: int) -> Effects:
        """Effects that keep only the `kept` latest finished runs listed, and remove those evicted before."""
        finished = [run for run in await self.listed() if run.finished]
        finished.sort(key=lambda run: run.ended_at or 0, reverse=True)
        removed = []
        for record in await self.journal.records(RUN, parent=_EVICTED, limit=_REMOVAL_BATCH):
            if record.updated_at <= self.journal.now() - EVICTION_GRACE * 1e6:
                removed += await self._keys(Run.of(record))
        return Effects([attrs.evolve(run, evicted=True).record() for run in finished[kept:]], removed)

    async def _keys(self, run: Run) -> list[tuple[str, str]]:
        """The kind and id of every record that a run may have."""
        keys = [(kind, run.id) for kind in (RUN, OUTLINE, MODEL, CANCEL)]
        keys += [(kind, _result_id(run.id, i)) for kind in (RESULT, SPENDING) for i in range(run.task_count)]
        for kind in (DIRECTIVE, REVIEW):
            keys += [(kind, record.id) for record in await all_records(self.journal, kind, run.id)]
        return keys

    async def outline(self, run_id: str) -> Outline:
        record = await self.journal.record(OUTLINE, run_id)
        return from_record(record, Outline) if record else Outline({}, ())

    async def results(self, run_id: str) -> list[TaskResult]:
        """A run's results, in the order of its tasks."""
        results = [
            from_record(record, TaskResult) for record in await all_records(self.journal, RESULT, run_id)
        ]
        return sorted(results, key=lambda result: result.index)

    async def result(self, run_id: str, index: int) -> TaskResult:
        record = await self.journal.record(RESULT, _result_id(run_id, index))
        if record is None:
            raise PermanentError(NOT_RETAINED)
        return from_record(record, TaskResult)

    async def spending(self, run_id: str, index: int) -> Spending | None:
        record = await self.journal.record(SPENDING, _result_id(run_id, index))
        return from_record(record, Spending) if record else None

    async def directives(self, run_id: str) -> list[Directive]:
        return [
            from_record(record, Directive) for record in await all_records(self.journal, DIRECTIVE, run_id)
        ]

    async def switched_model(self, run_id: str) -> str | None:
        record = await self.journal.record(MODEL, run_id)
        return from_record(record, ModelOverride).model if record else None

    async def cancelling(self, run_id: str) -> bool:
        return await self.journal.record(CANCEL, run_id) is not None
