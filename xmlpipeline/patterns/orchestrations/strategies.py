"""The three ways from a message to an answer. Each fails the step or `ModelError` if it comes to none."""

from collections.abc import Awaitable, Callable, Mapping, Sequence
from contextlib import suppress
from functools import partial

import attrs
import orjson
import trio

from xmlpipeline.models import (
    Completion,
    Job,
    JobResult,
    Observer,
    Tool,
    ToolCall,
    ToolError,
    ToolResult,
    Turn,
    run_loop,
)
from xmlpipeline.models.context_window import shorten
from xmlpipeline.models.toolbox import tool_names
from xmlpipeline.patterns.kernel import PermanentError
from xmlpipeline.patterns.orchestrations.context import RunContext
from xmlpipeline.patterns.orchestrations.definitions import CoordinatorConfig, Entity, Strategy
from xmlpipeline.patterns.orchestrations.delegation import DelegationResult, delegate
from xmlpipeline.payloads import Payload, PayloadType, class_type, sole_text_field

SUPERVISOR_PROMPT = (
    "You coordinate a team of agents. Give each part of the user's request to the agent whose role fits it, "
    "with its tool. An agent sees only the task that you write, so put in it all that it needs. "
    "Then give the user one answer, made from theirs."
)
MERGE_PROMPT = (
    "Several agents were given the user's message, and their answers follow it. "
    "Merge them into one answer for the user, and say so where they disagree or one has failed."
)

MAX_ANSWER_LENGTH = 20_000
"""How many characters of one entity's answer the coordinator's model is shown."""


@attrs.frozen
class Task:
    task: str


@attrs.frozen
class Conclusion:
    content: str
    model: str | None = None
    turns: Sequence[Turn] = ()
    """What later runs of the session see, where that is more than the message and `content`."""


async def sequential(context: RunContext) -> Conclusion:
    text, entities = context.run.message, context.plan.entities
    for step, entity in enumerate(entities, 1):
        await context.publish(
            "sequential_step", step, step=step, total_steps=len(entities), agent=entity.agent
        )
        answer = await delegate(context, step, entity, text)
        if answer.content is None:
            raise PermanentError(f"{entity.agent}: {answer.error}")
        text = answer.content
    return Conclusion(text)


async def parallel(context: RunContext) -> Conclusion:
    answers: dict[int, DelegationResult] = {}

    async def ask(number: int, entity: Entity) -> None:
        answers[number] = await delegate(context, number, entity, context.run.message)

    async with trio.open_nursery() as nursery:
        for number, entity in enumerate(context.plan.entities, 1):
            nursery.start_soon(ask, number, entity)
    given = [(entity.agent, answers[number]) for number, entity in enumerate(context.plan.entities, 1)]
    if all(answer.content is None for _, answer in given):
        raise PermanentError(
            "no entity answered: " + "; ".join(f"{agent}: {answer.error}" for agent, answer in given)
        )
    sections = [
        f"## {agent}\n" + (f"(no answer: {answer.error})" if answer.content is None else answer.content)
        for agent, answer in given
    ]
    if context.run.model is None:
        return Conclusion("\n\n".join(sections))
    task = "\n\n".join([context.run.message, *(shorten(section, MAX_ANSWER_LENGTH) for section in sections)])
    outcome = await _run_model(context, MERGE_PROMPT, task, _ReasoningRecorder(context))
    return Conclusion(outcome.answer, outcome.model)


async def supervisor(context: RunContext) -> Conclusion:
    team = _Supervision(context)
    roles = "\n".join(f"- {name}: {tool.description}" for name, tool in team.tools.items())
    outcome = await _run_model(
        context, f"{SUPERVISOR_PROMPT}\n\n{roles}", context.run.message, team, [*team.tools.values()]
    )
    return Conclusion(outcome.answer, outcome.model, outcome.turns)


STRATEGIES: Mapping[Strategy, Callable[[RunContext], Awaitable[Conclusion]]] = {
    "supervisor": supervisor,
    "sequential": sequential,
    "parallel": parallel,
}


