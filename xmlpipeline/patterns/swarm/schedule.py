"""The rules for what happens next to a run. Each function adds events to it, and none does I/O."""

from collections import Counter
from collections.abc import Callable, Mapping

import attrs

from xmlpipeline.errors import Conflict
from xmlpipeline.patterns.swarm import tally
from xmlpipeline.patterns.swarm.ballots import Attempt, Ballot
from xmlpipeline.patterns.swarm.state import ENDED, Run, VoteStep


def kick_off(run: Run) -> None:
    if run.status != "CREATED":
        raise Conflict(f"run {run.spec.run_id!r} is {run.status}; only a CREATED run can be kicked off")
    run.add_event("run_queued")
    _queue(run, run.steps_in("CREATED"))


def cancel(run: Run) -> None:
    if run.status in ENDED:
        raise Conflict(f"run {run.spec.run_id!r} has already ended: it is {run.status}")
    withdraw(run, run.steps_in("CREATED", "QUEUED", "RETRY_WAIT"))
    run.add_event("run_cancelled")


def withdraw(run: Run, steps: list[VoteStep]) -> None:
    for step in steps:
        run.add_event("step_cancelled", step, reason="the run was cancelled")


def retry(run: Run) -> None:
    if run.status not in ("SUCCEEDED", "FAILED"):
        raise Conflict(f"run {run.spec.run_id!r} is {run.status}, and so cannot be retried")
    if run.status == "SUCCEEDED" and not run.steps_in("FAILED"):
        raise Conflict(f"run {run.spec.run_id!r} has no failed steps to retry")
    run.add_event("run_retried")
    # Those that an early finish stopped too: it counted the failed steps as votes that would never come.
    _queue(run, run.steps_in("FAILED", "CANCELLED"))


def apply_attempt(run: Run, step: VoteStep, attempt: Attempt, now: int) -> None:
    policy = run.spec.retry
    if run.status == "CANCELLED":
        run.add_event("step_cancelled", step, reason="its result was discarded")
    elif attempt.ballot is not None:
        run.add_event("step_succeeded", step, attempt=step.attempt, confidence=attempt.ballot.confidence)
    elif attempt.may_retry and step.attempt < policy.max_attempts:
        retry_at = now + policy.backoff_ms
        run.add_event(
            "step_retry_scheduled", step, attempt=step.attempt, error=attempt.error, retry_at=retry_at
        )
    else:
        run.add_event("step_failed", step, attempt=step.attempt, error=attempt.error)


def end_backoff(run: Run, step: VoteStep) -> None:
    if step.status == "RETRY_WAIT":
        run.add_event("step_queued", step, attempt=step.attempt + 1)


def lease(run: Run, slots: int, slots_of: Callable[[str], int]) -> None:
    """Start queued steps by priority, as far as the run and each executor have room."""
    busy = Counter(step.voter.executor for step in run.steps_in("LEASED"))
    for step in run.steps_in("QUEUED"):
        executor = step.voter.executor
        if busy.total() < slots and busy[executor] < slots_of(executor):
            busy[executor] += 1
            run.add_event("step_leased", step, attempt=step.attempt + 1, executor=executor)


def conclude(run: Run, ballots: Mapping[str, Ballot]) -> tally.Verdict | None:
    """If it is time to count, either open the second round, or end the run and return its verdict."""
    if run.status == "CREATED" or run.status in ENDED:
        return None
    policy, pending = run.spec.aggregation, run.steps_in("QUEUED", "LEASED", "RETRY_WAIT")
    if pending and not (policy.mode == "quorum" and _is_settled(run, ballots, pending)):
        return None
    for step in pending:
        run.add_event("step_cancelled", step, reason="the outcome could no longer change")
    votes = _votes(run, ballots).values()
    verdict = tally.count(votes, policy, run.spec.run_id, may_ask_again=run.round == 1)
    paths = (*run.earlier_paths, *verdict.paths)
    if verdict.asks_again:
        run.add_event("run_reexplored", resolution_paths=paths)
        _queue(run, run.steps_in("CREATED"))
        return None
    if ballots:
        run.add_event("run_succeeded", resolution_paths=paths)
    else:
        run.add_event("run_failed", resolution_paths=paths, error="no step succeeded")
    return attrs.evolve(verdict, paths=paths)


def _is_settled(run: Run, ballots: Mapping[str, Ballot], pending: list[VoteStep]) -> bool:
    if not ballots:  # Whether the run succeeds is still open.
        return False
    votes = _votes(run, ballots)
    undecided = {step.voter.agent_id for step in pending}
    cast = [vote for agent_id, vote in votes.items() if agent_id not in undecided]
    return tally.is_settled(cast, len(pending), run.spec.aggregation)


def _votes(run: Run, ballots: Mapping[str, Ballot]) -> dict[str, tally.Vote]:
    """The votes, by agent. A ballot of the second round replaces that of the first."""
    votes = {}
    for step in run.steps.values():
        if ballot := ballots.get(step.id):
            votes[step.voter.agent_id] = tally.Vote(
                ballot.decision or "",
                ballot.confidence,
                step.voter.weight,
                ballot.answer,
                len(ballot.evidence),
            )
    return votes


def _queue(run: Run, steps: list[VoteStep]) -> None:
    for step in steps:
        run.add_event("step_queued", step, attempt=1)
