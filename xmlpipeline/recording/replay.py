"""Replays an export against today's organism: each step on its own, up to the first difference."""

from collections.abc import Collection, Mapping
from contextlib import suppress
from typing import Any, NoReturn

import attrs

from xmlpipeline.errors import Invalid, Refusal, suggestion
from xmlpipeline.journal import Effects, Record, agent_of
from xmlpipeline.models import TOOL_REPLY
from xmlpipeline.models.mcp.arguments import ToolArguments
from xmlpipeline.models.providers.base import Provider
from xmlpipeline.organism import open_organism
from xmlpipeline.payloads import Payload, SchemaError
from xmlpipeline.pump import PermanentError, StreamPump
from xmlpipeline.pump.approvals import must_be_held
from xmlpipeline.pump.registry import ValidatedMessage
from xmlpipeline.pump.transitions import APPROVAL
from xmlpipeline.recording.differences import contrast
from xmlpipeline.recording.format import RecordedStep, ThreadExport
from xmlpipeline.recording.outcomes import Outcomes, Unfit, read_payload, usable_classes
from xmlpipeline.recording.player import Player
from xmlpipeline.recording.reading import states_of
from xmlpipeline.serialization import Codec
from xmlpipeline.settings import AgentSpec, OrganismSpec
from xmlpipeline.settings.agents import root_name
from xmlpipeline.settings.secrets import MASK


@attrs.frozen
class Replayed:
    """A replay that has found no difference."""

    steps: int
    """How many were run."""
    skipped: Mapping[str, str]
    """By agent, why some of its steps were not run. Whoever asked it got the recorded answers."""


class _Unopened:
    """Stands for a resource. It can be handed to a `once`, whose function is not called; any use is noted."""

    def __init__(self, name: str, uses: list[str]) -> None:
        vars(self).update(_name=name, _uses=uses)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        return self

    def _use(self, *_: object, **__: object) -> NoReturn:
        self._uses.append(self._name)
        raise PermanentError(f"the resource {self._name!r} is not open in a replay")

    __call__ = __getitem__ = __setitem__ = __delitem__ = __setattr__ = __contains__ = __iter__ = _use
    __len__ = __str__ = __enter__ = __exit__ = __aenter__ = __aexit__ = __aiter__ = __await__ = _use


async def replay_export(
    export: ThreadExport,
    spec: OrganismSpec,
    run: Collection[str],
    skip: Collection[str],
    resources: Mapping[str, object],
) -> Replayed:
    """Raises `AssertionError` at the first difference, and `Invalid` if there is nothing to compare."""
    names = [agent.name for agent in spec.agents]
    for name in {*run, *skip} - {*names}:
        raise Invalid(f"there is no agent {name!r}{suggestion(name, names)}")
    uses: list[str] = []
    fakes = {name: _Unopened(name, uses) for name in spec.resources} | dict(resources)
    async with open_organism(
        _offline(spec, export), store="memory", background=False, stand_in=_no_provider, fake_resources=fakes
    ) as organism:
        organism.pump.registry.codec = Codec(spec.modules, usable_classes(spec))
        replay = _Replay(organism.pump, export, run, skip, uses)
        found = await replay.first_difference()
    if found is not None:
        raise AssertionError(spec.redact(found))
    if not replay.steps:
        reasons = "".join(f"; {agent}: {why}" for agent, why in replay.skipped.items())
        raise Invalid(f"the recording has no step to run{reasons}")
    return Replayed(replay.steps, replay.skipped)


