"""What a step has been given is on disk, and a repeat of the step is given the same, in the same order."""

from tests.simulation.history import Seen
from tests.simulation.operations import Ask, Once, Sleep


def a_repeat_takes_the_same_path(world, run, call):
    if call.inside is None:
        path, index = world.history.paths[run.message_id], len(run.path) - 1
        if index < len(path):
            earlier = path[index]
            assert (call.identity, call.outcome) == (earlier.identity, earlier.outcome), (
                f"{run} got {call.outcome} from {call}, and {earlier.run} {earlier.outcome} from {earlier}"
            )
        path[index : index + 1] = [call]


def a_repeat_goes_as_far(world, run):
    for call in world.history.paths[run.message_id][len(run.path) :]:
        raise AssertionError(f"{run} returned where {call.run} got {call.outcome} from {call}")


def a_call_keeps_its_outcome(world, run, call):
    """Also off the path of an earlier attempt. There waits and sleeps are known only by their position."""
    known = world.history.seen[run.message_id]
    seen = known.get(call.identity)
    if seen and seen.after_retry == "same" and isinstance(call.operation, Ask | Once):
        if call.end == "cancelled" and (seen.retried or call.inside):
            return  # It was given up before it could be given the outcome again.
        assert call.outcome == seen.call.outcome, f"{run} got {call.outcome} from {call}, after {seen}"
    if call.end == "cancelled" and (call.inside or (seen and seen.after_retry != "same")):
        if seen:
            seen.after_retry = "either"
        return
    known[call.identity] = Seen(call, followed=bool(seen and seen.followed and seen.after_retry != "afresh"))


def no_handler_diverges(world, commit):
    for event in commit.events:
        assert event.kind != "replay_diverged", f"{event.fields}"


def a_recorded_once_is_not_called_again(world, run, call, token):
    """An error that a retry has cleared may still be on disk, as the context of a later one."""
    memos, effects = world.tables.memos.get(run.message_id, ""), world.history.effects[call.place]
    retried = run.message_id in world.history.notes["retried"]
    for earlier in effects[call.operation.failures * retried :]:
        assert earlier not in memos, f"{run} called {call}, whose outcome, {earlier}, is on disk"
    seen = world.history.seen[run.message_id].get(call.identity)
    assert not seen or seen.after_retry != "same", f"{run} called {call} again, after {seen}"


def a_once_outcome_is_on_disk_and_its_own(world, run, call):
    once = call.operation
    if call.end == "returned" or (call.end == "raised" and not once.body):
        tokens = [token for token in world.history.effects[call.place] if token in call.outcome]
        assert tokens, f"{run} got {call.outcome} from {call}, the outcome of another once"
        assert tokens[0] in world.tables.memos.get(run.message_id, ""), f"{call.outcome} is not on disk"
        wanted = once.result if call.end == "returned" else once.error
        assert type(call.result) is wanted, f"{run} got {call.outcome} from {call}, and no {wanted}"


def an_answer_is_on_disk_and_its_own(world, run, call):
    if call.end != "returned":
        return
    last, answer = carrier_of(world, call), call.result
    assert last and last.status == "done", f"{run} got {answer} before {last or call} was done on disk"
    wanted = (last.job, world.history.runs[last.id][-1].number)
    if world.programs[last.job].ending == "nothing":
        wanted = None
    assert (answer and (answer.job, answer.run)) == wanted, f"{run} got {answer}, and {last} gave {wanted}"


def an_ask_fails_for_the_reason_given(world, run, call):
    """A dead letter may have been retried by name, or dismissed, since its asker was told."""
    if call.end != "raised":
        return
    if status := {"failed": "failed", "denied": "denied", "timeout": "dropped"}.get(call.result.reason):
        last = carrier_of(world, call, having=status)
        assert last, f"{run} got {call.outcome}, and {carrier_of(world, call)} never was {status}"


def an_ask_is_sent_once(world, commit):
    """Only a retry sends one again, after the last was withdrawn."""
    for message in commit.messages:
        if message.ask_step != message.parent_id:
            continue
        asker, ask = message.parent_id, (message.job, message.payload["notes"])
        if not (carriers := _carriers(world, asker, *ask, before=message.seq)):
            continue
        last = carriers[-1]
        assert last.status == "dropped", f"{message} repeats {last}, which is {last.status}"
        assert asker in world.history.notes["retried"], f"{message} repeats {last}, which was given up"
        for seen in world.history.seen[asker].values():
            call = seen.call
            if isinstance(call.operation, Ask) and (call.operation.program.job, call.notes) == ask:
                stale = seen.after_retry == "same" and seen.retried
                assert not stale, f"{message} repeats {last}, after {seen}"


def a_timer_does_not_end_early(world, run, call):
    """A retry that takes another path finds timers by their position."""
    operation = call.operation
    if call.end == ("returned" if isinstance(operation, Sleep) else "raised"):
        seconds = operation.seconds if isinstance(operation, Sleep) else operation.timeout
        waited = world.clock.now - world.history.reached[call.place][0]
        retried = run.message_id in world.history.notes["retried"]
        assert waited >= seconds - 1e-6 or retried, f"{run} waited {waited} s of {seconds}"


def carrier_of(world, call, having=None):
    """The message that last had the duty to answer an ask, of those that ever had this status."""
    carriers = _carriers(world, call.run.message_id, call.operation.program.job, call.notes)
    return next((m for m in reversed(carriers) if having is None or having in m.statuses), None)


def _carriers(world, asker_id, job, notes, before=float("inf")):
    """The messages that have had the duty to answer an ask: the ask itself, forwards and edits."""
    carriers = []
    for message in world.tables.messages.values():
        if message.ask_step == asker_id and message.seq < before:
            is_ask = message.parent_id == asker_id and (message.job, message.payload["notes"]) == (job, notes)
            if is_ask or (carriers and message.parent_id == carriers[-1].id):
                carriers.append(message)
    return carriers
