"""What a retry does afresh and what it sees again, and which dead letters are handled."""

import trio

from tests.simulation.checks.replay import carrier_of
from tests.simulation.operations import Ask, Once, Sleep, WaitFor
from tests.simulation.tables import PENDING


def note_what_a_retry_may_change(world, commit):
    """Apply the rule for retries to each step that has failed. The other checks hold the pump to it."""
    retried = [event.fields["message_id"] for event in commit.events if event.kind == "step_retried"]
    for message_id in [*retried, *(message.id for message in commit.became("failed"))]:
        run, judged = (world.history.runs[message_id] or [None])[-1], world.history.notes["retried"]
        if message_id in judged and judged[message_id] is run:
            continue
        judged[message_id] = run
        path, known = world.history.paths[message_id], world.history.seen[message_id]
        chain = _chain(_final_error(run), [call.result for call in run.path]) if run else []
        for seen in known.values():
            seen.retried = True
            if seen.call.end != "returned":
                rule = _rule(seen, run, chain, known) if run.epoch == world.epoch else "either"
                seen.after_retry, seen.since = rule, (world.tables.commits, world.clock.now)
        for index, call in enumerate(path):
            seen = known[call.identity]
            if seen.after_retry != "same" or seen.call.end != call.end or _among(call.handling, chain):
                del path[index - call.index :]
                break


def _rule(seen, run, chain, known):
    call = seen.call
    if call.inside is not None and call.run is run and run.end == "raised":
        outer = known.get(call.inside.identity)
        if outer and outer.call is call.inside:  # If that is not called again, nor is this.
            stands = outer.call.end == "returned" or _rule(outer, run, chain, known) == "same"
            return "same" if stands else "either"
    if isinstance(call.operation, Ask) and getattr(call.result, "reason", None) == "denied":
        return "same"
    if not _among(call, run.path):
        return "either"
    index = run.path.index(call)
    later = [c for c in run.path[index + 1 :] if c.end == "returned" and not isinstance(c.operation, Sleep)]
    followed, blamed = any(each.seen_before > index for each in later), _among(call.result, chain)
    if isinstance(call.result, trio.Cancelled):  # The rule does not say that these are tried afresh.
        return "same" if followed and not blamed and call.result.source != "nursery" else "either"
    if blamed:
        return "afresh"
    if followed:
        return "same"
    return "either" if later or seen.followed else "afresh"


def note_what_a_success_follows(world, run, call):
    if call.end == "returned" and call.inside is None and not isinstance(call.operation, Sleep):
        for earlier in run.path[:-1]:
            if seen := world.history.seen[run.message_id].get(earlier.identity):
                seen.followed = True


def a_retry_tries_its_failures_afresh(world, run, call):
    """So the dead letter of a failed ask runs again, unless it was dismissed or might be an ask cycle."""
    seen, operation = world.history.seen[run.message_id].get(call.identity), call.operation
    if not seen or seen.after_retry != "afresh" or call.end != "raised":
        return
    (commits, at), stale = seen.since, False
    if isinstance(operation, Once):
        stale = call.outcome == seen.call.outcome and not operation.body
    elif isinstance(operation, WaitFor):
        alone = world.programs[run.job].waits[operation.name] == 1
        stale = alone and world.clock.now - at < operation.timeout - max(world.latencies) - 1e-6
    elif call.result.reason in ("failed", "timeout"):
        last = carrier_of(world, call)
        others = [
            m for m in world.tables.of_thread(last.thread_id) if m.actor == last.actor and m is not last
        ]
        busy = any(m.status in PENDING or m.changed > commits for m in others)
        stale = (
            last.changed <= commits and last.status != "dismissed" and not (busy and last.status == "failed")
        )
    assert not stale, f"{run} got {call.outcome} from {call} again, with nothing tried afresh"


def a_dead_letter_is_handled_if_its_asker_went_on(world, commit):
    for letter in world.tables.with_status("failed"):
        wanted = _is_handled(world, letter)
        assert wanted in (None, letter.handled), f"{letter} has handled: {bool(letter.handled)}"


def _is_handled(world, letter):
    """None where either will do."""
    if not letter.ask_step:
        return False
    if _may_answer_the_console(world, letter):
        return None
    asker = world.tables.messages[letter.ask_step]
    if asker.status in PENDING:
        return None
    if asker.status != "failed" or asker.handled:
        return True
    return {"same": True, "afresh": False}.get(_rule_for(world, letter))


def _rule_for(world, letter):
    """What a retry of its asker must do with the ask."""
    for seen in world.history.seen[letter.ask_step].values():
        call = seen.call
        failed = isinstance(call.operation, Ask) and call.end == "raised"
        if failed and seen.retried and carrier_of(world, call) is letter:
            return seen.after_retry
    return None


def _may_answer_the_console(world, letter):
    """A dead letter that is retried with no asker, and what it forwards, is nobody's to handle."""
    retries = world.history.requests_for("retry", letter.thread_id)
    return any(letter.id in (request.details[0] or ()) for request in retries)


def a_retry_leaves_handled_letters_alone(world, commit):
    """Unless it names them, or their asker comes to want them after all."""
    for message, before in commit.moves:
        if before == "failed" and message.status != "dismissed" and message.ask_step:
            asker = world.tables.messages[message.ask_step]
            wanted = asker.status in (*PENDING, "failed") or asker.changed == world.tables.commits
            wanted = wanted and _rule_for(world, message) != "same"
            assert wanted or _may_answer_the_console(world, message), f"{message} runs again for {asker}"


def an_acknowledged_retry_is_on_disk(world, request):
    """A dead letter that was asked for is queued again when its asker's step begins."""
    for message in map(world.tables.messages.get, request.result):
        queued = message.changed > request.began_after or message.ask_step in request.result
        assert queued, f"{message} was retried, and the disk does not say so"
    assert set(request.details[0] or ()) <= set(request.result), f"only {request.result} were retried"


def an_acknowledged_dismissal_is_on_disk(world, request):
    for message in map(world.tables.messages.get, [*request.result, *(request.details[0] or ())]):
        assert message.status == "dismissed", f"{message} was dismissed, and is {message.status}"
        assert message.id not in world.tables.memos, f"{message} was dismissed, and has memos"


def _final_error(run):
    """A step that runs out of time fails with the pump's own error, or with what its tasks raised."""
    if isinstance(run.error, BaseExceptionGroup):
        return run.error.split(trio.Cancelled)[1]
    return None if isinstance(run.error, trio.Cancelled) else run.error


def _chain(error, outcomes):
    """What was being handled when a call failed is not among that failure's causes."""
    chain, pending = [], [error]
    while pending:
        if (each := pending.pop()) is not None and not _among(each, chain):
            chain.append(each)
            context = None if _among(each, outcomes) else each.__context__
            pending += [each.__cause__, context, *getattr(each, "exceptions", ())]
    return chain


def _among(value, values):
    return any(value is each for each in values)