async def _run_model(
    context: RunContext, system: str, task: str, observer: Observer, tools: Sequence[Tool] = ()
) -> JobResult:
    config = CoordinatorConfig.of(context.plan.orchestration.orchestrator_config)
    model = context.run.model
    assert model is not None
    job = Job(
        model=model,
        system="\n\n".join(filter(None, [system, config.instructions])),
        history=await context.conversation.load(model),
        task=task,
        tools=tools,
        key="coordinator",
        max_iterations=config.max_iterations,
        max_tool_output=MAX_ANSWER_LENGTH,
        checkpoint=context.conversation.checkpoint,
        observer=observer,
    )
    return await run_loop(context.ctx, job)


class _ReasoningRecorder(Observer):
    """An observer that publishes a call's reasoning, with the time from the call's start to its last word."""

    def __init__(self, context: RunContext) -> None:
        self._context = context
        self._began = 0.0
        self._seconds: float | None = None

    async def iteration_started(self, index: int, turns: Sequence[Turn]) -> None:
        self.retracted()

    def retracted(self) -> None:
        self._began, self._seconds = trio.current_time(), None

    def reasoning(self, text: str) -> None:
        self._seconds = trio.current_time() - self._began

    async def iteration_ended(self, index: int, completion: Completion) -> None:
        if text := self._context.sanitize(completion.reasoning):
            seconds = completion.seconds if self._seconds is None else min(self._seconds, completion.seconds)
            await self._context.publish("reasoning", index, text=text, duration_ms=round(seconds * 1000))


class _Supervision(_ReasoningRecorder):
    """The supervisor's tools, one for each entity, and the observer that publishes their calls."""

    def __init__(self, context: RunContext) -> None:
        super().__init__(context)
        self._calls = 0
        entities = context.plan.entities
        names = tool_names([f"delegate_to_{entity.agent}" for entity in entities])
        self.tools = {name: self._tool(name, entity) for name, entity in zip(names, entities, strict=True)}

    def _tool(self, name: str, entity: Entity) -> Tool:
        """An entity as a tool. An agent that needs more than a text is offered with its own fields."""
        agent = self._context.system.registry.agents.get(entity.agent or "")
        own: PayloadType | None = agent.payload if agent and not sole_text_field(agent.payload) else None
        return Tool(
            entity.agent or "",
            name=name,
            description=entity.role_description or (agent and agent.description) or entity.agent,
            payload=own or class_type(Task),
            call=partial(self._delegate, entity),
        )

    async def _delegate(self, entity: Entity, arguments: Payload) -> str:
        # The loop begins each call straight after its `tool_started`, so the count is this call's number.
        if isinstance(arguments.value, Task):
            answer = await delegate(self._context, self._calls, entity, arguments.value.task)
        else:
            answer = await delegate(self._context, self._calls, entity, arguments.view, arguments.value)
        if answer.content is None:
            raise ToolError(f"{entity.agent}: {answer.error}")
        return answer.content

    async def tool_started(self, call: ToolCall) -> None:
        self._calls += 1
        await self._context.publish(
            "tool_call", call.id, **self._about(call), arguments=self._arguments(call)
        )

    async def tool_ended(self, result: ToolResult) -> None:
        await self._context.publish(
            "tool_result",
            result.call.id,
            **self._about(result.call),
            result=self._context.sanitize(result.text),
            status="failed" if result.failed else "completed",
            duration_ms=round(result.seconds * 1000),
        )

    def _about(self, call: ToolCall) -> dict[str, str]:
        return {"call_id": call.id, "tool_name": self._context.sanitize(call.name[:100])}

    def _arguments(self, call: ToolCall) -> object:
        tool = self.tools.get(call.name)
        if tool and tool.payload and (view := call.view(tool.payload)):
            with suppress(orjson.JSONDecodeError):
                return orjson.loads(view)
        return None
