"""The model loop: call the model, make its calls, and go round until it gives a valid answer.

Its course depends only on journalled replies and journalled asks, so a repeat of the step replays it.
What an alias has learnt, and what is done to mend a reply, takes effect before the reply is journalled.
"""

import hashlib
import json
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import attrs

from xmlpipeline.errors import Invalid
from xmlpipeline.journal import Effects, Event
from xmlpipeline.models.aliases import Alias, Aliases, fallback_chain
from xmlpipeline.models.chat import Completion, ModelError, Origin, Prompt, Turn
from xmlpipeline.models.context_window import shorten
from xmlpipeline.models.job import Job, JobResult, Overrides, ToolResult
from xmlpipeline.models.json_schema.strict import without_nulls
from xmlpipeline.models.metering import Meter
from xmlpipeline.models.recorded import ModelCallFunction
from xmlpipeline.models.retry import ModelCall
from xmlpipeline.models.stored import deserialize
from xmlpipeline.models.toolbox import EDITED, Toolbox
from xmlpipeline.models.xml.reader import unfenced
from xmlpipeline.pump import Context, System
from xmlpipeline.pump.failures import describe

MAX_SAME_FAILURES = 3
"""A model that gets the same failure from the same call this often is not going to try anything else."""

MAX_QUOTE_LENGTH = 4000

_CUT_OFF = "the reply was cut off at the limit on output{}, so none of it was used; write a shorter one"
_OFF_SCHEMA = "the reply did not keep to the schema"
NO_RESULT = "The turn ended before this call's result came. It may have run."


async def run_loop(ctx: Context, job: Job) -> JobResult:
    """Have a model do a job within the current step.

    Raises `ModelError` if no model can be reached or no valid answer comes, and `BudgetExceeded` if the
    thread's tokens cannot cover the next call.
    """
    await System(ctx).wait_for_tools([tool.address for tool in job.tools])
    return await _Loop(ctx, job).run()


