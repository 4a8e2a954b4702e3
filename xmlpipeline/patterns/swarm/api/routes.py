"""The routes of swarm votes."""

from xmlpipeline.errors import Malformed, NotFound
from xmlpipeline.patterns.swarm import knowledge, records, schedule, service
from xmlpipeline.patterns.swarm.api import bodies
from xmlpipeline.patterns.swarm.api.bodies import VoteAccepted
from xmlpipeline.patterns.swarm.spec import RunSpec
from xmlpipeline.patterns.swarm.state import PREFIX
from xmlpipeline.web.audit import READ_ONLY, Action
from xmlpipeline.web.errors import HttpError
from xmlpipeline.web.grants import Role
from xmlpipeline.web.paging import MAX_PAGE_SIZE
from xmlpipeline.web.routing import Api, Call
from xmlpipeline.web.usage import total_usage


def _error(failure: HttpError) -> bodies.SwarmError:
    return bodies.SwarmError(False, failure.message)


api = Api("Swarm votes", prefixes=("/api/run", "/api/knowledge"), error=_error)


@api.route("POST", "/api/run/submit", role=Role.OPERATOR, action=Action("vote.submit", "{reply.run_id}"))
async def submit_vote(call: Call, body: bodies.Submission) -> VoteAccepted:
    """Register a run, and with `kickoff` start it."""
    envelope, spec = ("spec", body.spec) if body.spec else ("run_spec", body.run_spec)
    given = {key: value for key, value in call.json.items() if value is not None or "spec" not in key}
    bare = {key: value for key, value in given.items() if key not in ("kickoff", envelope)}
    if spec is not None and bare:
        raise Malformed(f"{min(bare)}: belongs inside `{envelope}`")
    run = await service.submit(call.pump, spec or api.codec.read(RunSpec, bare), kickoff=body.kickoff)
    return VoteAccepted.of(run, kicked_off=run.status != "CREATED")


@api.route("POST", "/api/run/kickoff/{run_id}", role=Role.OPERATOR, action=Action("vote.kickoff", "{run_id}"))
async def kick_off_vote(call: Call, run_id: str) -> VoteAccepted:
    """Queue the steps of a run that is CREATED."""
    return VoteAccepted.of(await service.change_run(call.pump, run_id, schedule.kick_off), kicked_off=True)


@api.route("POST", "/api/run/cancel/{run_id}", role=Role.OPERATOR, action=Action("vote.cancel", "{run_id}"))
async def cancel_vote(call: Call, run_id: str) -> VoteAccepted:
    """End a run. Steps that are under way may finish, and their results are discarded."""
    return VoteAccepted.of(await service.change_run(call.pump, run_id, schedule.cancel), cancelled=True)


@api.route("POST", "/api/run/retry/{run_id}", role=Role.OPERATOR, action=Action("vote.retry", "{run_id}"))
async def retry_vote(call: Call, run_id: str) -> VoteAccepted:
    """Run the failed steps of a finished run again, and count afresh."""
    return VoteAccepted.of(await service.retry(call.pump, run_id), retried=True)


@api.route("GET", "/api/run/watch/{run_id}", role=Role.VIEWER)
async def watch_vote(call: Call, run_id: str) -> bodies.Watched:
    """A run's status, and how many of its steps are in each state."""
    return bodies.Watched(bodies.Watch.of(await records.load(call.pump.journal, run_id)))


@api.route("GET", "/api/run/result/{run_id}", role=Role.VIEWER)
async def get_vote_result(call: Call, run_id: str) -> bodies.Counted:
    """Each step's conclusion and, once they have been counted, the decision."""
    journal = call.pump.journal
    run = await records.load(journal, run_id)
    ballots, verdict = await records.ballots(journal, run), await records.verdict(journal, run)
    result = bodies.VoteResult(
        run_id=run_id,
        thread_id=run.thread_id,
        status=run.status,
        final_decision=verdict.decision,
        final_answer=verdict.answer,
        steps=[bodies.StepResult.of(step, ballots.get(step.id)) for step in run.steps.values()],
        aggregation=bodies.Resolution(verdict.paths),
        error=run.error,
        finished_at=run.finished_at,
        usage=total_usage(await journal.usage(run.thread_id)),
    )
    return bodies.Counted(result)


@api.route("GET", "/api/run/events/{run_id}", role=Role.VIEWER)
async def list_vote_events(call: Call, run_id: str, query: bodies.EventsQuery) -> bodies.VoteEvents:
    """A run's events, oldest first."""
    run = await records.load(call.pump.journal, run_id)
    limit = min(max(query.limit, 1), MAX_PAGE_SIZE)
    events = []
    for number, event in enumerate(run.log[query.after :][:limit], query.after + 1):
        payload = {key: value for key, value in event.fields.items() if key != "run_id"}
        name = event.kind.removeprefix(PREFIX)
        events.append(bodies.VoteEvent(number, run_id, name, payload, event.at // 1000))
    return bodies.VoteEvents(events)


@api.route("POST", "/api/knowledge/export", role=Role.VIEWER, action=READ_ONLY)
async def export_knowledge(call: Call, body: bodies.KnowledgeQuery) -> bodies.Exported:
    """What finished runs decided: all of one task type, or one run."""
    journal = call.pump.journal
    if body.task_type is not None:
        found, next_offset = await knowledge.of_type(journal, body.task_type, MAX_PAGE_SIZE, body.offset)
        return bodies.Exported(bodies.Knowledge(body.task_type, found, next_offset))
    finding = await knowledge.of_task(journal, body.task_id or "")
    if finding is None:
        raise NotFound(f"no finished run has the id {body.task_id!r}")
    return bodies.Exported(bodies.Knowledge(finding.task_type, [finding]))
