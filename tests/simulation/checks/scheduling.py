"""Order within an actor, and slots within an agent."""

from tests.simulation.driver import MAX_COMMIT_TIME
from xmlpipeline.pump.retries import UNWIND_TIMEOUT


def an_actor_takes_one_message_at_a_time(world, run):
    """A message keeps its actor's turn through its retries, until its end is on disk.

    A retry waits only so long for a cancelled step to clean up.
    """
    if run.agent.stateless:
        return
    messages = world.tables.messages
    message = messages[run.message_id]
    for other in world.process.running:
        abandoned = world.clock.now >= other.cancelled_at + UNWIND_TIMEOUT - 1e-6
        assert messages[other.message_id].actor != message.actor or abandoned, (
            f"{run} began while {other} was running"
        )
    for other in _queued_beside(world, message):
        for earlier in world.history.runs[other.id]:
            has_turn = earlier.epoch == run.epoch and earlier.began_after >= other.joined
            assert not has_turn, f"{run} began before the end of {earlier} was on disk"


def an_actor_finishes_its_mail_in_order(world, commit):
    for message, other in overtakings(world, commit):
        raise AssertionError(f"{message} overtook {other}")


def overtakings(world, commit):
    """Each message that this commit finishes, with each that was ahead of it and is still queued."""
    for message in commit.became("done"):
        if world.history.runs.get(message.id) and not world.agents[message.agent].stateless:
            yield from ((message, m) for m in _queued_beside(world, message) if _is_ahead(world, m, message))


def an_agent_keeps_to_its_concurrency(world, run):
    """A reload that lowers the limit stops no step, so the highest since these took their slots counts."""
    name = run.agent.name
    runs = [other for other in world.process.running if other.agent.name == name and other.holds_slot]
    since, limit = min(other.began_at for other in runs) - 2 * MAX_COMMIT_TIME, 0
    for at, agents in reversed(world.history.versions):
        limit = max(limit, agents[name].concurrency)
        if at < since:
            break
    assert len(runs) <= limit, f"{runs} run at once, and the concurrency of {name} is {limit}"


def no_step_waits_for_another_agent(world):
    """Called when all is quiet: each actor with mail is at work, unless its agent is paused."""
    messages = world.tables.messages
    at_work = [messages[run.message_id] for run in world.process.running]
    for message in world.tables.with_status("queued"):
        if message.agent not in world.tables.paused:
            stateless = world.agents[message.agent].stateless
            taken = message in at_work if stateless else any(m.actor == message.actor for m in at_work)
            assert taken, f"{message} has nothing to wait for, and does not begin"


def every_agent_comes_to_rest(world, followers):
    assert not world.process.running, f"{world.process.running} never ended"
    pump = world.process.pump
    for name in pump.registry.agents:
        status = pump.status(name)
        assert status.state in ("idle", "error") and not status.queue_depth, f"{name} is left as {status}"


def _queued_beside(world, message):
    return [m for m in world.tables.with_status("queued") if m.actor == message.actor and m is not message]


def _is_ahead(world, first, second):
    if all(m.joined == m.created and not m.requeued for m in (first, second)):
        return first.seq < second.seq
    return first.joined < second.joined
