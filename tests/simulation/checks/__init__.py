"""The guarantees of docs/guarantees.md, listed by the moment at which each is checked.

A check is a function of the world and of what has just happened, and it asserts.
"""

from tests.simulation.checks import (
    cancels,
    commands,
    injects,
    lasting,
    replay,
    retries,
    scheduling,
    signals,
    steps,
    threads,
    watchers,
)

AT_COMMIT = (
    watchers.seqs_are_dense,
    injects.an_inject_is_stored_whole_and_once,
    steps.a_finished_message_stays_finished,
    steps.a_steps_messages_are_committed_with_it_and_once,
    steps.state_is_committed_with_its_step,
    steps.a_failed_step_is_retried_within_its_attempts,
    replay.an_ask_is_sent_once,
    replay.no_handler_diverges,
    retries.note_what_a_retry_may_change,
    retries.a_dead_letter_is_handled_if_its_asker_went_on,
    retries.a_retry_leaves_handled_letters_alone,
    scheduling.an_actor_finishes_its_mail_in_order,
    commands.a_killed_thread_commits_nothing_more,
    commands.held_mail_is_committed_with_its_request_for_approval,
    commands.held_mail_is_released_only_by_a_decision,
    cancels.a_cancel_drops_all_present_work_and_nothing_else,
    cancels.only_an_inject_that_queues_joins_a_busy_thread,
    signals.a_signal_is_kept_until_a_step_has_received_it,
    lasting.a_key_names_one_thread_until_that_is_killed,
    lasting.a_message_names_its_inject,
    lasting.a_steps_starts_are_committed_with_it_and_once,
    lasting.a_steps_tag_is_committed_with_it,
    threads.a_thread_with_work_is_active,
    threads.a_thread_ends_with_the_right_status,
    threads.a_thread_keeps_to_its_budget,
)
AT_BEGIN = (
    steps.a_message_is_handled_only_when_queued_on_disk,
    steps.a_step_finds_the_committed_state,
    steps.attempt_rises_with_each_run,
    lasting.a_delayed_message_is_not_early,
    scheduling.an_actor_takes_one_message_at_a_time,
    commands.a_paused_agent_begins_nothing,
    commands.nothing_runs_unapproved,
    commands.a_killed_thread_runs_nothing_more,
)
AT_SLOT = (scheduling.an_agent_keeps_to_its_concurrency,)
AT_WORK = (steps.a_step_runs_no_longer_than_its_timeout,)
AT_ONCE_CALL = (replay.a_recorded_once_is_not_called_again, commands.a_killed_thread_runs_nothing_more)
AT_OUTCOME_OF = {
    "Ask": (replay.an_answer_is_on_disk_and_its_own, replay.an_ask_fails_for_the_reason_given),
    "Once": (replay.a_once_outcome_is_on_disk_and_its_own,),
    "Sleep": (replay.a_timer_does_not_end_early,),
    "WaitFor": (replay.a_timer_does_not_end_early, signals.a_signal_is_on_disk_and_received_once),
}
AT_OUTCOME = (
    replay.a_repeat_takes_the_same_path,
    retries.a_retry_tries_its_failures_afresh,
    replay.a_call_keeps_its_outcome,
    retries.note_what_a_success_follows,
)
AT_RETURN = (replay.a_repeat_goes_as_far,)
AT_EVENT = (watchers.an_event_is_shown_only_when_on_disk, watchers.a_watcher_gets_each_event_once_in_order)
AT_ACKNOWLEDGEMENT = {
    "inject": (
        injects.an_acknowledged_inject_is_on_disk,
        injects.a_repeated_key_gets_the_same_ids,
        lasting.an_inject_reaches_the_thread_of_its_key,
    ),
    "unschedule": (lasting.an_unscheduled_message_is_dropped_unhandled,),
    "signal": (signals.an_acknowledged_signal_is_on_disk,),
    "approve": (commands.an_acknowledged_decision_is_on_disk_and_the_only_one,),
    "deny": (commands.an_acknowledged_decision_is_on_disk_and_the_only_one,),
    "edit": (commands.an_acknowledged_decision_is_on_disk_and_the_only_one,),
    "pause": (commands.an_acknowledged_pause_is_on_disk,),
    "resume": (commands.an_acknowledged_pause_is_on_disk,),
    "kill": (commands.an_acknowledged_kill_is_on_disk,),
    "cancel": (cancels.an_acknowledged_cancel_is_on_disk,),
    "retry": (retries.an_acknowledged_retry_is_on_disk,),
    "dismiss": (retries.an_acknowledged_dismissal_is_on_disk,),
    "reload": (commands.a_reload_leaves_no_mail_that_cannot_be_handled,),
    "wait": (threads.an_end_is_told_only_when_on_disk,),
}
AT_QUIET = (scheduling.no_step_waits_for_another_agent, lasting.no_delayed_message_is_left_waiting)
AT_END = (
    threads.every_thread_ends,
    commands.every_request_is_answered,
    threads.no_thread_stays_in_memory,
    injects.a_refused_inject_stores_nothing,
    scheduling.every_agent_comes_to_rest,
    watchers.every_watcher_catches_up,
)
