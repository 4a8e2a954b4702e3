"""Review gates. A pending review is a record beside a `wait_for`, and a decision is a signal."""

from typing import Any, Literal

import attrs

from xmlpipeline.errors import Conflict, NotFound
from xmlpipeline.patterns.kernel import Context, Effects, Journal, StreamPump, System
from xmlpipeline.patterns.records import all_records, from_record
from xmlpipeline.patterns.runs import events
from xmlpipeline.patterns.runs.plan import ReviewGate, Task
from xmlpipeline.patterns.runs.records import REVIEW, TaskResult, child_record

Decision = Literal["CONTINUE", "EDIT", "EXIT_EARLY"]

TIMING = "AFTER_EXECUTION"


class ReviewNotFound(NotFound):
    code = "REVIEW_NOT_FOUND"

    def __init__(self, review_id: str) -> None:
        super().__init__(f"there is no pending review {review_id[:100]!r}")


@attrs.frozen(kw_only=True)
class Review:
    id: str
    thread_id: str
    task_name: str | None
    task_description: str
    task_output: str
    timeout_ms: int
    """0 if it waits for ever."""
    on_timeout: str
    created_at: int


def review_id_of(thread_id: str, task: Task) -> str:
    return f"review-{thread_id}-{task.index}"


async def pending_reviews(journal: Journal, run_id: str | None) -> list[Review]:
    """The undecided reviews of one run or of all, oldest first."""
    if run_id is not None and not run_id.isprintable():
        return []
    records = await all_records(journal, REVIEW, run_id)
    return [from_record(record, Review) for record in records if record.thread_status == "active"]


async def decide(pump: StreamPump, review_id: str, decision: Decision, revised: str | None) -> None:
    """Decide on a review. Only the first decision counts; any later one raises `ReviewNotFound`."""
    record = await pump.journal.record(REVIEW, review_id)
    if record is None or record.thread_id is None:
        raise ReviewNotFound(review_id)
    event = events.event(record.thread_id, "review_decided", reviewId=review_id, decision=decision)
    effects = Effects(removed=[(REVIEW, review_id)], events=[event])
    value = {"decision": decision, "revisedOutput": revised}
    try:
        await pump.signal(record.thread_id, review_id, value, awaited=True, effects=effects)
    except Conflict:
        raise ReviewNotFound(review_id) from None


async def await_review(ctx: Context, task: Task, gate: ReviewGate, result: TaskResult) -> TaskResult:
    """Wait for a decision on a task's output, and return the result as that leaves it."""
    system = System(ctx)
    review = Review(
        id=review_id_of(ctx.thread_id, task),
        thread_id=ctx.thread_id,
        task_name=task.name,
        task_description=task.description,
        task_output=result.output or "",
        timeout_ms=max(1, round(gate.timeout * 1000)) if gate.timeout else 0,
        on_timeout=gate.on_timeout,
        created_at=await ctx.once(f"review {task.index} opened", _now, system.journal),
    )
    opening = _request_effects(review)
    while True:
        left = gate.timeout and max(0, gate.timeout - (system.journal.now() - review.created_at) / 1e6)
        try:
            value = await system.wait_for(review.id, left, opening)
        except TimeoutError:
            event = events.event(
                ctx.thread_id, "review_timed_out", reviewId=review.id, action=gate.on_timeout
            )
            await system.publish(f"review {task.index} late", Effects([], [(REVIEW, review.id)], [event]))
            return _timed_out(result, gate)
        if decided := _decided(result, value):
            return decided
        opening = Effects()


async def _now(journal: Journal) -> int:
    return journal.now()


def _request_effects(review: Review) -> Effects:
    event = events.event(
        review.thread_id,
        "review_requested",
        reviewId=review.id,
        taskDescription=review.task_description,
        taskOutput=review.task_output,
        timing=TIMING,
        timeoutMs=review.timeout_ms,
        onTimeout=review.on_timeout,
    )
    return Effects([child_record(REVIEW, review.thread_id, review, review.id)], events=[event])


def _decided(result: TaskResult, value: Any) -> TaskResult | None:
    """The result after a decision. None if the value is no decision: any JSON can be signalled."""
    match value:
        case {"decision": "CONTINUE"}:
            return attrs.evolve(result, review="CONTINUE")
        case {"decision": "EDIT", "revisedOutput": str(revised)}:
            return attrs.evolve(result, review="EDIT", output=revised)
        case {"decision": "EXIT_EARLY"}:
            return attrs.evolve(result, review="EXIT_EARLY", exit_reason="USER_EXIT_EARLY")
    return None


def _timed_out(result: TaskResult, gate: ReviewGate) -> TaskResult:
    result = attrs.evolve(result, review="TIMED_OUT")
    if gate.on_timeout == "CONTINUE":
        return result
    if gate.on_timeout == "EXIT_EARLY":
        return attrs.evolve(result, exit_reason="TIMEOUT")
    error = f"nobody decided on its review within {gate.timeout:g}s"
    return attrs.evolve(result, status="FAILED", error=error, exit_reason="TIMEOUT")
