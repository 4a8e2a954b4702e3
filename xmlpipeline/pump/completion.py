"""How a step ends: with its outputs in the open batch, with a retry, or as a dead letter."""

import math
from collections.abc import Mapping

import trio

from xmlpipeline.backoff import backoff_delay
from xmlpipeline.journal import JournalError, Start, links
from xmlpipeline.journal.memos import Memo
from xmlpipeline.pump import tracing
from xmlpipeline.pump.engine import Engine
from xmlpipeline.pump.failures import PermanentError, describe, is_permanent
from xmlpipeline.pump.intake import intake
from xmlpipeline.pump.labels import require_few_tags
from xmlpipeline.pump.masking import masker_for_failure
from xmlpipeline.pump.outbox import Outbox
from xmlpipeline.pump.recovery import revalidate
from xmlpipeline.pump.registry import ValidatedMessage
from xmlpipeline.pump.step import Outputs, Step

MAX_BACKOFF = 300.0


async def commit_outbox(engine: Engine, step: Step, outbox: Outbox, outputs: Outputs) -> None:
    """Commit a step that has an outbox, inside its scope, since this can still fail it."""
    if outbox.starts and step.live:
        step.scope.deadline = math.inf
        await _commit_with_starts(engine, step, outbox, outputs)
    else:
        _commit_with_outbox(step, outbox, outputs)


def succeed(step: Step, outputs: Outputs | None) -> None:
    """End a step that has not failed. `outputs` is None if there is nothing, or no more, to commit."""
    if outputs is not None and step.live:
        _commit(step, *outputs)
    _end(step)


async def fail(step: Step, error: BaseException | None, memos: Mapping[str, Memo]) -> None:
    """End a step that has failed, outside its scope.

    `error` is None where the scope was cancelled. `memos` are as the handler has left them.
    """
    try:
        if step.live:
            if error is None:
                error = TimeoutError(f"the step ran for longer than its timeout of {step.spec.timeout:g}s")
            await _fail(step, error, memos)
    except JournalError:
        step.environment.closing = True  # Before this cancels the other steps.
        raise
    finally:
        _end(step)


async def _commit_with_starts(engine: Engine, step: Step, outbox: Outbox, outputs: Outputs) -> None:
    """Get the threads of its `ctx.start`s ready, and add those injects to the batch that has the step."""
    cause, limit = step.delivery.message, engine.registry.limits.max_start_depth
    injections, messages = zip(*outbox.starts, strict=True)
    try:
        depth = await engine.journal.read(links.depth, cause.inject_id) + 1
        if depth > limit:
            raise PermanentError(f"the chain of ctx.start reached limits.max_start_depth ({limit})")
        traced = engine.environment.traces is not None
        context = await tracing.context_of_step(engine.journal, cause) if traced else None
        async with intake(engine, injections, messages) as ready:
            if _commit_with_outbox(step, outbox, outputs):
                with tracing.called_from(context):
                    added = ready.add(cause.recipient)
                engine.committer.batch.starts += [
                    Start(m.id, m.thread_id, cause.thread_id, depth) for m in added
                ]
    except JournalError as error:
        engine.fail(error)  # It is no fault of the step, which runs again once the journal answers.
        raise


def _commit_with_outbox(step: Step, outbox: Outbox, outputs: Outputs) -> bool:
    """False if the step no longer counts, or has used up its thread's budget."""
    delivery, transitions = step.delivery, step.transitions
    last, forward, state = outputs
    if not step.live:
        return False
    step.check_forward(last, forward)
    require_few_tags(len(outbox.applied_to(delivery.thread.tags)))
    if not transitions.require_budget(delivery, len(step.sent) + outbox.message_count + (last is not None)):
        return False
    outbox.commit(transitions, delivery)
    _commit(step, last, forward, state)
    return True


def _commit(step: Step, last: ValidatedMessage | None, forward: bool, state: str | None) -> None:
    delivery, transitions = step.delivery, step.transitions
    if transitions.require_budget(delivery, len(step.sent) + (last is not None)):
        for effects in step.effects:
            transitions.committer.batch.apply(effects)
        step.queue.failed = False
        delivery.scope = None  # The worker may use it for its next step, so it is not cancelled.
        if (
            delivery.memos is not None
            or step.state is not None
            or step.outbox is not None
            or step.tags_read is not None
            or delivery.progress.attempt > 1
            or (last is None and step.sent and delivery.asker is not None)
        ):
            _record_return(step, last is not None and not forward, state)
        transitions.finish(delivery, step.sent, last, forward, state)


def _record_return(step: Step, answered: bool, state: str | None) -> None:
    delivery, transitions = step.delivery, step.transitions
    asked = transitions.memos.ask_of(delivery) is not None
    transitions.recorder(delivery).step(
        saw_state=step.state is not None,
        new_state=state,
        end="returned",
        asked=asked,
        answered=asked and answered,
        tags_read=step.tags_read,
        **({} if step.outbox is None else step.outbox.recorded()),
    )


async def _fail(step: Step, error: BaseException, memos: Mapping[str, Memo]) -> None:
    delivery, transitions = step.delivery, step.transitions
    step.ended = step.queue.failed = True
    step.clear_crash_count()
    mask = masker_for_failure(step.registry, text := describe(error), memos).text
    text = transitions.sanitize(delivery.thread, mask(text))
    step.log_failure(error, text, mask)
    (recorder := transitions.recorder(delivery)).failure(text, error)
    failures = delivery.progress.failures + 1
    if is_permanent(error) or failures >= step.spec.retry.attempts:
        end = "raised" if error.__traceback__ else None  # Or else its timeout has stopped it.
        recorder.step(memos=memos, saw_state=step.state is not None, end=end, tags_read=step.tags_read)
        transitions.update(delivery, failures=failures)
        transitions.fail(delivery, text)
        return
    first = step.spec.retry.backoff
    delay = backoff_delay(failures, first, max(first, MAX_BACKOFF))
    attempt = delivery.progress.attempt + 1
    batch = transitions.update(delivery, attempt=attempt, failures=failures)
    fields = {"message_id": delivery.message.id, "error": text, "attempt": attempt, "delay": delay}
    transitions.record_event(delivery, "step_retried", fields)
    step.queue.move(delivery, "backoff")
    step.queue.suspend(delivery)
    with trio.CancelScope() as delivery.scope:
        await batch.committed()
        await trio.sleep(delay)


def _end(step: Step) -> None:
    """Close it. A message that is not settled is left for its next step."""
    delivery, transitions = step.delivery, step.transitions
    step.close()
    if delivery.settled:
        transitions.end(delivery)
    elif step.environment.closing:
        step.queue.move(delivery, "interrupted")
        transitions.update(delivery, attempt=delivery.progress.attempt + 1)
    else:
        if transitions.needs_approval(delivery):
            transitions.hold(delivery)
        else:
            step.queue.add_ready(delivery)
        revalidate(transitions, delivery)
