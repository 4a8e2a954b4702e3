"""Faults that the pump is known to have. Delete an entry when its fault is mended.

Each function is given what the broken check was given, and says whether the run has this fault's marks.
A run that meets one ends there, and counts as neither passed nor failed. `--strict` makes it a failure.
"""

from tests.simulation.checks import commands, replay, scheduling, steps, threads


def a_retried_ask_closes_a_cycle(world, followers):
    """No cycle is looked for when a retry queues an ask again, nor through an asker that lacks its turn."""
    pending = world.tables.pending()
    return any(m.ask_step == asker.id and (m.retried or asker.retried) for asker in pending for m in pending)


def a_retry_skips_an_ask_whose_step_is_unwinding(world, *subjects):
    """The budget ran out and cancelled both steps. The asker is queued again, and nothing will answer it."""
    for letter in world.tables.with_status("failed"):
        asker, runs = world.tables.messages.get(letter.ask_step), world.history.runs[letter.id]
        if asker and asker.status == "queued" and letter.changed < asker.joined and runs:
            was_unwinding = runs[-1].end == "cancelled" and runs[-1].ended_after >= asker.joined - 2
            if was_unwinding:
                return True
    return False


def mail_stays_queued_for_a_removed_agent_that_is_paused(world, followers):
    """Mail that is queued after the reload, by a retry or by an inject under way, is not checked again."""
    gone = [name for name in world.tables.paused if world.agents[name].removed]
    return any(message.agent in gone for message in world.tables.with_status("queued"))


def attempt_stays_when_an_interrupted_step_is_held(world, run):
    """Its agent came to need approval while it ran."""
    message, earlier = world.tables.messages[run.message_id], world.history.runs[run.message_id][-1]
    return message.approved and not earlier.agent.approval and earlier.epoch != run.epoch


def a_restart_forgets_when_approved_or_retried_mail_joined(world, commit):
    """It puts such mail back by its seq, ahead of what it had queued behind."""
    return all(
        any(m.created < m.joined <= world.interrupted_after for m in pair)
        for pair in scheduling.overtakings(world, commit)
    )


def a_restart_counts_the_attempt_of_the_wrong_message(world, run):
    """The same order makes it take approved or retried mail for the step that was running."""
    message, earlier = world.tables.messages[run.message_id], world.history.runs[run.message_id][-1]
    beside = [m for m in world.tables.of_thread(message.thread_id) if m.actor == message.actor]
    return earlier.epoch != run.epoch and len(beside) > 1 and any(m.created < m.joined for m in beside)


def a_step_that_waits_to_run_alone_ignores_a_pause(world, run):
    """Such a step was running at two deaths of the process."""
    return world.tables.messages[run.message_id].strikes >= 2


def a_reload_holds_a_message_that_is_being_written(world, commit):
    """Its request for approval is then in the next commit, and after a crash nobody can decide on it."""
    reloads = [r for r in world.history.requests if r.kind == "reload" and r.subject.approval]
    guarded = [r.subject.name for r in reloads if r.began_after == world.tables.commits - 1]
    return any(message.status == "held" and message.agent in guarded for message in commit.messages)


def a_retry_clears_a_failure_that_came_while_it_read(world, commit):
    """The new dead letter is not retried, and the thread ends as `completed`."""
    return any(
        retry.began_after < letter.changed <= retry.ended_after
        for letter in world.tables.with_status("failed")
        if not letter.ask_step and world.tables.threads[letter.thread_id].status == "completed"
        for retry in world.history.requests_for("retry", letter.thread_id)
    )


def a_wait_misses_an_end_whose_answer_was_lost(world, followers):
    """The recovery wakes nobody who waits for a thread."""
    unanswered = {request.kind for request in world.history.requests if not request.end}
    return unanswered == {"wait"} and world.trace.coverage["commit's answer lost"] > 0


def a_resume_takes_effect_before_it_is_on_disk(world, run):
    """After a crash the agent is paused again, and its step is thought never to have begun."""
    earlier = world.history.runs[run.message_id][-1]
    resumes = world.history.requests_for("resume", run.agent.name)
    return any(
        r.end == "unsure" and r.began_at <= earlier.began_at and r.may_commit_after(earlier.began_after)
        for r in resumes
    )


KNOWN_FAULTS = {
    threads.a_thread_ends_with_the_right_status: (a_retry_clears_a_failure_that_came_while_it_read,),
    commands.every_request_is_answered: (a_wait_misses_an_end_whose_answer_was_lost,),
    commands.held_mail_is_committed_with_its_request_for_approval: (
        a_reload_holds_a_message_that_is_being_written,
    ),
    threads.every_thread_ends: (
        a_retry_skips_an_ask_whose_step_is_unwinding,
        a_retried_ask_closes_a_cycle,
        mail_stays_queued_for_a_removed_agent_that_is_paused,
    ),
    replay.an_ask_fails_for_the_reason_given: (a_retry_skips_an_ask_whose_step_is_unwinding,),
    steps.attempt_rises_with_each_run: (
        attempt_stays_when_an_interrupted_step_is_held,
        a_restart_counts_the_attempt_of_the_wrong_message,
        a_resume_takes_effect_before_it_is_on_disk,
    ),
    scheduling.an_actor_finishes_its_mail_in_order: (a_restart_forgets_when_approved_or_retried_mail_joined,),
    commands.a_paused_agent_begins_nothing: (a_step_that_waits_to_run_alone_ignores_a_pause,),
}
