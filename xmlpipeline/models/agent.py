"""The two plain uses of the loop: the handler of an agent with a `model`, and `ctx.model`."""

from collections.abc import Iterable, Sequence
from typing import Any

from xmlpipeline.models.answers import AnswerFormat
from xmlpipeline.models.attachments import attach
from xmlpipeline.models.conversation import Conversation
from xmlpipeline.models.job import Job, Tool
from xmlpipeline.models.loop import run_loop
from xmlpipeline.models.toolbox import model_view
from xmlpipeline.payloads import TEXT_REPLY, File, class_type
from xmlpipeline.pump import AgentError, Context, System


async def model_agent(_payload: object, ctx: Context) -> Any:
    system = System(ctx)
    spec, driven = system.spec, system.spec.driven_by
    assert driven is not None
    conversation = Conversation(ctx)
    task, files = model_view(system.message.view)
    answer = AnswerFormat.of_type(spec.reply or TEXT_REPLY)
    job = Job(
        model=driven.model,
        system=driven.prompt,
        history=() if spec.stateless else await conversation.load(driven.model),
        task=task,
        files=files,
        tools=[Tool(peer.name) for peer in system.peers()],
        answer=answer,
        for_outside=answer.fit_to_stream and not system.message.ask_step,
        key="agent",
        max_iterations=driven.max_iterations,
        max_repairs=driven.max_repairs,
        max_tool_output=driven.max_tool_output,
        protocol=driven.protocol,
        persistent=True,
        checkpoint=None if spec.stateless else conversation.checkpoint,
    )
    outcome = await run_loop(ctx, job)
    if not spec.stateless:
        conversation.save(outcome.turns)
    return outcome.answer.value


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
