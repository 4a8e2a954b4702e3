"""Faults that the pump is known to have. Delete an entry when its fault is mended.

Each function is given what the broken check was given, and says whether this very fault is the cause.
A run that meets one ends there, and counts as neither passed nor failed. `--strict` makes it a failure.
"""

from tests.simulation.checks import commands, scheduling, steps, threads


def a_retried_ask_queues_behind_its_own_asker(world, followers):
    """The search for cycles misses an asker that is queued again but does not have its actor's turn."""
    pending = world.tables.pending()
    return any(m.ask_step == asker.id and asker.retried for asker in pending for m in pending)


def mail_stays_queued_for_a_removed_agent_that_is_paused(world, followers):
    """Mail that is queued again after the reload, by a retry of either kind, is not checked again."""
    gone = [name for name in world.tables.paused if world.agents[name].removed]
    return any(m.agent in gone and (m.retried or world.history.runs[m.id]) for m in world.tables.pending())


def attempt_stays_when_an_interrupted_step_is_held(world, run):
    """Its agent came to need approval while it ran."""
    message, earlier = world.tables.messages[run.message_id], world.history.runs[run.message_id][-1]
    return message.approved and not earlier.agent.approval and earlier.epoch != run.epoch


def a_restart_forgets_when_approved_or_retried_mail_joined(world, commit):
    return all(
        any(m.created < m.joined <= world.interrupted_after for m in pair)
        for pair in scheduling.overtakings(world, commit)
    )


def a_step_that_waits_to_run_alone_ignores_a_pause(world, run):
    """Such a step was running at two deaths of the process."""
    return world.tables.messages[run.message_id].strikes >= 2


KNOWN_FAULTS = {
    threads.every_thread_ends: (
        a_retried_ask_queues_behind_its_own_asker,
        mail_stays_queued_for_a_removed_agent_that_is_paused,
    ),
    steps.attempt_rises_with_each_run: (attempt_stays_when_an_interrupted_step_is_held,),
    scheduling.an_actor_finishes_its_mail_in_order: (a_restart_forgets_when_approved_or_retried_mail_joined,),
    commands.a_paused_agent_begins_nothing: (a_step_that_waits_to_run_alone_ignores_a_pause,),
}
