"""Test your agents: an organism in memory, whose models say what you script. See docs/testing.md."""

import json
import math
import os
from collections.abc import AsyncIterator, Awaitable, Callable, Collection, Iterator, Mapping, Sequence
from contextlib import asynccontextmanager, contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

import attrs
import trio

from xmlpipeline.aio.proxy import accepts_proxy, call_back, on_either_loop, on_trio
from xmlpipeline.config import OrganismSpec, apply_env, config_from_mapping, load_config
from xmlpipeline.errors import Refusal, suggestion
from xmlpipeline.journal import Event, Message, Query
from xmlpipeline.models.chat import Prompt
from xmlpipeline.models.providers.base import Provider, ProviderError, ReplyBuffer, ToolCallBuffer
from xmlpipeline.models.toolbox import tool_names
from xmlpipeline.organism import Organism, Outcome, open_organism, outcome_of
from xmlpipeline.patterns.schedules.config import find_schedule
from xmlpipeline.patterns.schedules.service import run_now
from xmlpipeline.patterns.webhooks.delivery import Webhooks, commit
from xmlpipeline.patterns.webhooks.values import Headers, WebhookRequest
from xmlpipeline.payloads import parse_json
from xmlpipeline.pump import Filter
from xmlpipeline.recording.reading import read_export
from xmlpipeline.recording.replay import Replayed, replay_export
from xmlpipeline.settings.environment import temporary_variables
from xmlpipeline.settings.fakes import can_take, with_fake_handlers

__all__ = [
    "ScriptedModel",
    "Sent",
    "call",
    "messages",
    "open_test_organism",
    "replay",
    "run_schedule",
    "send_webhook",
]

_Verdict = bool | Awaitable[bool]
_Approve = bool | Callable[[str], _Verdict] | Callable[[str, Any], _Verdict] | None


@attrs.frozen
class _Call:
    tool: str
    arguments: Mapping[str, Any]


def call(tool: str, /, **arguments: Any) -> _Call:
    """A reply that calls a tool. Put several in a list to make them in one turn."""
    return _Call(tool, arguments)


class ScriptedModel:
    """Gives its replies in order, one for each model call.

    A reply is text, a dict (a structured answer), a `call`, a list of calls, an exception (the provider
    fails), or a function of the prompt that returns one of these.
    """

    def __init__(self, *replies: object) -> None:
        self.prompts: list[Prompt] = []
        """What it was sent: each has `system`, `turns` (with `role` and `text`) and `tools` (with `name`)."""
        self._replies = list(replies)
        self._mistakes: list[str] = []

    async def _attempt(self, prompt: Prompt, max_output: int, buffer: ReplyBuffer) -> None:
        self.prompts.append(prompt)
        await trio.lowlevel.checkpoint()
        if not self._replies:
            raise self._mistake(f"has no reply left for {prompt.turns[-1].text[:200]!r}")
        reply = self._replies.pop(0)
        try:
            if callable(reply) and not isinstance(reply, type):
                reply = await call_back(reply, prompt)
        except Exception as error:
            raise self._mistake(f"has a reply that raised {error!r}") from error
        if isinstance(reply, Exception):
            raise ProviderError(str(reply) or type(reply).__name__, transient=False)
        if isinstance(reply, type) and issubclass(reply, Exception):
            raise ProviderError(reply.__name__, transient=False)
        calls: list[Any] = list(reply) if isinstance(reply, list | tuple) else [reply]
        if calls and all(isinstance(each, _Call) for each in calls):
            buffer.calls += [self._buffered(each, prompt) for each in calls]
        elif reply is None or any(isinstance(each, _Call) for each in calls):
            raise self._mistake(f"has {reply!r} for a reply, which is neither an answer nor calls")
        else:
            buffer.add_text(reply if isinstance(reply, str) else json.dumps(reply, default=str))
        buffer.accepted, buffer.stop = True, "end"

    def _buffered(self, scripted: _Call, prompt: Prompt) -> ToolCallBuffer:
        offered = [tool.name for tool in prompt.tools]
        [name] = tool_names([scripted.tool])
        # Under `protocol: xml` the tools are in the system prompt.
        if name not in offered and f"\n\n{name}: " not in prompt.system:
            raise self._mistake(f"calls {name!r}, which it was not offered{suggestion(name, offered)}")
        return ToolCallBuffer("", name, [json.dumps(scripted.arguments, default=str)])

    def _mistake(self, what: str) -> ProviderError:
        self._mistakes.append(what)
        return ProviderError(f"the script {what}", transient=False)


