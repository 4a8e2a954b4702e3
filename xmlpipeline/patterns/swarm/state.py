"""A run as its events leave it. Nothing here does I/O."""

from collections.abc import Mapping
from typing import Any, Literal

import attrs

from xmlpipeline.patterns.kernel import Event
from xmlpipeline.patterns.records import ThreadEnd
from xmlpipeline.patterns.swarm.spec import RunSpec, Voter

PREFIX = "swarm."

RunStatus = Literal["CREATED", "QUEUED", "LEASED", "SUCCEEDED", "FAILED", "CANCELLED"]
StepStatus = Literal["CREATED", "QUEUED", "LEASED", "RETRY_WAIT", "SUCCEEDED", "FAILED", "CANCELLED"]
ENDED = ("SUCCEEDED", "FAILED", "CANCELLED")

_STEP_EVENTS: Mapping[str, StepStatus] = {
    "step_queued": "QUEUED",
    "step_leased": "LEASED",
    "step_retry_scheduled": "RETRY_WAIT",
    "step_succeeded": "SUCCEEDED",
    "step_failed": "FAILED",
    "step_cancelled": "CANCELLED",
}
_RUN_EVENTS: Mapping[str, RunStatus | None] = {
    "run_created": "CREATED",
    "run_queued": "QUEUED",
    "run_retried": "QUEUED",
    "run_reexplored": None,
    "run_succeeded": "SUCCEEDED",
    "run_failed": "FAILED",
    "run_cancelled": "CANCELLED",
}
KINDS = tuple(PREFIX + name for name in (*_RUN_EVENTS, *_STEP_EVENTS))


@attrs.frozen
class Prior:
    """An earlier decision on the same question, which is offered to the voters."""

    task_id: str
    decision: str


@attrs.frozen
class Submitted:
    """What never changes about a run."""

    spec: RunSpec
    thread_id: str
    prior: Prior | None = None


@attrs.define
class VoteStep:
    """One voter's part in one round."""

    id: str
    voter: Voter
    round: int
    status: StepStatus = "CREATED"
    attempt: int = 0
    """Starts again when the run is retried, which `executions` does not."""
    executions: int = 0
    retry_at: int = 0
    error: str | None = None


class Run:
    """A vote's state, as the fold of its events. Times are in milliseconds since the epoch."""

    def __init__(self, submitted: Submitted) -> None:
        self.spec = submitted.spec
        self.thread_id = submitted.thread_id
        self.prior = submitted.prior
        self.status: RunStatus = "CREATED"
        self.steps: dict[str, VoteStep] = {}
        self.round = 0
        self.log: list[Event] = []
        self.earlier_paths: tuple[str, ...] = ()
        """The rules that led to asking again."""
        self.error: str | None = None
        self.updated_at = 0
        self.started_at: int | None = None
        self.finished_at: int | None = None
        self._open_round()

    @property
    def was_retried(self) -> bool:
        return any(event.kind == PREFIX + "run_retried" for event in self.log)

    def steps_in(self, *statuses: StepStatus) -> list[VoteStep]:
        """The steps of the latest round that have one of these statuses, highest priority first."""
        steps = [step for step in self.steps.values() if step.round == self.round and step.status in statuses]
        return sorted(steps, key=lambda step: -step.voter.priority)

    def add_event(self, name: str, step: VoteStep | None = None, /, **fields: Any) -> None:
        """Apply a new event. It is at the end of `log`, for the caller to commit."""
        self.apply(self._event(name, step, **fields))

    def apply(self, event: Event) -> None:
        name = event.kind.removeprefix(PREFIX)
        self.log.append(event)
        self.updated_at = event.at // 1000
        if name in _STEP_EVENTS:
            self._move(self.steps[event.fields["step_id"]], _STEP_EVENTS[name], event.fields)
        elif status := _RUN_EVENTS[name]:
            self.status, self.error = status, event.fields.get("error")
            self.finished_at = self.updated_at if status in ENDED else None
        else:
            self.earlier_paths = tuple(event.fields["resolution_paths"])
            self._open_round()

    def interrupt(self, ending: ThreadEnd) -> None:
        """End all that is unfinished, because the run's thread has ended."""
        unfinished = [step for step in self.steps.values() if step.status not in ENDED]
        if ending.killed:
            self._add_kill_events(unfinished, ending)
            return
        # With no events, because a retry of the thread goes on with the log from where it stopped.
        if self.status not in ENDED:
            self.status, self.error = "FAILED", ending.reason
            self.updated_at = self.finished_at = ending.at // 1000
        for step in unfinished:
            step.status = "CANCELLED" if self.status == "CANCELLED" else "FAILED"
            step.error = ending.reason

    def _add_kill_events(self, unfinished: list[VoteStep], ending: ThreadEnd) -> None:
        """Apply a kill as events, never committed: the thread stays killed, so every reader gets the same."""
        reason = ending.reason
        for step in unfinished:
            event = self._event("step_cancelled", step, reason=reason, error=reason)
            self.apply(attrs.evolve(event, at=ending.at))
        if self.status not in ENDED:
            self.apply(attrs.evolve(self._event("run_cancelled", None, error=reason), at=ending.at))

    def _event(self, name: str, step: VoteStep | None, /, **fields: Any) -> Event:
        about = {"step_id": step.id, "agent_id": step.voter.agent_id} if step else {}
        return Event(PREFIX + name, self.thread_id, (), {"run_id": self.spec.run_id, **about, **fields})

    def _move(self, step: VoteStep, status: StepStatus, fields: Mapping[str, Any]) -> None:
        step.status, step.error = status, fields.get("error")
        step.retry_at = fields.get("retry_at", 0)
        if status == "QUEUED":
            step.attempt = fields["attempt"] - 1
        elif status == "LEASED":
            step.attempt += 1
            step.executions += 1
            self.status = "LEASED"
            self.started_at = self.started_at or self.updated_at

    def _open_round(self) -> None:
        self.round += 1
        for voter in self.spec.agents:
            step = VoteStep(f"step-{voter.agent_id}-{self.round:03}", voter, self.round)
            self.steps[step.id] = step
