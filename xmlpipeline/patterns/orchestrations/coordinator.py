"""The handler that takes a run from its message to its answer, in one step.

A repeat of the step goes the same way: the model's replies come from the journal, and the delegations and
hooks that have ended come from the run's log.
"""

from contextlib import suppress

import attrs

from xmlpipeline.models import Conversation, ModelError, Turn
from xmlpipeline.patterns.kernel import AgentError, Context, Effects, Fatal, System, describe
from xmlpipeline.patterns.orchestrations import usage
from xmlpipeline.patterns.orchestrations.delegation import Delegator
from xmlpipeline.patterns.orchestrations.events import EventLog, read_events
from xmlpipeline.patterns.orchestrations.hooks import Hooks
from xmlpipeline.patterns.orchestrations.records import PLAN, Plan, Run, UserMessage, read_plan, read_run
from xmlpipeline.patterns.orchestrations.strategies import STRATEGIES, Conclusion, RunContext
from xmlpipeline.settings.specs import CONSOLE


async def coordinate(_message: UserMessage, ctx: Context) -> None:
    journal = System(ctx).journal
    run = await read_run(journal, ctx.thread_id)
    error = run.error
    if run.status == "running":
        log = EventLog(ctx, await read_events(journal, run.id))
        error = await _Coordinator(ctx, run, await read_plan(journal, run.id), log).run()
    if error is not None:
        raise Fatal(error)  # So that the thread ends as `error` too.


class _Coordinator:
    def __init__(self, ctx: Context, run: Run, plan: Plan, log: EventLog) -> None:
        self._ctx = ctx
        self._system = System(ctx)
        self._run = run
        self._plan = plan
        self._log = log
        self._hooks = Hooks(ctx, log, run, plan.hooks)
        self._conversation = Conversation(ctx, f"orchestration {run.session_key}")

    async def run(self) -> str | None:
        """Why the run has failed, or None."""
        # A run that has failed is not replayed: that would ask again those whom the failure cut short.
        event = self._log.earlier("error")
        error: str | None = event["error"] if event else None
        if error is None:
            try:
                await self._complete(await self._conclude())
            except* (Fatal, ModelError) as failures:
                error = self._system.clean(describe(failures))
        if error is not None:
            await self._fail(error)
        return error

    async def _conclude(self) -> Conclusion:
        run, plan, log = self._run, self._plan, self._log
        await log.publish(
            "orchestration_started",
            orchestration_id=run.orchestration_id,
            session_id=run.session_id,
            strategy=plan.orchestration.strategy,
            agents=[entity.agent for entity in plan.entities],
        )
        if denial := await self._hooks.fire("before_run"):
            raise Fatal(denial)
        context = RunContext(
            self._ctx, run, plan, log, Delegator(self._ctx, log, self._hooks), self._conversation
        )
        return await STRATEGIES[plan.orchestration.strategy](context)

    async def _complete(self, conclusion: Conclusion) -> None:
        """The end and the session's new turns share a commit, so whoever sees one can build on the other."""
        content = self._log.sanitize(conclusion.content)
        used = attrs.asdict(await usage.of_run(self._system.journal, self._run.id))
        await self._hooks.fire("after_run", status="completed", content=content, usage=used)
        turns = [Turn("user", self._run.message), Turn("assistant", content)]
        self._conversation.save(conclusion.turns or turns)
        ended = attrs.evolve(self._run, status="completed", content=content, model=conclusion.model)
        self._system.on_commit(self._ending(ended))
        if self._system.messages_left > 0:
            with suppress(AgentError):  # Too large for a message, and still whole in the run.
                self._ctx.send(CONSOLE, {"text": content})

    async def _fail(self, error: str) -> None:
        await self._log.publish("error", error=error)
        await self._hooks.fire("on_error", status="failed", error=error)
        await self._system.publish(
            "failed", self._ending(attrs.evolve(self._run, status="failed", error=error))
        )

    def _ending(self, run: Run) -> Effects:
        event = self._log.event("orchestration_completed", status=run.status)
        return Effects(
            [attrs.evolve(run, completed_at=self._system.journal.now()).record()], [(PLAN, run.id)], [event]
        )
