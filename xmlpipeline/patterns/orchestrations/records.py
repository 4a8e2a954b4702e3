"""Runs, plans, sessions and events in the journal. Each belongs to a run's thread, and is removed with it."""

from collections.abc import Sequence
from typing import Literal

import attrs

from xmlpipeline.errors import NotFound
from xmlpipeline.patterns.kernel import PAGE_BYTES, Event, Journal, Record
from xmlpipeline.patterns.orchestrations.definitions import Entity, Hook, Orchestration
from xmlpipeline.patterns.records import all_events, from_record, thread_end, to_data

COORDINATOR = "system.orchestrator"

RUN, PLAN, SESSION = "orchestration.run", "orchestration.plan", "orchestration.session"

MAX_SESSIONS = 100

RunStatus = Literal["running", "completed", "failed"]

EVENT_PREFIX = "orchestration."

EVENT_NAMES = (
    "orchestration_started", "sequential_step", "delegation_started", "delegation_completed",
    "tool_call", "tool_result", "reasoning", "hook_result", "error", "orchestration_completed",
)  # fmt: skip

EVENT_KINDS = frozenset(EVENT_PREFIX + name for name in EVENT_NAMES)


@attrs.frozen
class UserMessage:
    """What a run is to answer."""

    message: str


@attrs.frozen
class Plan:
    """The definitions as a run found them. A record and not a payload, because hooks hold secrets."""

    orchestration: Orchestration
    entities: tuple[Entity, ...]
    hooks: tuple[Hook, ...]

    def record(self, run_id: str) -> Record:
        return Record(PLAN, run_id, to_data(self), thread_id=run_id)


@attrs.frozen(kw_only=True)
class Run:
    id: str
    """Also its thread's."""
    orchestration_id: str
    session_id: str
    message: str
    model: str | None
    reasoning_requested: bool
    started_at: int
    status: RunStatus = "running"
    content: str | None = None
    error: str | None = None
    completed_at: int | None = None

    @property
    def session_key(self) -> str:
        return _session_key(self.orchestration_id, self.session_id)

    def record(self) -> Record:
        return Record(RUN, self.id, to_data(self), self.session_key, thread_id=self.id)


@attrs.frozen(kw_only=True)
class Session:
    session_id: str
    run_count: int
    first_message: str
    created_at: int
    last_activity_at: int

    def record(self, latest: Run) -> Record:
        """Its record, under the id of its latest run, so that the records are in the order of their use."""
        return Record(SESSION, latest.id, to_data(self), latest.orchestration_id, thread_id=latest.id)


async def read_run(journal: Journal, run_id: str) -> Run:
    if (record := await journal.record(RUN, run_id)) is None:
        raise NotFound(f"No orchestration run exists with the given ID: {run_id[:100]!r}")
    return _run(record)


async def read_plan(journal: Journal, run_id: str) -> Plan:
    """The plan of a run that has not finished."""
    record = await journal.record(PLAN, run_id)
    assert record is not None
    return from_record(record, Plan)


async def recent_sessions(journal: Journal, orchestration_id: str) -> list[Session]:
    found = await journal.records(SESSION, parent=orchestration_id, newest_first=True, limit=MAX_SESSIONS)
    return [
        attrs.evolve(from_record(r, Session), last_activity_at=r.thread_last_activity or 0) for r in found
    ]


async def session_runs(
    journal: Journal, orchestration_id: str, session_id: str, limit: int, offset: int = 0
) -> list[Run]:
    """A session's runs, newest first, and no more than fit in a page."""
    key = _session_key(orchestration_id, session_id)
    found = await journal.records(
        RUN, parent=key, newest_first=True, limit=limit, offset=offset, max_bytes=PAGE_BYTES
    )
    return [_run(record) for record in found]


def _session_key(orchestration_id: str, session_id: str) -> str:
    return f"{orchestration_id}/{session_id}"


def _run(record: Record) -> Run:
    """The run in a record. If its thread ended before it could say so, it has failed."""
    run = from_record(record, Run)
    if run.status == "running" and (ending := thread_end(record)):
        return attrs.evolve(run, status="failed", error=ending.reason, completed_at=ending.at)
    return run


async def read_events(journal: Journal, run_id: str) -> list[Event]:
    return await all_events(journal, run_id, EVENT_KINDS)


def named(events: Sequence[Event], name: str) -> list[Event]:
    return [event for event in events if event.kind == EVENT_PREFIX + name]
