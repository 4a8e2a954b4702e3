"""Runs as clients see them."""

from collections.abc import Sequence
from typing import Annotated, Any, Literal, Self

import attrs

from xmlpipeline.patterns.kernel import to_iso
from xmlpipeline.patterns.runs.plan import Workflow
from xmlpipeline.patterns.runs.records import ExitReason, Outline, Run, Status, TaskResult, run_id_of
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

    @staticmethod
    def of(run: Run) -> "RunSummary":
        return RunSummary(
            run_id=run.id,
            thread_id=run.thread_id,
            status=run.status,
            started_at=to_iso(run.started_at),
            completed_at=None if run.ended_at is None else to_iso(run.ended_at),
            duration_ms=run.duration_ms,
            task_count=run.task_count,
            completed_tasks=run.completed_tasks,
            workflow=run.workflow,
            tags=run.tags,
        )


@attrs.frozen(kw_only=True)
class TaskOutput:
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
class RunMetrics:
    """Of the tasks that have ended, failed ones included."""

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
        return cls(
            review_id=review.id,
            run_id=run_id_of(review.thread_id),
            thread_id=review.thread_id,
            task_name=review.task_name,
            task_description=review.task_description,
            task_output=review.task_output,
            timing=TIMING,
            timeout_ms=review.timeout_ms,
            on_timeout=review.on_timeout,
            created_at=to_iso(review.created_at),
        )


def run_detail(run: Run, outline: Outline, results: Sequence[TaskResult]) -> RunDetail:
    outputs = _outputs(results)
    # The results were read after the run, and may be ahead of it.
    summary = RunSummary.of(attrs.evolve(run, completed_tasks=len(outputs)))
    return RunDetail(
        **attrs.asdict(summary, recurse=False),
        inputs=outline.inputs,
        tasks=outputs,
        metrics=_metrics(results),
        exit_reason=run.exit_reason,
        error=run.error,
    )


def run_result(run: Run, results: Sequence[TaskResult]) -> RunResult:
    return RunResult(
        run_id=run.id,
        thread_id=run.thread_id,
        status=run.status,
        outputs=_outputs(results),
        duration_ms=run.duration_ms,
        metrics=_metrics(results),
        exit_reason=run.exit_reason,
        error=run.error,
    )


def _metrics(results: Sequence[TaskResult]) -> RunMetrics:
    return RunMetrics(sum(r.token_count for r in results), sum(r.tool_call_count for r in results))


def _outputs(results: Sequence[TaskResult]) -> list[TaskOutput]:
    return [
        TaskOutput(
            task_index=result.index + 1,
            task_name=result.name,
            task_description=result.description,
            output=result.output,
            duration_ms=result.duration_ms,
            token_count=result.token_count,
            tool_call_count=result.tool_call_count,
            model=result.model,
            review=result.review,
        )
        for result in results
        if result.status == "COMPLETED"
    ]