@on_either_loop
@asynccontextmanager
async def open_test_organism(
    config: str | os.PathLike[str] | Mapping[str, Any],
    *,
    models: Mapping[str, ScriptedModel] | None = None,
    approve: _Approve = None,
    handlers: Mapping[str, Callable[..., Any]] | None = None,
    resources: Mapping[str, object] | None = None,
    env: Mapping[str, str | None] | None = None,
) -> AsyncIterator[Organism]:
    """Run an organism.yaml, or a dict like one, in memory. No model is contacted and no key is needed.

    No schedule runs until `run_schedule` is called.

    `handlers` replaces agents' code, `resources` gives values in place of opening them, and `env` sets
    variables, or unsets them with None, until the block ends.

    `approve` decides each approval, as a function of the agent's name, and of the payload if it takes two
    arguments. Leaving the block raises `AssertionError` if a script was not followed to its end, or an
    approval came that was not provided for.
    """
    with _loaded(config, env or {}) as spec:
        spec = with_fake_handlers(spec, handlers or {})
        async with _running(spec, dict(models or {}), approve, resources or {}) as organism:
            yield organism


@on_trio
async def replay(
    recording: str | os.PathLike[str] | Mapping[str, Any],
    config: str | os.PathLike[str] | Mapping[str, Any] = "organism.yaml",
    *,
    run: Collection[str] = (),
    skip: Collection[str] = (),
    resources: Mapping[str, object] | None = None,
    env: Mapping[str, str | None] | None = None,
) -> Replayed:
    """Run today's handlers on what `xmlpipeline export` has printed. No model, MCP server or key is needed.

    Raises `AssertionError` with the first difference, or a `Refusal` if the recording cannot be used. The
    result has the number of `steps` that were run, and by agent why others were `skipped`.

    A function with no Context is run only if `run` names its agent; no agent in `skip` is. `resources` and
    `env` are those of `open_test_organism`, but no other resource is opened.
    """
    if isinstance(run, str) or isinstance(skip, str):
        raise TypeError("run and skip are lists of agents' names")
    export = read_export(recording)
    with _loaded(config, env or {}) as spec:
        return await replay_export(export, spec, run, skip, resources or {})


@contextmanager
def _loaded(
    config: str | os.PathLike[str] | Mapping[str, Any], env: Mapping[str, str | None]
) -> Iterator[OrganismSpec]:
    with temporary_variables(env, lambda: None if isinstance(config, Mapping) else apply_env(Path(config))):
        if isinstance(config, Mapping):
            yield config_from_mapping(config, Path.cwd(), offline=True)
        else:
            yield load_config(Path(config), offline=True)


