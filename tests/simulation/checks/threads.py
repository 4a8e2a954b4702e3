"""A thread's status, its budget, and its place in memory."""

import gc
from collections import deque

from tests.simulation.tables import EventRow


def a_thread_with_work_is_active(world, commit):
    for message in world.tables.pending():
        status = world.tables.threads[message.thread_id].status
        assert status == "active", f"{message} is {message.status}, and its thread is {status}"


def a_thread_ends_with_the_right_status(world, commit):
    for event in commit.events:
        if event.kind != "thread_updated" or (status := event.fields["status"]) == "active":
            continue
        if status == "killed":
            assert world.history.requests_for("kill", event.thread_id), f"nobody killed {event.thread_id}"
            continue
        failed = _failed_since_opened(world, event)
        if status == "error":
            by_name = any(r.details[0] for r in world.history.requests_for("retry", event.thread_id))
            left = any("failed" in m.statuses[-2:] for m in world.tables.of_thread(event.thread_id))
            assert failed or (by_name and left), f"{event.thread_id} ended as error, and nothing failed"
        else:
            unheard = [message for message in failed if message.status == "failed" and not message.ask_step]
            unheard = [message for message in unheard if message.changed < world.tables.commits]
            assert not unheard, f"{event.thread_id} ended as completed, and {unheard} failed with no asker"


def an_end_is_told_only_when_on_disk(world, request):
    """A pump that stops tells how the thread is instead."""
    if (status := request.result.status) != "active":
        events = [
            e for e in world.tables.log.values() if isinstance(e, EventRow) and e.kind == "thread_updated"
        ]
        told = {"status": status, "message_count": request.result.message_count}
        stored = any(e.thread_id == request.subject and told.items() <= e.fields.items() for e in events)
        assert stored, f"{request.subject} was said to have ended, with {told}, before that was on disk"


def a_thread_keeps_to_its_budget(world, commit):
    """The count starts again at an inject or a retry. An edit takes the place of its message, at no cost.

    A start counts for its sender, and a delayed inject starts the count once more when it is due.
    """
    spent, messages = world.history.notes["spent"], world.tables.messages
    renewed = set()
    for message in commit.messages:
        if message.is_start:
            sender = world.tables.starts[message.id][0]
            spent[sender] += (sender, message.payload["run"]) not in renewed
            renewed.add((message.thread_id, message.payload["run"]))
        if message.parent_id is None:
            spent[message.thread_id] = 1
        elif messages[message.parent_id].status != "replaced" or message.ask_step == message.parent_id:
            spent[message.thread_id] += 1
    for thread in world.tables.threads.values():
        if thread.messages_spent != spent[thread.id]:
            retrying = any(not request.end for request in world.history.requests_for("retry", thread.id))
            moved = [
                m for m, before in commit.moves if before == "scheduled" or (before == "new" and m.requeued)
            ]
            due = any(m.parent_id is None and m.thread_id == thread.id for m in moved)
            assert retrying or due, (
                f"{thread.id} has spent {spent[thread.id]} messages, not {thread.messages_spent}"
            )
            spent[thread.id] = thread.messages_spent
        assert spent[thread.id] <= world.limits.max_messages, f"{thread.id} has spent {spent[thread.id]}"


def every_thread_ends(world, followers):
    for thread in world.tables.threads.values():
        messages = world.tables.of_thread(thread.id)
        left = [message for message in world.tables.pending() if message in messages]
        assert thread.status != "active", f"{thread.id} never ends, and has {left} left"
        assert thread.message_count == len(messages), f"{thread} has {len(messages)} messages"


def no_thread_stays_in_memory(world, followers):
    """No thread's id can be reached from the pump, through its own objects and their containers."""
    pump = world.process.pump
    seen, paths = {id(pump.registry), id(pump.journal)}, [(pump, "")]
    while paths:
        value, path = paths.pop()
        if isinstance(value, str):
            assert value not in world.tables.threads, f"{value} has ended, and is still held by{path}"
        elif id(value) not in seen and _is_the_pumps(value):
            seen.add(id(value))
            parts = [*gc.get_referents(value), *(value if isinstance(value, dict) else ())]
            paths += [(part, f"{path} {type(value).__name__}") for part in parts]


def _is_the_pumps(value):
    ours = type(value).__module__.startswith(("xmlpipeline.pump", "xmlpipeline.journal"))
    return ours or isinstance(value, dict | list | tuple | set | deque)


def _failed_since_opened(world, ending):
    failed = []
    for seq in range(ending.seq - 1, 0, -1):
        event = world.tables.log[seq]
        if isinstance(event, EventRow) and event.thread_id == ending.thread_id:
            if event.kind == "thread_updated" and "tags" not in event.fields:
                break
            if event.kind == "error":
                failed.append(world.tables.messages[event.fields["message_id"]])
    return failed
