"""The two plain uses of the loop: the handler of an agent with a `model`, and `ctx.model`."""

from collections.abc import Iterable, Sequence
from typing import Any

import attrs

from xmlpipeline.journal import Effects, agent_of, chats
from xmlpipeline.models.answers import AnswerFormat
from xmlpipeline.models.attachments import attach
from xmlpipeline.models.chat import Completion, Turn
from xmlpipeline.models.context_window import shorten
from xmlpipeline.models.conversation import Conversation, cancelled
from xmlpipeline.models.handoffs import Position, Transfers, position
from xmlpipeline.models.job import Job, Observer, Tool, ToolResult
from xmlpipeline.models.loop import result_turns, run_loop
from xmlpipeline.models.stored import deserialize
from xmlpipeline.models.toolbox import model_view, tool_names
from xmlpipeline.payloads import TEXT_REPLY, File, class_type
from xmlpipeline.pump import AgentError, Context, Forward, Registry, System
from xmlpipeline.pump.state import NOT_BEGUN, Delivery

MAX_NOTE_LENGTH = 2000


class _Progress(Observer):
    """What has happened since the last checkpoint, to be kept if the step is cancelled."""

    def __init__(self) -> None:
        self._tokens: list[str] = []
        self._results: list[ToolResult] = []

    def token(self, text: str) -> None:
        self._tokens.append(text)

    def retracted(self) -> None:
        self._tokens.clear()

    async def iteration_ended(self, index: int, completion: Completion) -> None:
        self._results.clear()
        if completion.turn.calls:
            self._tokens.clear()

    async def iteration_started(self, index: int, turns: Sequence[Turn]) -> None:
        self._tokens.clear()

    async def tool_ended(self, result: ToolResult) -> None:
        self._results.append(result)

    def turns(self) -> list[Turn]:
        said = "".join(self._tokens).encode(errors="replace").decode().strip()
        return [*result_turns(self._results), *([Turn("assistant", said)] if said else [])]


async def model_agent(payload: object, ctx: Context) -> Any:
    system = System(ctx)
    spec, driven = system.spec, system.spec.driven_by
    assert driven is not None
    at = position(spec, system.delivery)
    # A dead letter that is retried goes on from what it had done, whoever has taken over since.
    passes_on = at.holder != ctx.name and system.delivery.memos is None
    if spec.linked:
        seen = system.observe("handoffs", {**attrs.asdict(at), "passes_on": passes_on})
        at, passes_on = deserialize(Position, seen), seen["passes_on"]
    if passes_on:
        return Forward(at.holder, payload)
    conversation, progress, transfers = Conversation(ctx, at.conversation), _Progress(), Transfers(ctx, at)
    task, answer = at.task(system.message.view), AnswerFormat.of_type(spec.reply or TEXT_REPLY)
    job = Job(
        model=driven.model,
        system=driven.prompt,
        history=() if spec.stateless else await conversation.load(driven.model),
        task=await _said_by_others(system, at) + task.text,
        files=task.files,
        tools=[*(Tool(peer.name) for peer in system.peers()), *transfers.tools(driven.handoffs)],
        answer=answer,
        for_outside=answer.fit_to_stream and not system.message.ask_step,
        key="agent",
        max_iterations=driven.max_iterations,
        max_repairs=driven.max_repairs,
        max_tool_output=driven.max_tool_output,
        protocol=driven.protocol,
        persistent=True,
        checkpoint=None if spec.stateless else conversation.checkpoint,
        observer=progress,
    )
    try:
        outcome = await run_loop(ctx, job)
    finally:
        if system.cancelled and not spec.stateless and (turns := progress.turns()):
            conversation.save_progress(turns)
    if transfers.chosen is not None:
        conversation.save([*outcome.turns, transfers.commit()])
        return Forward(transfers.chosen, payload)
    if not spec.stateless:
        conversation.save(outcome.turns)
    return outcome.answer.value


async def _said_by_others(system: System, at: Position) -> str:
    """Notes of what other agents have written to an end user, such as a follow-up that they now answer."""
    spec, message = system.spec, system.message
    if not system.delivery.thread.subject or spec.stateless or message.ask_step or at.handed_by:
        return ""
    own = {spec.name, *spec.linked}
    notes = "".join(
        f"(Since your last answer, {agent_of(reply.sender)} has written to the user: "
        f"{shorten(model_view(reply.view)[0], MAX_NOTE_LENGTH)})\n\n"
        for reply in await system.journal.read(chats.replies_since, message.thread_id, own, message.seq)
    )
    return str(system.observe("said by others", {"notes": notes})["notes"])


def memory_of_cancelled(registry: Registry, delivery: Delivery) -> Effects:
    """What a cancel adds to the conversation of the agent that this message is for."""
    spec, message = registry.agents[delivery.agent], delivery.message
    at = position(spec, delivery)
    unapproved = delivery.phase == "held" or (
        at.holder != message.recipient and agent_of(at.holder) in registry.need_approval
    )
    # No model may read what was never approved, and none has to know of an ask that never reached it.
    if spec.stateless or unapproved or (message.ask_step and _never_began(delivery)):
        return Effects()
    asks = delivery.memos.asked.values() if delivery.memos else ()
    not_run = [each.agent for each in asks if each.message.sender == message.recipient and _never_began(each)]
    return cancelled(at.conversation, message, at.task(message.view), [tool_names([n])[0] for n in not_run])


def _never_began(delivery: Delivery) -> bool:
    return delivery.phase in NOT_BEGUN and delivery.progress.attempt == 1 and delivery.memos is None


async def ask_model(
    ctx: Context,
    alias: str,
    prompt: str,
    system: str,
    reply: type | None,
    tools: Sequence[str],
    files: Sequence[File],
    for_outside: bool,
) -> Any:
    if not isinstance(prompt, str) or not isinstance(system, str):
        raise TypeError("a model's prompt and system prompt are text")
    given = list(files) if isinstance(files, Iterable) else [files]
    if strays := [type(file).__name__ for file in given if not isinstance(file, File)]:
        raise TypeError(f"`files` is a list of xmlpipeline.File, not of {strays[0]}")
    task, attachments = attach(prompt, given)
    addresses = [tools] if isinstance(tools, str) else list(tools)
    caller = System(ctx)
    await caller.wait_for_tools(addresses)
    for address in addresses:
        if not caller.spec.may_address(caller.registry.find(address).name):
            reason = f"not a peer of {caller.spec.name}; add it to that agent's `peers`"
            raise AgentError(address, reason, "refused")
    job = Job(
        model=alias,
        system=system,
        task=task,
        files=attachments,
        tools=[Tool(address) for address in addresses],
        answer=AnswerFormat() if reply is None else AnswerFormat.of_type(class_type(reply)),
        for_outside=bool(for_outside),
        persistent=True,
    )
    answer = (await run_loop(ctx, job)).answer
    return answer if reply is None else answer.value
