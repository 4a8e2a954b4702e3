"""A step is one transaction, and begins only on what is on disk."""

import json


def a_message_is_handled_only_when_queued_on_disk(world, run):
    message = world.tables.messages.get(run.message_id)
    assert message, f"{run} began before its message was on disk"
    assert message.status == "queued", f"{run} began on {message}, which is {message.status}"
    assert message.job == run.job, f"{run} was given the payload of another message than {message}"


def a_step_finds_the_committed_state(world, run):
    stored = json.loads(world.tables.states.get(world.tables.messages[run.message_id].actor, "{}"))
    assert run.state == stored, f"{run} found the state {run.state}, and the disk has {stored}"


def attempt_rises_with_each_run(world, run):
    for earlier in world.history.runs[run.message_id]:
        assert run.attempt > earlier.attempt, f"{run} has attempt {run.attempt}, after {earlier.attempt}"


def a_finished_message_stays_finished(world, commit):
    """Only a dead letter comes back."""
    for message, before in commit.moves:
        assert before in ("new", "scheduled", "queued", "held", "failed"), (
            f"{message} went from {before} to {message.status}"
        )


def a_steps_messages_are_committed_with_it_and_once(world, commit):
    wanted = []
    for message, run in finished_runs(world, commit):
        assert run and run.end == "returned", f"{message} is done, and its handler has not returned"
        wanted += [(message.id, run.number, job, to or "") for to, job in run.outputs]
    found = [
        (m.parent_id, m.payload["run"], m.job, "" if _is_answer(world, m) else m.recipient)
        for m in commit.messages
        if m.payload["run"] and not m.is_start
    ]
    assert sorted(found) == sorted(wanted), f"the steps that ended sent {wanted}, and the commit has {found}"


def state_is_committed_with_its_step(world, commit):
    wanted = dict(commit.states_before)
    for message, run in finished_runs(world, commit):
        if run and run.kept:
            runs = json.loads(wanted.get(message.actor, "{}")).get("runs", []) + [run.number] * run.kept
            wanted[message.actor] = json.dumps({"runs": runs})
    found = world.tables.states
    for actor in sorted({*found, *wanted}) if found != wanted else ():
        have, want = (json.loads(states.get(actor, "{}")) for states in (found, wanted))
        assert have == want, f"{actor} has the state {have}, and its finished steps made {want}"


def a_step_runs_no_longer_than_its_timeout(world, run):
    assert run.worked <= run.agent.timeout + 0.002, f"{run} has worked for {run.worked} s"


def a_failed_step_is_retried_within_its_attempts(world, commit):
    """A retry by hand starts the count again. A reload may have changed the number."""
    retries = world.history.notes["retries"]
    for message, before in commit.moves:
        if before == "failed":
            retries.pop(message.id, None)
    for event in commit.events:
        if event.kind == "step_retried":
            message = world.tables.messages[event.fields["message_id"]]
            count = retries[message.id] = retries.get(message.id, 0) + 1
            agent = world.history.runs[message.id][-1].agent
            assert count < agent.attempts, f"{message} is retried {count} times, of {agent.attempts} attempts"
            delay = agent.backoff * 2 ** (count - 1)
            assert event.fields["delay"] == delay, (
                f"{message} backs off for {event.fields['delay']}, not {delay}"
            )


def finished_runs(world, commit):
    """The messages whose steps this commit ends, each with its last run."""
    handled = [m for m in commit.became("done") if m.recipient != "console" and not _is_answer(world, m)]
    return [(message, (world.history.runs[message.id] or [None])[-1]) for message in handled]


def _is_answer(world, message):
    """An answer names the same job as the message that it answers."""
    return message.parent_id is not None and world.tables.messages[message.parent_id].job == message.job
