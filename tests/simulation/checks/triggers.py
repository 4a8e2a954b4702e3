"""What docs/schedules.md and docs/erasure.md promise. They are checked in the scenario of `triggers`."""

from datetime import datetime

from tests.simulation.trace import short
from xmlpipeline.journal import to_micros

SECOND = 1_000_000


def a_due_time_starts_one_thread_and_not_early(world, commit, db, now):
    for thread in world.tables.threads.values():
        if thread.id not in commit.threads_before and (name := thread.tags.get("schedule")):
            runs, due = world.runs[name], to_micros(datetime.fromisoformat(thread.tags["due"]))
            world.trace.add("schedule runs", name, thread.tags["due"])
            assert due <= now, f"{name} ran {now - due} µs before it was due"
            assert not runs or due > runs[-1][0], f"{name} ran for a due time again, or out of order"
            runs.append((due, now))


def a_due_time_is_left_out_only_while_no_process_runs(world, commit, db, now):
    """Of the schedule that may overlap and is never paused."""
    if len(runs := world.runs["each"]) > 1 and runs[-1][1] == now:
        (before, _), (due, _), step = *runs[-2:], world.schedules["each"].every * SECOND
        assert (due - before) % step == 0, "its due times have shifted"
        if due - before > step:
            world.trace.coverage["due times missed"] += 1
            assert world.starts[-1] >= due, f"{(due - before) // step - 1:g} were left out"


def runs_do_not_overlap_unless_allowed(world, commit, db, now):
    threads = world.tables.threads.values()
    active = [short(t.id) for t in threads if t.status == "active" and t.tags.get("schedule") == "slow"]
    assert len(active) <= 1, f"{active} are active"


def only_a_finished_thread_is_erased_and_only_on_request(world, commit, db, now):
    assert not world.removed & world.tables.threads.keys(), "an erased thread is back"
    for thread_id in sorted(commit.threads_before.keys() - world.tables.threads.keys()):
        world.trace.add("thread removed", short(thread_id))
        assert thread_id in world.erasing, f"nobody asked to erase {short(thread_id)}"
        assert commit.threads_before[thread_id].status != "active", f"{short(thread_id)} was active"
        world.removed.add(thread_id)
        world.unscrubbed.add(thread_id)


def no_table_has_an_erased_threads_text(world, commit, db, now):
    """Looked for when the erasure is announced, which is after anything that was on its way."""
    for event in commit.events:
        if event.kind == "thread_erased":
            tables = [name for (name,) in db.execute("SELECT name FROM sqlite_master WHERE type = 'table'")]
            rows = repr([list(db.execute(f"SELECT * FROM {name}")) for name in tables])
            assert not (left := [text for text in world.texts[event.thread_id] if text in rows]), left


def an_erasure_is_announced_once_when_the_bytes_are_gone(world, commit, db, now):
    for event in commit.events:
        if event.kind == "thread_erased":
            assert event.thread_id in world.removed - world.unscrubbed, (
                f"{short(event.thread_id)} is not gone"
            )
            assert event.thread_id not in world.announced, f"{short(event.thread_id)} was announced before"
            world.announced.add(event.thread_id)


def an_acknowledged_inject_was_stored(world, receipt, text):
    assert text in world.texts[receipt.thread_id], f"{text} never reached {short(receipt.thread_id)}"


def an_acknowledged_erasure_is_complete(world, thread_id):
    assert thread_id in world.announced, f"{short(thread_id)} has not been announced"


def every_schedule_is_running_again(world, now):
    for name in world.schedules:
        assert world.runs[name] and now - world.runs[name][-1][0] < 6 * SECOND, f"{name} has stopped"


def every_erasure_is_finished_or_was_refused(world, now):
    """One whose rewrite failed waits for a repeat of the request, or for the next start."""
    assert world.removed - world.announced <= world.unscrubbed, "its bytes are gone, and nobody was told"


AT_COMMIT = (
    a_due_time_starts_one_thread_and_not_early,
    a_due_time_is_left_out_only_while_no_process_runs,
    runs_do_not_overlap_unless_allowed,
    only_a_finished_thread_is_erased_and_only_on_request,
    no_table_has_an_erased_threads_text,
    an_erasure_is_announced_once_when_the_bytes_are_gone,
)
AT_END = (every_schedule_is_running_again, every_erasure_is_finished_or_was_refused)