@asynccontextmanager
async def _running(
    spec: OrganismSpec, scripts: dict[str, ScriptedModel], approve: _Approve, resources: Mapping[str, object]
) -> AsyncIterator[Organism]:
    for name in resources.keys() - spec.resources.keys():
        raise ValueError(f"there is no resource {name!r}{suggestion(name, spec.resources)}")
    for name in scripts.keys() - spec.models.keys():
        raise ValueError(f"there is no model alias {name!r}{suggestion(name, spec.models)}")
    for name, script in scripts.items():
        if not isinstance(script, ScriptedModel):
            raise TypeError(f"the model for {name!r} must be a ScriptedModel, not {type(script).__name__}")
    problems: list[str] = []

    def script_for(alias: str) -> Provider:
        return scripts.setdefault(alias, ScriptedModel())._attempt

    failure: Exception | None = None
    async with (
        open_organism(
            spec, store="memory", background=False, stand_in=script_for, fake_resources=resources
        ) as organism,
        trio.open_nursery() as tasks,
    ):
        await tasks.start(_decide_approvals, organism, approve, problems)
        try:
            yield organism
        except Exception as error:  # Raised below, where no nursery wraps it in a group.
            failure = error
        organism.stop(grace=0)
        tasks.cancel_scope.cancel()
    for name, script in scripts.items():
        unused = [f"was never asked for {reply!r}" for reply in script._replies[:1]]
        problems += [f"the script of {name!r} {what}" for what in script._mistakes or unused]
    if failure is not None:
        for problem in problems:
            failure.add_note(problem)
        raise failure
    if problems:
        raise AssertionError("; ".join(problems))


async def _decide_approvals(
    organism: Organism,
    approve: _Approve,
    problems: list[str],
    task_status: trio.TaskStatus[None],
) -> None:
    with organism.pump.watch(filter=Filter(events=frozenset({"approval_requested"}))) as watcher:
        task_status.started()
        while True:
            for event in await watcher.receive():
                assert isinstance(event, Event)
                agent = event.fields["agent"]
                if approve is None:
                    problems.append(f"a message to {agent} needed approval; pass `approve`")
                allowed = await _verdict(organism, approve, event) if callable(approve) else approve
                with suppress(Refusal):  # The message was withdrawn meanwhile.
                    await organism.pump.decide(event.fields["id"], "approve" if allowed else "deny")


async def _verdict(organism: Organism, approve: Callable[..., _Verdict], event: Event) -> object:
    if can_take(approve, None):
        return await call_back(approve, event.fields["agent"])
    assert event.thread_id is not None
    [held] = [m for m in await _messages(organism, event.thread_id) if m.id == event.fields["id"]]
    return await call_back(approve, event.fields["agent"], parse_json(held.view))


@accepts_proxy
async def run_schedule(organism: Organism, name: str, *, wait: float = math.inf) -> Outcome:
    """Start a thread of a schedule as if it were due, and give it up to `wait` seconds to end."""
    receipt = await run_now(organism.pump, find_schedule(organism.spec, name))
    return await outcome_of(organism.pump, receipt, wait)


@accepts_proxy
async def send_webhook(
    organism: Organism,
    name: str,
    body: object,
    *,
    headers: Mapping[str, str] | None = None,
    query: Mapping[str, str] | None = None,
    wait: float = math.inf,
) -> list[Outcome]:
    """Deliver bytes, text or JSON values to a webhook, with no signature. Raises what its function raises.

    There is an outcome for each inject, whose thread gets up to `wait` seconds to end.
    """
    if not isinstance(body, bytes):
        body = (body if isinstance(body, str) else json.dumps(body)).encode()
    webhooks = organism.pump.registry.service(Webhooks)
    hook = webhooks.find(name)
    returned = await webhooks.call(
        organism.pump, hook, WebhookRequest(body, Headers((headers or {}).items()), query or {})
    )
    receipts = await commit(organism.pump, hook, returned, large=False)
    return [await outcome_of(organism.pump, receipt, wait) for receipt in receipts]


class Sent(NamedTuple):
    """One message of a thread, as `messages` gives it."""

    sender: str
    to: str
    payload: Any
    """The JSON view."""


async def messages(organism: Organism, thread_id: str) -> Sequence[Sent]:
    """A thread's messages, oldest first."""
    return [Sent(m.sender, m.recipient, parse_json(m.view)) for m in await _messages(organism, thread_id)]


async def _messages(organism: Organism, thread_id: str) -> list[Message]:
    sent: list[Message] = []
    while page := (
        await organism.journal.thread_messages(thread_id, Query(limit=1000, offset=len(sent)))
    ).items:
        sent += page
    return sent