class _Loop:
    def __init__(self, ctx: Context, job: Job) -> None:
        self._ctx = ctx
        self._job = job
        self._system = System(ctx)
        self._toolbox = Toolbox(ctx, job)
        what = job.key or json.dumps([job.model, job.system, job.task, *(f.digest for f in job.files)])
        self._key = self._system.key(f"model {hashlib.sha256(what.encode()).hexdigest()[:24]}")
        self._turns = [Turn("user", job.task, files=job.files)]
        self._checkpointed = 0
        """How many of the turns the job's checkpoints hold."""
        self._repairing = False
        self._index = -1
        self._last_index = job.max_iterations - 1
        self._invalid_in_a_row = 0
        self._failures: Counter[tuple[str, str, str]] = Counter()

    async def run(self) -> JobResult:
        job = self._job
        while True:
            self._index += 1
            await job.observer.iteration_started(self._index, (*job.history, *self._turns))
            key = f"{self._key} call {self._index}"
            function = ModelCallFunction(key, job, self._toolbox.schemas, self._turns, self._call)
            completion = _stored_completion(await self._ctx.once(key, function))
            self._turns += map(_directive, completion.directives)
            await job.observer.iteration_ended(self._index, completion)
            if completion.stop == "refusal":
                await self._reject(completion, "the model declined to answer", final=True)
            elif completion.stop == "length":
                await self._reject(completion, _CUT_OFF.format(completion.limit and f" ({completion.limit})"))
            elif completion.stop == "invalid" or completion.unreadable:
                await self._reject(completion, completion.unreadable or _OFF_SCHEMA)
            elif completion.turn.calls:
                if await self._use_tools(completion):
                    return JobResult(answer=None, model=completion.model, turns=tuple(self._turns))
            elif outcome := await self._take_answer(completion):
                return outcome

    async def _call(self, function: ModelCallFunction) -> dict[str, Any]:
        job = self._job
        overrides = await job.overrides() if job.overrides else Overrides()
        directives = tuple(overrides.directives[sum(turn.directive for turn in self._turns) :])
        prompt = Prompt(
            system=job.system,
            turns=(*job.history, *self._turns, *map(_directive, directives)),
            task=len(job.history),
            tools=self._toolbox.schemas,
            answer=job.answer.schema,
            prose=job.answer.prose,
            repairing=self._repairing,
            options=job.options,
        )
        redact = self._system.registry.redact
        meter = Meter(self._ctx, job.observer, self._index, job.for_outside)
        call = ModelCall(prompt, meter, redact, job.protocol)
        with function.recorded(self._system, call.failures):
            completion = await call.make(step_chain(self._ctx, overrides.model or job.model))
        return attrs.evolve(self._mended(completion), directives=directives, call_id=meter.call_id).to_json()

    def _mended(self, completion: Completion) -> Completion:
        """The reply as it was meant: without nulls for defaults, and with the answer that it gave earlier."""
        turn, answer = completion.turn, self._job.answer.schema
        schemas = {tool.name: tool.schema for tool in self._toolbox.schemas}
        calls = tuple(
            attrs.evolve(call, arguments=without_nulls(call.arguments, schemas.get(call.name, {})))
            for call in turn.calls
        )
        meant = turn.text if calls or turn.text.strip() else self._said_beside_calls()
        if answer and not self._job.answer.prose:
            bare = unfenced(meant)
            meant = meant if (kept := without_nulls(bare, answer.schema)) == bare else kept
        meant = "" if meant == turn.text else meant
        return attrs.evolve(completion, turn=attrs.evolve(turn, calls=calls), meant=meant)

    def _said_beside_calls(self) -> str:
        """What the model last said while it called tools, if all the calls since have succeeded."""
        for turn in reversed(self._turns):
            if turn.role == "user" or turn.failed or turn.text.startswith(EDITED):
                break
            if turn.role == "assistant" and turn.text.strip():
                return turn.text
        return ""

    async def _take_answer(self, completion: Completion) -> JobResult | None:
        try:
            answer, repairs = self._job.answer.read(completion.answer)
        except Invalid as invalid:
            self._repairing = bool(completion.turn.text.strip())
            await self._reject(completion, shorten(describe(invalid), MAX_QUOTE_LENGTH))
            return None
        await self._record(attrs.evolve(completion, repairs=repairs), [])
        turns = (*self._turns, _without_calls(completion))
        return JobResult(answer=answer, model=completion.model, turns=turns)

    async def _reject(self, completion: Completion, problem: str, final: bool = False) -> None:
        await self._record(completion, [problem])
        if final:
            await self._give_up(completion, problem)
        await self._check_limits(completion, [problem])
        feedback = f"That reply could not be used: {problem}. Please try again."
        self._turns += [_without_calls(completion), Turn("user", feedback)]

    async def _use_tools(self, completion: Completion) -> bool:
        """Returns whether one of them has ended the job."""
        calls = [self._toolbox.check(call) for call in completion.turn.calls]
        problems = [f"{call.call.name[:100]}: {call.text}" for call in calls if isinstance(call, ToolResult)]
        await self._record(completion, problems)
        if not (final := any(not isinstance(call, ToolResult) and call.tool.final for call in calls)):
            await self._check_limits(completion, problems)
        self._repairing = False
        self._turns.append(completion.turn)
        pending = [c if isinstance(c, ToolResult) else ToolResult(c.call, NO_RESULT, True) for c in calls]
        await self._checkpoint("calling", result_turns(pending))
        results = await self._toolbox.run(calls)
        self._turns += result_turns(results)
        await self._checkpoint("called", [])
        self._checkpointed = len(self._turns)
        if not final:
            await self._check_repeats(completion, results)
        return final

    async def _checkpoint(self, stage: str, pending: Sequence[Turn]) -> None:
        if self._job.checkpoint:
            effects = self._job.checkpoint(self._index, [*self._turns[self._checkpointed :], *pending])
            await self._system.publish(f"{self._key} {stage} {self._index}", effects)

    async def _check_limits(self, completion: Completion, problems: Sequence[str]) -> None:
        """Give up if there is no going round again. No call is made whose result nobody would read."""
        self._invalid_in_a_row = self._invalid_in_a_row + 1 if problems else 0
        if self._invalid_in_a_row > self._job.max_repairs:
            tries = "1 try" if self._invalid_in_a_row == 1 else f"{self._invalid_in_a_row} tries"
            await self._give_up(completion, f"no valid reply in {tries}: {'; '.join(problems)}")
        elif self._index >= self._last_index:
            await self._give_up(completion, f"no answer within max_iterations ({self._job.max_iterations})")

    async def _check_repeats(self, completion: Completion, results: Sequence[ToolResult]) -> None:
        failures = set()
        for result in results:
            call = result.call.name, json.dumps(result.call.as_object(), sort_keys=True)
            if not result.failed:
                self._failures = Counter({k: n for k, n in self._failures.items() if k[:2] != call})
            elif not result.invalid:
                failures.add((*call, result.text))
        self._failures.update(sorted(failures))
        for (name, _, error), times in self._failures.most_common(1):
            if times >= MAX_SAME_FAILURES:
                reason = f"the same call of {name} failed in the same way {times} times: {error}"
                await self._give_up(completion, reason)

    async def _give_up(self, completion: Completion, reason: str) -> None:
        """Raise, unless it was an earlier attempt of the step that gave up here and the job is persistent."""

        last = shorten(_raw(completion), MAX_QUOTE_LENGTH)
        error = ModelError(
            self._system.clean(f"model {completion.model!r}: {reason}. Its last reply: {last}")
        )
        if not self._job.persistent:
            raise error

        async def this_attempt() -> int:
            return self._ctx.attempt

        async def raise_in(attempt: int) -> None:
            if attempt == self._ctx.attempt:
                raise error

        # Raised inside a `once`, the error is seen again after a crash, and only a retry gets past it.
        first = await self._ctx.once(f"{self._key} gave up {self._index}", this_attempt)
        await self._ctx.once(f"{self._key} went on {self._index}", raise_in, first)
        self._last_index = self._index + self._job.max_iterations
        self._invalid_in_a_row = 0
        self._failures.clear()

    async def _record(self, completion: Completion, problems: Sequence[str]) -> None:
        clean, agent = self._system.clean, self._system.spec.name
        fields = {
            "agent": agent,
            "message_id": self._ctx.message_id,
            "model": completion.model,
            "iteration": self._index,
            "call_id": completion.call_id,
            "usage": completion.usage.shown(),
            "seconds": round(completion.seconds, 3),
            "tools": [clean(call.name) for call in completion.turn.calls],
            "repairs": [clean(repair) for repair in completion.repairs],
            "problems": [clean(problem) for problem in problems],
        }
        if problems or completion.repairs:
            fields["text"] = clean(_raw(completion))
        event = Event("model_call", self._ctx.thread_id, (agent,), fields)
        await self._system.publish(f"{self._key} told {self._index}", Effects(events=[event]))


