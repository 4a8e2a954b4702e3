"""The three ways from a message to an answer. Each raises `Fatal` or `ModelError` if it comes to none."""

from collections.abc import Awaitable, Callable, Mapping, Sequence
from contextlib import suppress
from functools import partial

import attrs
import orjson
import trio

from xmlpipeline.models import (
    Completion,
    Conversation,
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
from xmlpipeline.models.stored import deserialize
from xmlpipeline.models.toolbox import tool_names
from xmlpipeline.patterns.kernel import Context, Fatal, System
from xmlpipeline.patterns.orchestrations.definitions import CoordinatorConfig, Entity, Strategy
from xmlpipeline.patterns.orchestrations.delegation import Answer, Delegator
from xmlpipeline.patterns.orchestrations.log import Log
from xmlpipeline.patterns.orchestrations.records import Plan, Run
from xmlpipeline.payloads import Payload, PayloadType, class_type, sole_text_field

SUPERVISING = (
    "You coordinate a team of agents. Give each part of the user's request to the agent whose role fits it, "
    "with its tool. An agent sees only the task that you write, so put in it all that it needs. "
    "Then give the user one answer, made from theirs."
)
MERGING = (
    "Several agents were given the user's message, and their answers follow it. "
    "Merge them into one answer for the user, and say so where they disagree or one has failed."
)

LONGEST_ANSWER = 20_000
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


@attrs.frozen
class Stage:
    """What a strategy works with."""

    ctx: Context
    run: Run
    plan: Plan
    log: Log
    delegator: Delegator
    conversation: Conversation


async def sequential(stage: Stage) -> Conclusion:
    text, entities = stage.run.message, stage.plan.entities
    for step, entity in enumerate(entities, 1):
        await stage.log.tell(
            "sequential_step", step, step=step, total_steps=len(entities), agent=entity.agent
        )
        answer = await stage.delegator.delegate(step, entity, text)
        if answer.content is None:
            raise Fatal(f"{entity.agent}: {answer.error}")
        text = answer.content
    return Conclusion(text)


async def parallel(stage: Stage) -> Conclusion:
    answers: dict[int, Answer] = {}

    async def delegate(number: int, entity: Entity) -> None:
        answers[number] = await stage.delegator.delegate(number, entity, stage.run.message)

    async with trio.open_nursery() as nursery:
        for number, entity in enumerate(stage.plan.entities, 1):
            nursery.start_soon(delegate, number, entity)
    given = [(entity.agent, answers[number]) for number, entity in enumerate(stage.plan.entities, 1)]
    if all(answer.content is None for _, answer in given):
        raise Fatal("no entity answered: " + "; ".join(f"{agent}: {answer.error}" for agent, answer in given))
    sections = [
        f"## {agent}\n" + (f"(no answer: {answer.error})" if answer.content is None else answer.content)
        for agent, answer in given
    ]
    if stage.run.model is None:
        return Conclusion("\n\n".join(sections))
    task = "\n\n".join([stage.run.message, *(shorten(section, LONGEST_ANSWER) for section in sections)])
    outcome = await _consult(stage, MERGING, task, _Thinking(stage.log))
    return Conclusion(outcome.answer, outcome.model)


async def supervisor(stage: Stage) -> Conclusion:
    team = _Team(stage)
    roles = "\n".join(f"- {name}: {tool.description}" for name, tool in team.tools.items())
    outcome = await _consult(
        stage, f"{SUPERVISING}\n\n{roles}", stage.run.message, team, [*team.tools.values()]
    )
    return Conclusion(outcome.answer, outcome.model, outcome.turns)


STRATEGIES: Mapping[Strategy, Callable[[Stage], Awaitable[Conclusion]]] = {
    "supervisor": supervisor,
    "sequential": sequential,
    "parallel": parallel,
}


async def _consult(
    stage: Stage, system: str, task: str, observer: Observer, tools: Sequence[Tool] = ()
) -> JobResult:
    config, model = (
        deserialize(CoordinatorConfig, stage.plan.orchestration.orchestrator_config),
        stage.run.model,
    )
    assert model is not None
    job = Job(
        model=model,
        system="\n\n".join(filter(None, [system, config.instructions])),
        history=await stage.conversation.load(model),
        task=task,
        tools=tools,
        key="coordinator",
        max_iterations=config.max_iterations,
        max_tool_output=LONGEST_ANSWER,
        observer=observer,
    )
    return await run_loop(stage.ctx, job)


class _Thinking(Observer):
    """Keeps each call's reasoning, and how long it was from the call's start to the last of that."""

    def __init__(self, log: Log) -> None:
        self._log = log
        self._began = 0.0
        self._seconds: float | None = None

    async def iteration_started(self, index: int, turns: Sequence[Turn]) -> None:
        self.retracted()

    def retracted(self) -> None:
        self._began, self._seconds = trio.current_time(), None

    def reasoning(self, text: str) -> None:
        self._seconds = trio.current_time() - self._began

    async def iteration_ended(self, index: int, completion: Completion) -> None:
        if text := self._log.fit(completion.reasoning):
            seconds = completion.seconds if self._seconds is None else min(self._seconds, completion.seconds)
            await self._log.tell("reasoning", index, text=text, duration_ms=round(seconds * 1000))


class _Team(_Thinking):
    """Offers each entity to the supervisor as a tool, and tells of the calls."""

    def __init__(self, stage: Stage) -> None:
        super().__init__(stage.log)
        self._delegator = stage.delegator
        self._registry = System(stage.ctx).registry
        self._calls = 0
        entities = stage.plan.entities
        names = tool_names([f"delegate_to_{entity.agent}" for entity in entities])
        self.tools = {name: self._tool(name, entity) for name, entity in zip(names, entities, strict=True)}

    def _tool(self, name: str, entity: Entity) -> Tool:
        """An agent that needs more than a text is offered with its own fields."""
        agent = self._registry.agents.get(entity.agent or "")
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
            answer = await self._delegator.delegate(self._calls, entity, arguments.value.task)
        else:
            answer = await self._delegator.delegate(self._calls, entity, arguments.view, arguments.value)
        if answer.content is None:
            raise ToolError(f"{entity.agent}: {answer.error}")
        return answer.content

    async def tool_started(self, call: ToolCall) -> None:
        self._calls += 1
        await self._log.tell("tool_call", call.id, **self._about(call), arguments=self._arguments(call))

    async def tool_ended(self, result: ToolResult) -> None:
        await self._log.tell(
            "tool_result",
            result.call.id,
            **self._about(result.call),
            result=self._log.fit(result.text),
            status="failed" if result.failed else "completed",
            duration_ms=round(result.seconds * 1000),
        )

    def _about(self, call: ToolCall) -> dict[str, str]:
        return {"call_id": call.id, "tool_name": self._log.fit(call.name[:100])}

    def _arguments(self, call: ToolCall) -> object:
        tool = self.tools.get(call.name)
        if tool and tool.payload and (view := call.view(tool.payload)):
            with suppress(orjson.JSONDecodeError):
                return orjson.loads(view)
        return None
