"""The events of a run. An event's kind is its type with `run.` before it."""

from collections.abc import Sequence
from typing import Any

from xmlpipeline.patterns.kernel import Event, now, to_iso
from xmlpipeline.patterns.runs.plan import COORDINATOR, Task
from xmlpipeline.patterns.runs.records import Run, Spending, TaskResult, run_id_of, total_spent

PREFIX = "run."

TYPES = (
    "ensemble_started", "ensemble_completed", "task_started", "task_completed", "task_failed",
    "tool_called", "token", "llm_iteration_started", "llm_iteration_completed",
    "review_requested", "review_decided", "review_timed_out", "task_input", "metrics_snapshot",
)  # fmt: skip

KINDS = frozenset(PREFIX + name for name in TYPES)


def event(thread_id: str, name: str, **fields: Any) -> Event:
    return Event(PREFIX + name, thread_id, (COORDINATOR,), {"runId": run_id_of(thread_id), **fields})


def ensemble_started(run: Run) -> Event:
    return event(
        run.thread_id,
        "ensemble_started",
        ensembleId=run.id,
        threadId=run.thread_id,
        startedAt=to_iso(run.started_at),
        totalTasks=run.task_count,
        workflow=run.workflow,
    )


def ensemble_completed(run: Run, results: Sequence[TaskResult]) -> Event:
    return event(
        run.thread_id,
        "ensemble_completed",
        ensembleId=run.id,
        status=run.status,
        completedAt=to_iso(run.ended_at or now()),
        durationMs=run.duration_ms,
        exitReason=run.exit_reason,
        totalTokens=sum(result.token_count for result in results),
        totalToolCalls=sum(result.tool_call_count for result in results),
        **spending_fields(total_spent(results)),
    )


def task_started(run: Run, task: Task, at: int) -> Event:
    return event(run.thread_id, "task_started", **_about(run, task), startedAt=to_iso(at))


def task_ended(run: Run, task: Task, result: TaskResult, at: int) -> Event:
    about, moment = _about(run, task), to_iso(at)
    if result.status == "FAILED":
        return event(run.thread_id, "task_failed", **about, failedAt=moment, reason=result.error)
    return event(
        run.thread_id,
        "task_completed",
        **about,
        completedAt=moment,
        durationMs=result.duration_ms,
        tokenCount=result.token_count,
        toolCallCount=result.tool_call_count,
        **spending_fields(result.spent),
        output=result.output,
    )


def spending_fields(spent: Spending) -> dict[str, Any]:
    return {
        "cachedInputTokens": spent.cached_input_tokens,
        "reasoningTokens": spent.reasoning_tokens,
        "cost": spent.cost,
        "unpricedCalls": spent.unpriced_calls,
    }


def _about(run: Run, task: Task) -> dict[str, Any]:
    return {
        "taskIndex": task.index + 1,
        "totalTasks": run.task_count,
        "taskDescription": task.description,
        "agentRole": task.role,
    }
