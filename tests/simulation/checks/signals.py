"""An acknowledged signal is received by one step, or else its thread still keeps it."""


def an_acknowledged_signal_is_on_disk(world, request):
    value = request.details[1]
    assert value in world.history.notes["signals stored"], f"{value} is not on disk"


def a_signal_is_kept_until_a_step_has_received_it(world, commit):
    """After a restart nobody knows whether a step that is then dropped had received its signal."""
    stored, tables = world.history.notes["signals stored"], world.tables
    for request in world.history.requests:
        if request.kind != "signal" or stored.get(value := request.details[1]) == "consumed":
            continue
        places = [step for step, memos in tables.memos.items() if value in memos]
        places += ["kept"] * tables.signals.get(request.subject, "").count(value)
        assert len(places) <= 1, f"{value} is with each of {places}"
        if places and stored.get(value, [None])[0] != places[0]:
            stored[value] = places[0], world.epoch
        elif not places and value in stored:
            (place, epoch), stored[value] = stored[value], "consumed"
            unknown = place != "kept" and epoch != world.epoch and tables.messages[place].status != "done"
            assert unknown or value in world.history.notes["signals received"], f"{value} is lost"


def a_signal_is_on_disk_and_received_once(world, run, call):
    if call.end != "returned":
        return
    thread_id, name, value = world.tables.messages[run.message_id].thread_id, call.operation.name, call.result
    sent = [request.details for request in world.history.requests_for("signal", thread_id)]
    assert (name, value) in sent, f"{run} got {value}, which was not sent to its thread as {name!r}"
    assert value in world.tables.memos.get(run.message_id, ""), f"{run} got {value} before it was on disk"
    received = world.history.notes["signals received"]
    last, received[value] = received.get(value), call
    if last is not None:
        again = last.run.message_id == run.message_id and last.run is not run
        assert again, f"{value} was received by {last.run} at {last}, and by {run} at {call}"
