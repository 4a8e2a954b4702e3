"""Cancels, and what an inject does if its thread is busy."""


def a_cancel_drops_all_present_work_and_nothing_else(world, commit):
    tables = world.tables
    due = [event.fields["message_id"] for event in commit.events if event.kind == "message_due"]
    for event in (event for event in commit.events if event.kind == "thread_cancelled"):
        injected = [m for m in _injected(world, commit, "cancel") if m.thread_id == event.thread_id]
        assert injected or world.history.requests_for("cancel", event.thread_id), f"nobody asked for {event}"
        for message in map(tables.messages.get, event.fields["message_ids"]):
            assert message.status == "dropped", f"{message} was cancelled, and is {message.status}"
            due = [
                e for e in commit.events if e.kind == "message_due" and e.fields["message_id"] == message.id
            ]
            assert due or "scheduled" not in message.statuses[-2:], (
                f"{message} was cancelled before it was due"
            )
        for message in _busy_with(world, event.thread_id, tables.commits - 1):
            raise AssertionError(f"{message} is still {message.status} after {event}")


def an_acknowledged_cancel_is_on_disk(world, request):
    for message in _busy_with(world, request.subject, request.began_after):
        raise AssertionError(f"{message} is still {message.status} after its thread's cancel")
    for message in map(world.tables.messages.get, request.result):
        assert message.status == "dropped", f"{message} was cancelled, and is {message.status}"
    for run in world.process.running:
        assert run.message_id not in request.result or run.end == "cancelled", f"{run} was not cancelled"


def only_an_inject_that_queues_joins_a_busy_thread(world, commit):
    for message in [*_injected(world, commit, "cancel"), *_injected(world, commit, "refuse")]:
        earlier = _busy_with(world, message.thread_id, world.tables.commits - 1)
        assert not earlier, f"{message} has joined {earlier}"


def _injected(world, commit, if_busy):
    wanted = world.history.notes["if_busy"]
    return [m for m in commit.messages if m.id == m.inject_id and not m.is_start and wanted[m.job] == if_busy]


def _busy_with(world, thread_id, commits):
    """The thread's queued and held messages that have not changed since there were so many commits."""
    pending = [m for m in world.tables.pending() if m.thread_id == thread_id and m.status != "scheduled"]
    return [message for message in pending if message.changed <= commits]
