"""Runs and sessions as clients see them, put together from their records and events."""

from collections.abc import Sequence
from typing import Annotated, Any, Literal

import attrs

from xmlpipeline.errors import NotFound
from xmlpipeline.patterns.copying import copy_as
from xmlpipeline.patterns.kernel import PAGE_BYTES, Event, Journal, to_iso
from xmlpipeline.patterns.orchestrations import usage
from xmlpipeline.patterns.orchestrations.records import (
    EVENT_PREFIX,
    Run,
    RunStatus,
    named,
    read_events,
    read_run,
    session_runs,
)
from xmlpipeline.patterns.orchestrations.usage import TokenUsage

Frame = dict[str, Any]

PREVIEW_LENGTH = 200


@attrs.frozen(kw_only=True)
class ChildRun:
    """One delegation."""

    delegation: int
    entity_id: str
    agent: str
    task: str
    status: Literal["running", "completed", "failed", "denied", "cancelled"]
    content: str | None = None
    error: str | None = None
    usage: TokenUsage | None = None
    started_at: str
    completed_at: str | None = None


@attrs.frozen(kw_only=True)
class OrchestrationRun:
    run_id: str
    thread_id: str
    orchestration_id: str
    session_id: str
    status: RunStatus
    message: str
    content: str | None
    events: list[Frame]
    usage: TokenUsage
    model: str | None
    error: str | None
    started_at: str
    completed_at: str | None
    child_runs: list[ChildRun]


@attrs.frozen(kw_only=True)
class CoordinatorCall:
    call_id: str
    tool_name: str
    arguments: Annotated[Any, "Null if they fit no tool"]
    result: str | None = None
    status: Literal["running", "completed", "failed", "cancelled"]
    duration_ms: int | None = None


@attrs.frozen(kw_only=True)
class UserTurn:
    role: Literal["user"] = "user"
    content: str
    run_id: str
    created_at: str


@attrs.frozen(kw_only=True)
class AssistantTurn:
    role: Literal["assistant"] = "assistant"
    content: Annotated[str, "Empty unless the run has completed"]
    run_id: str
    created_at: str
    status: RunStatus
    error: str | None
    reasoning_requested: bool
    reasoning_duration_ms: int | None
    reasoning: str | None
    events: list[Frame]
    tool_calls: list[CoordinatorCall]


@attrs.frozen
class SessionMessages:
    session_id: str
    messages: list[UserTurn | AssistantTurn]
    events: Annotated[list[Frame], "Those of all the messages, for older clients"]


def frame_of(event: Event) -> Frame:
    frame = {"event": event.kind.removeprefix(EVENT_PREFIX), **event.fields, "timestamp": to_iso(event.at)}
    if frame["event"] == "error":
        frame["message"] = frame["error"]
    elif frame["event"] == "tool_result":
        frame["result_preview"] = frame["result"][:PREVIEW_LENGTH]
    return frame


async def run_result(journal: Journal, run_id: str) -> OrchestrationRun:
    run = await read_run(journal, run_id)
    events = await read_events(journal, run.id)
    return copy_as(
        OrchestrationRun,
        run,
        run_id=run.id,
        thread_id=run.id,
        events=[frame_of(event) for event in events],
        usage=await usage.of_run(journal, run.id),
        started_at=to_iso(run.started_at),
        completed_at=to_iso(run.completed_at) if run.completed_at else None,
        child_runs=_child_runs(run, events),
    )


async def session_messages(
    journal: Journal, orchestration_id: str, session_id: str, limit: int, offset: int
) -> SessionMessages:
    runs = await session_runs(journal, orchestration_id, session_id, limit, offset)
    if not runs and not await session_runs(journal, orchestration_id, session_id, limit=1):
        raise NotFound(f"No orchestration session with the given ID: {session_id[:100]!r}")
    answers, size = [], 0
    for run in runs:
        events = await read_events(journal, run.id)
        answers.append((run, _assistant_turn(run, events)))
        # The reply has each event twice.
        size += len(run.message) + len(run.content or "") + 2 * sum(event.size for event in events)
        if size >= PAGE_BYTES:
            break
    reply = SessionMessages(session_id, [], [])
    for run, answer in reversed(answers):
        reply.messages.append(UserTurn(content=run.message, run_id=run.id, created_at=to_iso(run.started_at)))
        reply.messages.append(answer)
        reply.events.extend(answer.events)
    return reply


def _assistant_turn(run: Run, events: Sequence[Event]) -> AssistantTurn:
    thoughts = [event.fields for event in named(events, "reasoning")]
    calls: dict[str, dict[str, Any]] = {}
    for event in (*named(events, "tool_call"), *named(events, "tool_result")):
        calls.setdefault(event.fields["call_id"], {"status": _unfinished(run)}).update(_own_fields(event))
    return AssistantTurn(
        content=run.content or "",
        run_id=run.id,
        created_at=to_iso(run.completed_at or run.started_at),
        status=run.status,
        error=run.error,
        reasoning_requested=run.reasoning_requested,
        reasoning_duration_ms=sum(thought["duration_ms"] for thought in thoughts) if thoughts else None,
        reasoning="\n\n".join(thought["text"] for thought in thoughts) or None,
        events=[frame_of(event) for event in events],
        tool_calls=[CoordinatorCall(**call) for call in calls.values()],
    )


def _child_runs(run: Run, events: Sequence[Event]) -> list[ChildRun]:
    children: dict[int, dict[str, Any]] = {}
    for event in (*named(events, "delegation_started"), *named(events, "delegation_completed")):
        begun = {"status": _unfinished(run), "started_at": to_iso(event.at)}
        child = children.setdefault(event.fields["delegation"], begun)
        child.update(_own_fields(event))
        if "usage" in event.fields:
            child.update(usage=TokenUsage(**event.fields["usage"]), completed_at=to_iso(event.at))
    return [ChildRun(**children[number]) for number in sorted(children)]


def _unfinished(run: Run) -> str:
    return "running" if run.status == "running" else "cancelled"


def _own_fields(event: Event) -> dict[str, Any]:
    return {key: value for key, value in event.fields.items() if key != "run_id"}
