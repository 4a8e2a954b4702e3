"""Watchers get what is on disk: all of it, once, and in order."""

from tests.simulation.tables import MessageRow


def seqs_are_dense(world, commit):
    head, seqs = world.tables.head, sorted(entry.seq for entry in [*commit.messages, *commit.events])
    dense = len(world.tables.log) == head and seqs == list(range(head - len(seqs) + 1, head + 1))
    assert dense, f"the head is at {head} with {len(world.tables.log)} entries, the newest being {seqs}"


def an_event_is_shown_only_when_on_disk(world, follower, event):
    stored = world.tables.log.get(event.seq)
    assert stored, f"a watcher got {event.kind} {event.seq} before it was on disk"
    if isinstance(stored, MessageRow):
        same = event.kind == "message" and event.id == stored.id
    else:
        same = (
            event.kind == stored.kind
            and event.thread_id == stored.thread_id
            and event.fields == stored.fields
        )
    assert same, f"a watcher got {event}, and the disk has {stored}"


def a_watcher_gets_each_event_once_in_order(world, follower, event):
    wanted = _next(world, follower)
    assert event.seq == wanted, f"after {follower.seq}, a watcher got {event.seq} in place of {wanted}"


def every_watcher_catches_up(world, followers):
    for follower in followers:
        assert _next(world, follower) is None, f"a watcher is left at {follower.seq} of {world.tables.head}"


def _next(world, follower):
    for seq in range(follower.seq + 1, world.tables.head + 1):
        entry = world.tables.log[seq]
        if follower.kinds is None or getattr(entry, "kind", "message") in follower.kinds:
            return seq
    return None
