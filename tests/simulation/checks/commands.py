"""Kills, pauses, approvals and reloads."""

from tests.simulation.determinism import EPOCH

_DECIDED = {"deny": "denied", "edit": "replaced"}


def every_request_is_answered(world, followers):
    for request in world.history.requests:
        assert request.end, f"{request.kind} of {request.subject} was never answered"


def an_acknowledged_kill_is_on_disk(world, request):
    status = world.tables.threads[request.subject].status
    assert status == "killed", f"the kill of {request.subject} was acknowledged, and it is {status}"
    for run in world.process.running:
        if world.tables.messages[run.message_id].thread_id == request.subject:
            assert run.end == "cancelled", f"{run} was not cancelled by the kill"


def a_killed_thread_runs_nothing_more(world, run, *details):
    thread = world.tables.threads[world.tables.messages[run.message_id].thread_id]
    assert thread.outcome != "killed", f"{run} goes on in {thread.id}, which was killed"


def a_killed_thread_commits_nothing_more(world, commit):
    for message in world.tables.pending():
        outcome = world.tables.threads[message.thread_id].outcome
        assert outcome != "killed", f"{message} is {message.status} in a killed thread"
    for message, _ in commit.moves:
        before = commit.threads_before.get(message.thread_id)
        killed = before and before.outcome == "killed"
        assert not killed or message.status == "dismissed", (
            f"{message} became {message.status} after the kill"
        )
    for before in commit.threads_before.values():
        if before.outcome == "killed":
            assert world.tables.threads[before.id].outcome == "killed", f"the kill of {before.id} was undone"


def an_acknowledged_pause_is_on_disk(world, request):
    """Unless the opposite was asked for meanwhile."""
    opposite = "resume" if request.kind == "pause" else "pause"
    others = world.history.requests_for(opposite, request.subject)
    if not any(other.may_commit_after(request.began_after) for other in others):
        paused = request.subject in world.tables.paused
        assert paused == (request.kind == "pause"), f"the {request.kind} of {request.subject} is not on disk"


def a_paused_agent_begins_nothing(world, run):
    name = run.agent.name
    resumes = world.history.requests_for("resume", name)
    if name in world.tables.paused and not any(r.may_commit_after(world.tables.commits) for r in resumes):
        waited = EPOCH + world.clock.now - world.tables.paused[name] / 1e6
        assert waited <= max(world.latencies) + 1e-4, f"{run} began {waited:.4f} s after {name} was paused"


def nothing_runs_unapproved(world, run):
    message = world.tables.messages[run.message_id]
    assert message.approved or not run.agent.approval, f"{run} began, and {message} was not approved"


def held_mail_is_committed_with_its_request_for_approval(world, commit):
    requested = [event.fields["id"] for event in commit.events if event.kind == "approval_requested"]
    for message in commit.became("held"):
        assert message.id in requested, f"{message} is held, and nobody is asked to approve it"


def held_mail_is_released_only_by_a_decision(world, commit):
    for message, before in commit.moves:
        if before == "held" and message.status in ("queued", "done"):
            assert world.history.requests_for("approve", message), f"nobody approved {message}"
        if message.status in _DECIDED.values():
            kind = "deny" if message.status == "denied" else "edit"
            assert world.history.requests_for(kind, message), f"nobody asked to {kind} {message}"


def an_acknowledged_decision_is_on_disk_and_the_only_one(world, request):
    message = request.subject
    first = world.history.notes["decisions"].setdefault(message.id, request)
    assert first is request, f"{message} had two decisions: {first.kind} and {request.kind}"
    if request.kind == "approve":
        assert message.approved, f"the approval of {message} is not on disk"
    else:
        assert message.status == _DECIDED[request.kind], f"{message} is {message.status} after {request.kind}"
    if request.kind == "edit":
        edited = world.tables.messages.get(request.result)
        assert edited and edited.job == request.details[0].job, f"the edit of {message} is not on disk"


def a_reload_leaves_no_mail_that_cannot_be_handled(world, request):
    """Unless its commit failed, in which case the recovery sees to it. Delayed mail is checked when due."""
    agent = request.subject
    if (agent.removed or agent.other_schema) and world.interrupted_after < request.began_after:
        for message in world.tables.pending():
            waiting = message.agent == agent.name and message.changed <= request.began_after
            untouched = waiting and message.attempt == 1 and not world.history.runs[message.id]
            assert not untouched or message.status == "scheduled", (
                f"{message} is still {message.status} for {agent}"
            )
