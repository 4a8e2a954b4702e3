"""What a step has been given is on disk, and a repeat of the step is given the same."""


def a_recorded_once_is_not_called_again(world, run, place, value):
    memos = world.tables.memos.get(run.message_id, "")
    for earlier in world.history.effects[place]:
        assert earlier not in memos, f"{run} called a once whose result, {earlier}, is on disk"


def a_once_result_is_on_disk_and_its_own(world, run, place, value):
    assert value in world.history.effects[place], f"{run} got {value}, the result of another once"
    assert value in world.tables.memos.get(run.message_id, ""), f"{run} got {value} before it was on disk"


def a_repeat_gets_the_same_result(world, run, place, *result):
    first = world.history.notes["results"].setdefault(place, result)
    assert result == first, f"{run} got {result}, where an earlier run got {first}"


def an_answer_is_on_disk_and_its_own(world, run, place, program, answer):
    last = _carrier(world, run.message_id, program.job)
    assert last and last.status == "done", f"{run} got {answer} before {last or program} was done on disk"
    wanted = (last.job, world.history.runs[last.id][-1].number)
    if world.programs[last.job].ending == "nothing":
        wanted = None
    assert (answer and (answer.job, answer.run)) == wanted, f"{run} got {answer}, and {last} gave {wanted}"


def a_repeat_gets_the_same_answer(world, run, place, program, answer):
    first = world.history.notes["answers"].setdefault((place, program.job), answer)
    assert answer == first, f"{run} got {answer} from {program}, where an earlier run got {first}"


def an_answered_ask_stays_answered(world, run, place, program, error):
    """An ask of an agent that a reload has since taken away is refused before its memo is looked for."""
    if (place, program.job) in world.history.notes["answers"]:
        assert error.reason == "refused", f"{run} got {error!r} from {program}, which had answered"


def an_ask_fails_for_the_reason_given(world, run, place, program, error):
    if status := {"failed": "failed", "denied": "denied", "timeout": "dropped"}.get(error.reason):
        last = _carrier(world, run.message_id, program.job)
        assert last and last.status == status, f"{run} got {error!r}, and {last} is {last and last.status}"


def an_ask_is_sent_once(world, commit):
    """It may be sent again only after the last one was withdrawn."""
    for message in commit.messages:
        if message.ask_step == message.parent_id:
            last = _carrier(world, message.parent_id, message.job, before=message.seq)
            assert not last or last.status == "dropped", f"{message} repeats {last}, which is {last.status}"


def a_timer_does_not_end_early(world, run, place, seconds):
    waited = world.clock.now - world.history.reached[place][0]
    assert waited >= seconds - 1e-6, f"{run} waited {waited} s of {seconds}"


def _carrier(world, asker_id, job, before=float("inf")):
    """The message that last had the duty to answer an ask: the ask itself, a forward, or an edit."""
    carrier = None
    for message in world.tables.messages.values():
        if message.ask_step == asker_id and message.seq < before:
            is_ask = message.parent_id == asker_id and message.job == job
            if is_ask or (carrier and message.parent_id == carrier.id):
                carrier = message
    return carrier