def step_chain(ctx: Context, name: str) -> list[Alias]:
    """An alias's fallback chain, among the aliases that the step began with and any added by a reload."""
    system = System(ctx)
    return fallback_chain(name, system.registry.service(Aliases) | system.service(Aliases))


def _stored_completion(stored: Mapping[str, Any]) -> Completion:
    completion = deserialize(Completion, stored)
    if thinking := stored["turn"].get("thinking"):  # How format 1 holds Anthropic's signed reasoning.
        ids = tuple(call.id for call in completion.turn.calls)
        origin = Origin(alias=completion.model, api="messages", parts=json.dumps(thinking), call_ids=ids)
        return attrs.evolve(completion, turn=attrs.evolve(completion.turn, origin=origin))
    return completion


def _directive(text: str) -> Turn:
    return Turn("user", f"Directive: {text}", directive=True)


def result_turns(results: Sequence[ToolResult]) -> list[Turn]:
    return [Turn("tool", r.text, call_id=r.call.id, failed=r.failed, files=r.files) for r in results]


def _without_calls(completion: Completion) -> Turn:
    """The turn of a reply whose calls, if any, are not made. Providers refuse an empty or broken one."""
    text, origin = completion.turn.text, completion.turn.origin
    if origin and (completion.stop != "end" or completion.turn.calls or not text.strip()):
        origin = attrs.evolve(origin, parts="", call_ids=(), tokens=0)
    return Turn("assistant", text if text.strip() else "(nothing)", origin=origin)


def _raw(completion: Completion) -> str:
    calls = [f"{call.name} {call.arguments}" for call in completion.turn.calls]
    return completion.written or "\n".join(filter(None, [completion.turn.text, *calls]))