class _Replay:
    def __init__(
        self,
        pump: StreamPump,
        export: ThreadExport,
        run: Collection[str],
        skip: Collection[str],
        uses: list[str],
    ) -> None:
        self._pump = pump
        self._export = export
        self._run = run
        self._skip = skip
        self._uses = uses
        self._outcomes = Outcomes(pump.registry)
        self.steps = 0
        self.skipped: dict[str, str] = {}

    async def first_difference(self) -> str | None:
        for index, (step, before, after) in enumerate(states_of(self._export)):
            try:
                found = await self._check(step, before, after)
            except Unfit as unfit:
                found = str(unfit)
            if found is not None:
                return f"steps[{index}], of {step.to} (message {step.message_id}): {found}"
        return None

    async def _check(self, step: RecordedStep, before: dict[str, Any], after: dict[str, Any]) -> str | None:
        name = agent_of(step.to)
        if (agent := self._pump.registry.agents.get(name)) is None:
            return "that agent is not in the organism"
        if name in self._skip:
            self.skipped[name] = "you have said so"
            return None
        if agent.builtin or isinstance(agent.payload, ToolArguments):
            self.skipped[name] = "it is built in" if agent.builtin else "it is an MCP tool"
            return None
        try:
            payload = read_payload(agent.payload, step.payload, step.xml)
        except Unfit as unfit:
            return f"its payload does not fit today's type: {unfit}"
        if found := await self._approval_difference(agent, step, payload):
            return found
        if step.end is None and not step.calls:
            return None
        if not step.recorded:
            self.skipped[name] = "its recording was not kept"
        elif not agent.takes_context and name not in self._run:
            self.skipped[name] = "it is a function with no Context, whose effects would happen again"
        else:
            return await self._play(step, payload, before, after)
        return None

    async def _approval_difference(
        self, agent: AgentSpec, step: RecordedStep, payload: Payload
    ) -> str | None:
        """An edit is approved as it is made, and a message that was never delivered was never judged."""
        was_held = step.approval is not None
        if step.approval and step.approval.decision == "edit" and step.status != "replaced":
            return None
        if not was_held and step.end is None and not step.calls:
            return None
        held = agent.approval
        if judged := self._pump.registry.approval_functions.get(agent.name):
            held = was_held
            if MASK not in payload.view:
                with suppress(Exception):  # It may need what a replay does not have.
                    held = await must_be_held(ValidatedMessage(step.to, payload, agent.payload), *judged)
        words = {True: "it is held for approval", False: "it needs no approval"}
        return None if held == was_held else contrast("its approval differs", words[was_held], words[held])

    async def _play(
        self, step: RecordedStep, payload: Payload, before: dict[str, Any], after: dict[str, Any]
    ) -> str | None:
        if step.approval is not None:
            await self._pump.write(Effects([Record(APPROVAL, step.message_id, attrs.asdict(step.approval))]))

        def player_of(step: RecordedStep) -> Player:
            return Player(self._pump.step_environment, self._export, step, payload, before, self._outcomes)

        self._uses.clear()
        found = await (first := player_of(step)).play(after)
        if self._uses:
            self.skipped[agent_of(step.to)] = f"it uses the resource {self._uses[0]!r} outside ctx.once"
            return None
        self.steps += 1
        if changed := _changed_arguments(first):
            # Arguments that are not the same in two runs of today's code, as the time is, are no difference.
            # Nor are those that go by the attempt, since an earlier one may have made the call.
            await (second := player_of(attrs.evolve(step, attempt=1))).play(after)
            for _, _, words in sorted(changed & _changed_arguments(second))[:1]:
                return words
        return found


def _changed_arguments(player: Player) -> set[tuple[int, str, str]]:
    """Of each `once` and sleep with other arguments than recorded: its place, those, and the difference."""
    changed = set()
    for place, (_, call, wanted) in enumerate(player.calls.given.values()):
        has_resource = any(isinstance(each, _Unopened) for each in wanted.operation.subject[1:])
        if call.kind == "sleep" and call.seconds is not None and wanted.arguments != str(call.seconds):
            changed.add(
                (place, wanted.arguments, contrast("a sleep differs", f"sleep({call.seconds})", str(wanted)))
            )
        elif call.order.arguments not in (None, wanted.arguments) and not has_resource:
            advice = 'if they may vary, as a date or a variable does, delete that call\'s "arguments"'
            changed.add((place, wanted.arguments, f"{wanted} is given other arguments; {advice}"))
    return changed


def _offline(spec: OrganismSpec, export: ThreadExport) -> OrganismSpec:
    """The organism with the recording's MCP tools in place of its servers."""
    tools = [_tool(name, export) for name in export.tools if name.partition(".")[0] in spec.mcp]

    def spelt_out(peer: str) -> list[str]:
        server, _, tool = peer.partition(".")
        every = server in spec.mcp and tool in ("", "*")
        return [each.name for each in tools if each.name.startswith(f"{server}.")] if every else [peer]

    agents = [
        attrs.evolve(agent, replay="strict", peers=tuple(name for p in agent.peers for name in spelt_out(p)))
        for agent in spec.agents
    ]
    return attrs.evolve(spec, mcp={}, agents=(*agents, *tools))


def _tool(name: str, export: ThreadExport) -> AgentSpec:
    tool = export.tools[name]
    try:
        arguments = ToolArguments(root_name(name.partition(".")[2]), tool.schema, f"{name}/payload")
    except (Refusal, SchemaError, TypeError, ValueError, RecursionError, OverflowError) as error:
        raise Invalid(f"the recording's schema of the tool {name!r} cannot be used: {error}") from None
    return AgentSpec(name=name, description=tool.description, payload=arguments, reply=TOOL_REPLY)


def _no_provider(alias: str) -> Provider:
    async def refuse(*_: object) -> None:
        raise PermanentError(f"the model {alias!r} is not called in a replay")

    return refuse
