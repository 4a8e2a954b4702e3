"""What finished runs decided. These records name no thread, so retention leaves them. Erasure does not."""

from collections.abc import AsyncIterator
from contextlib import AbstractAsyncContextManager, asynccontextmanager

import attrs

from xmlpipeline.patterns.kernel import PAGE_BYTES, Effects, Journal, Record
from xmlpipeline.patterns.records import from_record, to_data
from xmlpipeline.patterns.swarm.records import spec_of_thread
from xmlpipeline.patterns.swarm.spec import RunSpec
from xmlpipeline.patterns.swarm.state import Prior, Run
from xmlpipeline.patterns.swarm.tally import Verdict, normalised

_KIND = "swarm.knowledge"


@attrs.frozen(kw_only=True)
class Finding:
    """What one run decided, and how often later runs were offered that and came to the same."""

    task_id: str
    task_type: str
    finalized_at: int
    decision_value: str | None
    confidence: float | None
    evidence_count: int
    reuse_attempts: int = 0
    reuse_successes: int = 0
    reused_task_id: str | None = None
    """The run whose decision this one was offered."""


def lock_question(journal: Journal, spec: RunSpec) -> AbstractAsyncContextManager[None]:
    """The lock on a question, held from `updated_findings` to the commit of what that returns."""
    return journal.exclusive(f"{_KIND}:{spec.question_digest}")


@asynccontextmanager
async def erasing(journal: Journal, thread_id: str) -> AsyncIterator[Effects]:
    """A run's finding is erased with its thread."""
    if (spec := await spec_of_thread(journal, thread_id)) is None:
        yield Effects()
        return
    async with lock_question(journal, spec):
        yield Effects(removed=[(_KIND, spec.run_id)])


async def of_task(journal: Journal, task_id: str, question: str | None = None) -> Finding | None:
    """A run's finding; given the digest of a `question`, only if it is still a decision on that one."""
    record = await journal.record(_KIND, task_id)
    return from_record(record, Finding) if record and question in (None, record.status) else None


async def of_type(
    journal: Journal, task_type: str, limit: int, offset: int
) -> tuple[list[Finding], int | None]:
    """A page of the findings of one task type, oldest first, and the offset of the next if there is one."""
    records = await journal.records(_KIND, parent=task_type, limit=limit, offset=offset, max_bytes=PAGE_BYTES)
    end = offset + len(records)
    more = records and await journal.records(_KIND, parent=task_type, limit=1, offset=end)
    return [from_record(record, Finding) for record in records], end if more else None


async def prior_for(journal: Journal, spec: RunSpec) -> Prior | None:
    """The latest decision on the same task type and inputs."""
    for record in await journal.records(_KIND, statuses=[spec.question_digest], newest_first=True, limit=1):
        return Prior(record.id, from_record(record, Finding).decision_value or "")
    return None


async def updated_findings(journal: Journal, run: Run, verdict: Verdict) -> list[Record]:
    """The records that a verdict changes. A retried run's replaces its earlier one, and keeps its counts.

    Once retention has removed a run, its id may be used for another question, which inherits nothing.
    """
    spec, prior = run.spec, run.prior
    before = await of_task(journal, spec.run_id) if run.was_retried else None
    finding = Finding(
        task_id=spec.run_id,
        task_type=spec.task_type,
        finalized_at=journal.now() // 1000,
        decision_value=verdict.decision,
        confidence=verdict.confidence,
        evidence_count=verdict.evidence_count,
        reuse_attempts=before.reuse_attempts if before else 0,
        reuse_successes=before.reuse_successes if before else 0,
        reused_task_id=prior.task_id if prior else None,
    )
    changed = [finding]
    offered = prior and await of_task(journal, prior.task_id, spec.question_digest)
    if prior and offered and prior.task_id != spec.run_id:
        counted = before if before and before.reused_task_id == prior.task_id else None
        attempts = offered.reuse_attempts + (counted is None)
        successes = offered.reuse_successes + _confirms(finding, prior) - _confirms(counted, prior)
        changed.append(attrs.evolve(offered, reuse_attempts=attempts, reuse_successes=successes))
    return [_record(each, spec) for each in changed]


def _confirms(finding: Finding | None, prior: Prior) -> bool:
    return finding is not None and normalised(finding.decision_value or "") == normalised(prior.decision)


def _record(finding: Finding, spec: RunSpec) -> Record:
    # The status is indexed, which is what lets `prior_for` find a decision by its question.
    question = "" if finding.decision_value is None else spec.question_digest
    return Record(_KIND, finding.task_id, to_data(finding), finding.task_type, question)
