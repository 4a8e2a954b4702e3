"""Thread keys, tags, delayed messages and starts."""

from collections import Counter

from tests.simulation.checks.steps import finished_runs


def a_key_names_one_thread_until_that_is_killed(world, commit):
    threads = world.tables.threads.values()
    for key, count in Counter(t.key for t in threads if t.key and t.outcome != "killed").items():
        assert count == 1, f"{count} threads have the key {key}"


def an_inject_reaches_the_thread_of_its_key(world, request):
    for injection, receipt in zip(request.subject.injections, request.result, strict=True):
        thread = world.tables.threads[receipt.thread_id]
        assert injection.thread_id or thread.key == injection.thread_key, f"{injection} went to {thread}"
        assert injection.tags.keys() <= thread.tags.keys(), f"{thread} lacks the tags of {injection}"


def a_message_names_its_inject(world, commit):
    for message in commit.messages:
        parent = world.tables.messages.get(message.parent_id)
        assert message.inject_id == (parent.inject_id if parent else message.id), f"{message} names another"


def a_delayed_message_is_not_early(world, run):
    message = world.tables.messages[run.message_id]
    due = world.history.notes["due"].get((message.job, message.payload["run"]), 0)
    assert world.clock.now >= due - 2e-6, f"{run} began {due - world.clock.now} s early"


def no_delayed_message_is_left_waiting(world):
    assert not (left := world.tables.with_status("scheduled")), f"{left} are long overdue"


def an_unscheduled_message_is_dropped_unhandled(world, request):
    message = request.subject
    assert message.status == "dropped", f"{message} was unscheduled, and is {message.status}"
    assert not world.history.runs[message.id], f"{message} was unscheduled, and has been handled"


def a_steps_starts_are_committed_with_it_and_once(world, commit):
    tables, wanted, found = world.tables, [], []
    for message, run in finished_runs(world, commit):
        depth = tables.starts.get(message.inject_id, (None, 0))[1] + 1
        assert not run.starts or depth <= world.limits.max_start_depth, f"{run} started at depth {depth}"
        wanted += [(run.number, message.recipient, *start, message.thread_id, depth) for start in run.starts]
    for m in commit.messages:
        if m.is_start:
            key = tables.threads[m.thread_id].key
            found.append((m.payload["run"], m.sender, m.recipient, m.job, key, *tables.starts[m.id]))
    assert Counter(found) == Counter(wanted), f"the steps that ended started {wanted}, and the commit {found}"


def a_steps_tag_is_committed_with_it(world, commit):
    tagged = world.history.notes["tagged"]
    for message, run in finished_runs(world, commit):
        if run.tagged:
            tagged.setdefault(message.thread_id, []).append((world.tables.commits, str(run.number)))
    for thread in world.tables.threads.values():
        history = tagged.get(thread.id, [(0, None)])
        latest = [value for commits, value in history if commits == history[-1][0]]
        assert thread.tags.get("run") in latest, f"{thread} should be tagged with one of {latest}"
