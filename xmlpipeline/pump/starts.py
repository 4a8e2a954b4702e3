"""`ctx.start`: injects from a handler, which share the commit of its step."""

from collections.abc import Callable

from xmlpipeline.journal import JournalError, Start, links
from xmlpipeline.pump import tracing
from xmlpipeline.pump.engine import Engine
from xmlpipeline.pump.failures import PermanentError
from xmlpipeline.pump.intake import intake
from xmlpipeline.pump.outbox import Outbox
from xmlpipeline.pump.state import Delivery


async def commit_with_starts(
    engine: Engine, delivery: Delivery, outbox: Outbox, commit_step: Callable[[], bool]
) -> None:
    """Get the threads ready, call `commit_step`, and if that succeeds add the starts to the same batch."""
    step, limit = delivery.message, engine.registry.limits.max_start_depth
    injections, messages = zip(*outbox.starts, strict=True)
    try:
        depth = await engine.journal.read(links.depth, step.inject_id) + 1
        if depth > limit:
            raise PermanentError(f"the chain of ctx.start reached limits.max_start_depth ({limit})")
        traced = engine.environment.traces is not None
        context = await tracing.context_of_step(engine.journal, step) if traced else None
        async with intake(engine, injections, messages) as ready:
            if commit_step():
                with tracing.called_from(context):
                    added = ready.add(step.recipient)
                engine.committer.batch.starts += [
                    Start(m.id, m.thread_id, step.thread_id, depth) for m in added
                ]
    except JournalError as error:
        engine.fail(error)  # It is no fault of the step, which runs again once the journal answers.
        raise
