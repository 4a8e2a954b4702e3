"""Runs as clients see them."""

from collections.abc import Sequence
from typing import Annotated, Any, Literal, Self

import attrs

from xmlpipeline.patterns.copying import copy_as
from xmlpipeline.patterns.kernel import to_iso
from xmlpipeline.patterns.runs.plan import Workflow
from xmlpipeline.patterns.runs.records import (
    ExitReason,
    Outline,
    Run,
    Status,
    TaskResult,
    run_id_of,
    total_spent,
)
from xmlpipeline.patterns.runs.reviews import TIMING, Review


@attrs.frozen
class RunAccepted:
    run_id: str
    thread_id: str
    status: Status
    tasks: int
    workflow: Workflow

    @classmethod
    def of(cls, run: Run) -> Self:
        return cls(run.id, run.thread_id, run.status, run.task_count, run.workflow)


@attrs.frozen(kw_only=True)
class RunSummary:
    run_id: str
    thread_id: str
    status: Status
    started_at: str
    completed_at: str | None
    duration_ms: int | None
    task_count: int
    completed_tasks: int
    workflow: Workflow
    tags: dict[str, Any]

    @classmethod
    def of(cls, run: Run, **more: object) -> Self:
        started, completed = to_iso(run.started_at), None if run.ended_at is None else to_iso(run.ended_at)
        return copy_as(cls, run, run_id=run.id, started_at=started, completed_at=completed, **more)


@attrs.frozen(kw_only=True)
class _Spent:
    cached_input_tokens: int
    reasoning_tokens: int
    cost: Annotated[float | None, "Dollars, for the calls that have a price. Null if it is unknown"]
    unpriced_calls: int


@attrs.frozen(kw_only=True)
class TaskOutput(_Spent):
    task_index: Annotated[int, "From 1"]
    task_name: str | None
    task_description: str
    output: str | None
    duration_ms: int
    token_count: int
    tool_call_count: int
    model: Annotated[str | None, "The alias that gave the output"]
    review: Annotated[str | None, "The decision on it, or TIMED_OUT, or WITHDRAWN"]


@attrs.frozen
class RunMetrics(_Spent):
    """Totals of the tasks that have ended, failed ones included."""

    total_tokens: int
    total_tool_calls: int


@attrs.frozen(kw_only=True)
class RunDetail(RunSummary):
    inputs: dict[str, Any]
    tasks: Annotated[list[TaskOutput], "Those that have completed, in the order of the plan"]
    metrics: RunMetrics
    exit_reason: ExitReason | None
    error: str | None


@attrs.frozen(kw_only=True)
class RunResult:
    type: Literal["run_result"] = "run_result"
    run_id: str
    thread_id: str
    status: Status
    outputs: list[TaskOutput]
    duration_ms: int | None
    metrics: RunMetrics
    exit_reason: ExitReason | None
    error: str | None


@attrs.frozen(kw_only=True)
class PendingReview:
    review_id: str
    run_id: str
    thread_id: str
    task_name: str | None
    task_description: str
    task_output: str
    timing: str
    timeout_ms: Annotated[int, "From `createdAt`; 0 if it waits for ever"]
    on_timeout: str
    created_at: str

    @classmethod
    def of(cls, review: Review) -> Self:
        run_id, created = run_id_of(review.thread_id), to_iso(review.created_at)
        return copy_as(cls, review, review_id=review.id, run_id=run_id, timing=TIMING, created_at=created)


def run_detail(run: Run, outline: Outline, results: Sequence[TaskResult]) -> RunDetail:
    outputs = _outputs(results)
    # The results were read after the run, and may be ahead of it.
    run = attrs.evolve(run, completed_tasks=len(outputs))
    return RunDetail.of(run, inputs=outline.inputs, tasks=outputs, metrics=_metrics(results))


def run_result(run: Run, results: Sequence[TaskResult]) -> RunResult:
    outputs, metrics = _outputs(results), _metrics(results)
    return copy_as(RunResult, run, type="run_result", run_id=run.id, outputs=outputs, metrics=metrics)


def _metrics(results: Sequence[TaskResult]) -> RunMetrics:
    tokens, tool_calls = sum(r.token_count for r in results), sum(r.tool_call_count for r in results)
    return copy_as(RunMetrics, total_spent(results), total_tokens=tokens, total_tool_calls=tool_calls)


def _outputs(results: Sequence[TaskResult]) -> list[TaskOutput]:
    return [_output(result) for result in results if result.status == "COMPLETED"]


def _output(result: TaskResult) -> TaskOutput:
    task = {"task_index": result.index + 1, "task_name": result.name, "task_description": result.description}
    return copy_as(TaskOutput, result, **task, **attrs.asdict(copy_as(_Spent, result.spent)))
