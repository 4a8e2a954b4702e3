"""The handler that takes a run from its message to its answer, in one step.

A repeat of the step goes the same way: the model's replies come from the journal, and the delegations and
hooks that have ended come from the run's events.
"""

from contextlib import suppress
from typing import Any

import attrs

from xmlpipeline.models import ModelError, Turn
from xmlpipeline.patterns.kernel import AgentError, Context, Effects, PermanentError, System, describe
from xmlpipeline.patterns.orchestrations import hooks, usage
from xmlpipeline.patterns.orchestrations.context import RunContext
from xmlpipeline.patterns.orchestrations.records import PLAN, UserMessage, read_events, read_plan, read_run
from xmlpipeline.patterns.orchestrations.strategies import STRATEGIES, Conclusion
from xmlpipeline.settings.specs import CONSOLE


async def coordinate(_message: UserMessage, ctx: Context) -> None:
    journal = System(ctx).journal
    run = await read_run(journal, ctx.thread_id)
    error = run.error
    if run.status == "running":
        context = RunContext(ctx, run, await read_plan(journal, run.id), await read_events(journal, run.id))
        # A run that has failed is not replayed: that would ask again those whom the failure cut short.
        if failure := context.earlier("error"):
            error = failure["error"]
        else:
            try:
                await _complete(context, await _conclude(context))
            except* (PermanentError, ModelError) as failures:
                error = context.system.clean(describe(failures))
        if error is not None:
            await _fail(context, error)
    if error is not None:
        raise PermanentError(error)  # So that the thread ends as `error` too.


async def _conclude(context: RunContext) -> Conclusion:
    run, plan = context.run, context.plan
    await context.publish(
        "orchestration_started",
        orchestration_id=run.orchestration_id,
        session_id=run.session_id,
        strategy=plan.orchestration.strategy,
        agents=[entity.agent for entity in plan.entities],
    )
    if denial := await hooks.fire(context, "before_run"):
        raise PermanentError(denial)
    return await STRATEGIES[plan.orchestration.strategy](context)


async def _complete(context: RunContext, conclusion: Conclusion) -> None:
    """End the run. That shares a commit with the session's new turns, so whoever sees one has the other."""
    content = context.sanitize(conclusion.content)
    used = attrs.asdict(await usage.of_run(context.system.journal, context.run.id))
    await hooks.fire(context, "after_run", status="completed", content=content, usage=used)
    turns = [Turn("user", context.run.message), Turn("assistant", content)]
    context.conversation.save(conclusion.turns or turns)
    context.system.on_commit(_ending(context, status="completed", content=content, model=conclusion.model))
    if context.system.messages_left > 0:
        with suppress(AgentError):  # Too large for a message, and still whole in the run.
            context.ctx.send(CONSOLE, {"text": content})


async def _fail(context: RunContext, error: str) -> None:
    await context.publish("error", error=error)
    await hooks.fire(context, "on_error", status="failed", error=error)
    await context.system.publish("failed", _ending(context, status="failed", error=error))


def _ending(context: RunContext, **outcome: Any) -> Effects:
    run = attrs.evolve(context.run, **outcome, completed_at=context.system.journal.now())
    event = context.event("orchestration_completed", status=run.status)
    return Effects([run.record()], [(PLAN, run.id)], [event])
