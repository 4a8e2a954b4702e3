"""A run in the journal: a record of its spec, its events, its ballots and its verdict."""

from xmlpipeline.errors import NotFound
from xmlpipeline.patterns.kernel import Journal, Record
from xmlpipeline.patterns.records import all_events, from_record, thread_end, to_data
from xmlpipeline.patterns.swarm.ballots import Ballot
from xmlpipeline.patterns.swarm.spec import RunSpec
from xmlpipeline.patterns.swarm.state import KINDS, Run, Submitted
from xmlpipeline.patterns.swarm.tally import Verdict

_RUN, _BALLOT, _VERDICT = "swarm.run", "swarm.ballot", "swarm.verdict"


def lock_of(run_id: str) -> str:
    """The name of the lock held to add to a run's events, from reading them to the commit."""
    return f"{_RUN}:{run_id!r}"


async def find(journal: Journal, run_id: str) -> Run | None:
    record = await journal.record(_RUN, run_id)
    if record is None:
        return None
    run = Run(from_record(record, Submitted))
    for event in await all_events(journal, run.thread_id, KINDS):
        run.apply(event)
    if not run.log:  # Retention has removed it between the two reads.
        return None
    # A later event means that the thread was reopened between the two reads.
    if (ending := thread_end(record)) and run.updated_at <= ending.at // 1000:
        run.interrupt(ending)
    return run


async def spec_of_thread(journal: Journal, thread_id: str) -> RunSpec | None:
    record = await journal.thread_record(thread_id, _RUN)
    return from_record(record, Submitted).spec if record else None


async def load(journal: Journal, run_id: str) -> Run:
    if (run := await find(journal, run_id)) is None:
        raise NotFound(f"there is no run {run_id[:200]!r}")
    return run


async def ballots(journal: Journal, run: Run) -> dict[str, Ballot]:
    """The ballots of the steps that have succeeded, by step id."""
    records = await journal.records(_BALLOT, parent=run.thread_id, limit=len(run.steps))
    found = {record.id.partition("/")[2]: from_record(record, Ballot) for record in records}
    return {
        step.id: found[step.id]
        for step in run.steps.values()
        if step.status == "SUCCEEDED" and step.id in found
    }


async def verdict(journal: Journal, run: Run) -> Verdict:
    """A run's verdict. It is empty unless the run's last event is its count."""
    counted = "resolution_paths" in run.log[-1].fields
    record = await journal.record(_VERDICT, run.thread_id) if counted else None
    return from_record(record, Verdict) if record else Verdict()


def run_record(submitted: Submitted) -> Record:
    return Record(_RUN, submitted.spec.run_id, to_data(submitted), thread_id=submitted.thread_id)


def ballot_record(run: Run, step_id: str, ballot: Ballot) -> Record:
    return Record(
        _BALLOT, f"{run.thread_id}/{step_id}", to_data(ballot), run.thread_id, thread_id=run.thread_id
    )


def verdict_record(run: Run, verdict: Verdict) -> Record:
    return Record(_VERDICT, run.thread_id, to_data(verdict), thread_id=run.thread_id)
