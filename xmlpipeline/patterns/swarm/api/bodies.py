"""The requests and replies of swarm votes. Times are in milliseconds since the epoch."""

from collections import Counter
from typing import Annotated, Any, Literal, Self

import attrs

from xmlpipeline.patterns.copying import copy_as
from xmlpipeline.patterns.swarm.ballots import Ballot
from xmlpipeline.patterns.swarm.knowledge import Finding
from xmlpipeline.patterns.swarm.spec import RunSpec, SpecOptions, Voter
from xmlpipeline.patterns.swarm.state import Run, RunStatus, StepStatus, VoteStep
from xmlpipeline.web.codec import OMIT_NONE
from xmlpipeline.web.json_types import Length, Range
from xmlpipeline.web.paging import Offset
from xmlpipeline.web.usage import Usage


@attrs.frozen(kw_only=True)
class Submission(SpecOptions):
    """A new run: either `spec`, or the fields of a spec themselves."""

    kickoff: bool = False
    spec: RunSpec | None = None
    run_spec: Annotated[RunSpec | None, "Another name for `spec`"] = None
    run_id: str | None = None
    agents: tuple[Voter, ...] | None = None


@attrs.frozen
class EventsQuery:
    limit: Annotated[int, "Taken as 1 if it is less, and as 1000 if it is more"] = 50
    after: Annotated[int, Range(0), "The id of the last event that was seen"] = 0


@attrs.frozen
class KnowledgeQuery:
    task_type: Annotated[str | None, Length(1, 200)] = None
    task_id: Annotated[str | None, Length(1, 200)] = None
    offset: Annotated[Offset, "An earlier reply's `next_offset`"] = 0

    def __attrs_post_init__(self) -> None:
        if (self.task_type is None) == (self.task_id is None):
            raise ValueError("give exactly one of task_type and task_id")


@attrs.frozen
class SwarmError:
    ok: Literal[False]
    error: str


@attrs.frozen
class Ok:
    ok: Literal[True] = attrs.field(default=True, kw_only=True)


@attrs.frozen
class VoteAccepted(Ok):
    run_id: str
    thread_id: str
    kicked_off: Annotated[bool | None, "From submit and kickoff", OMIT_NONE] = None
    cancelled: Annotated[bool | None, "From cancel", OMIT_NONE] = None
    retried: Annotated[bool | None, "From retry", OMIT_NONE] = None

    @classmethod
    def of(cls, run: Run, **done: Any) -> Self:
        return cls(run.spec.run_id, run.thread_id, **done)


@attrs.frozen
class StepCounts:
    created: int = 0
    queued: int = 0
    leased: int = 0
    succeeded: int = 0
    failed: int = 0
    retry_wait: int = 0
    cancelled: int = 0
    remote_dispatched: Annotated[int, "Always 0: one node serves all of a run"] = 0


@attrs.frozen(kw_only=True)
class Watch:
    run_id: str
    thread_id: str
    status: RunStatus
    task_type: str
    created_at: int
    updated_at: int
    started_at: int | None
    finished_at: int | None
    counts: StepCounts
    error: str | None

    @classmethod
    def of(cls, run: Run) -> Self:
        counts = StepCounts(**Counter(step.status.lower() for step in run.steps.values()))
        spec, first = run.spec, run.log[0].at // 1000
        return copy_as(
            cls, run, run_id=spec.run_id, task_type=spec.task_type, created_at=first, counts=counts
        )


@attrs.frozen
class Watched(Ok):
    watch: Watch


@attrs.frozen(kw_only=True)
class StepResult:
    step_id: str
    agent_id: str
    status: StepStatus
    conclusion: str | None
    confidence: float | None
    attempt: int
    answer: str | None
    evidence: list[str]
    error: str | None

    @classmethod
    def of(cls, step: VoteStep, ballot: Ballot | None) -> Self:
        return cls(
            step_id=step.id,
            agent_id=step.voter.agent_id,
            status=step.status,
            conclusion=ballot.decision if ballot else None,
            confidence=ballot.confidence if ballot else None,
            attempt=step.attempt,
            answer=ballot.answer if ballot else None,
            evidence=ballot.evidence if ballot else [],
            error=step.error,
        )


@attrs.frozen
class Resolution:
    resolution_paths: tuple[str, ...]


@attrs.frozen(kw_only=True)
class VoteResult:
    run_id: str
    thread_id: str
    status: RunStatus
    final_decision: str | None
    final_answer: str | None
    steps: list[StepResult]
    aggregation: Resolution
    error: str | None
    finished_at: int | None
    usage: Usage


@attrs.frozen
class Counted(Ok):
    result: VoteResult


@attrs.frozen
class VoteEvent:
    id: int
    run_id: str
    event_type: str
    payload: dict[str, Any]
    created_at: int


@attrs.frozen
class VoteEvents(Ok):
    events: list[VoteEvent]


@attrs.frozen
class Knowledge:
    task_type: str
    records: list[Finding]
    next_offset: Annotated[int | None, "Null unless there are more records"] = None


@attrs.frozen
class Exported(Ok):
    knowledge: Knowledge
