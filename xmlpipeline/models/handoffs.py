"""Handoffs: one agent passes a conversation to another, with the duty to answer.

An agent that hands off notes that in its state and forwards its message, in one commit. The latest note says
who holds the conversation. The others forward their mail to that agent, so one at a time adds to it.
"""

import json
from functools import partial

import attrs

from xmlpipeline.journal import Effects, Event, agent_of
from xmlpipeline.models.chat import Turn
from xmlpipeline.models.job import Tool, ToolError
from xmlpipeline.models.stored import deserialize
from xmlpipeline.models.toolbox import model_view
from xmlpipeline.payloads import Payload, inline_type
from xmlpipeline.pump import Context, Registry, System
from xmlpipeline.pump.state import Delivery
from xmlpipeline.settings import AgentSpec

TOOL_PREFIX = "transfer_to_"

_STATE_KEY = "handed_off"
_NO_ARGUMENTS = inline_type("Transfer", {}, "handoff")


@attrs.frozen
class Handoff:
    """An actor's latest handoff, as its state keeps it."""

    first: str
    """The actor with which the conversation began, and after which it is named."""
    to: str
    number: int
    """Counts the conversation's handoffs."""
    in_a_row: int
    """Counts those since the conversation's latest message."""
    message_id: str
    """The step that made it."""


@attrs.frozen(kw_only=True)
class Position:
    """Where a message for a model's agent stands among its thread's handoffs."""

    thread_id: str
    first: str
    holder: str
    """The actor that is to answer it."""
    number: int = 0
    in_a_row: int = 0
    handed_by: str | None = None
    """The agent that has handed off while answering this very message."""
    consulted: bool = False
    """It is an ask on behalf of an agent that is linked to this one, and so no part of their conversation."""

    @property
    def conversation(self) -> str:
        return f"{self.thread_id} {self.first}"

    def task(self, view: str) -> Turn:
        """What the model is to answer."""
        text, files = model_view(view)
        if self.handed_by is None:
            return Turn("user", text, files=files)
        # A turn of the user's, since some providers refuse to go on from another model's tool call.
        handed = f"{self.handed_by} has handed this conversation over to you, {agent_of(self.holder)}."
        return Turn("user", f"({handed} Go on from there with this message.)\n\n{text}")


def position(spec: AgentSpec, delivery: Delivery) -> Position:
    message, me = delivery.message, delivery.message.recipient
    at = partial(Position, thread_id=message.thread_id, holder=me)
    if not spec.linked:
        return at(first=me)
    key = me.removeprefix(spec.name)
    actors = [me, *(name + key for name in spec.linked)]
    states = {actor: json.loads(delivery.thread.states.get(actor, "{}")) for actor in actors}
    made = {actor: deserialize(Handoff, s[_STATE_KEY]) for actor, s in states.items() if _STATE_KEY in s}
    if _is_consulted(spec, delivery):
        shared = any(each.first == me for each in made.values())
        return at(first=f"{me}\nconsulted" if shared else me, consulted=True)
    sent = made.get(message.sender)
    known = sent or made.get(me) or next((each for each in made.values() if each.to == me), None)
    if known is None:
        return at(first=me)
    latest = max((each for each in made.values() if each.first == known.first), key=lambda each: each.number)
    holder = latest.to if latest.to in actors else me  # A reload may have taken it away.
    found = at(first=known.first, holder=holder, number=latest.number)
    if sent is not None and sent.message_id == message.parent_id:
        return attrs.evolve(found, in_a_row=sent.in_a_row, handed_by=agent_of(message.sender))
    return found


def _is_consulted(spec: AgentSpec, delivery: Delivery) -> bool:
    asker = delivery.asker
    while asker is not None and asker.agent not in spec.linked:
        asker = asker.asker
    return asker is not None


class Transfers:
    """One step's handoff tools, and the choice that its model makes among them."""

    def __init__(self, ctx: Context, at: Position) -> None:
        self.chosen: str | None = None
        """The address of the actor that takes over."""
        self._ctx = ctx
        self._system = System(ctx)
        self._at = at
        self._limit = self._system.registry.limits.max_handoffs

    def tools(self, names: tuple[str, ...]) -> list[Tool]:
        registry, offered = self._system.registry, () if self._at.consulted else dict.fromkeys(names)
        return [self._tool(registry, name) for name in offered if name in registry.agents]

    def commit(self) -> Turn:
        """Note the handoff, when the step commits. Returns the turn that ends this agent's part."""
        ctx, at, agent = self._ctx, self._at, self._system.spec.name
        assert self.chosen is not None
        handoff = Handoff(at.first, self.chosen, at.number + 1, at.in_a_row + 1, ctx.message_id)
        ctx.state[_STATE_KEY] = attrs.asdict(handoff)
        to, inject_id = agent_of(self.chosen), self._system.message.inject_id
        fields = {"agent": agent, "to": to, "message_id": ctx.message_id, "inject_id": inject_id}
        self._system.on_commit(Effects(events=[Event("handoff", ctx.thread_id, (agent, to), fields)]))
        return Turn("assistant", f"({to} takes over from {agent}.)")

    def _tool(self, registry: Registry, name: str) -> Tool:
        purpose = f"Hand the conversation over to {name}, who sees all of it and answers from now on."
        return Tool(
            name,
            name=TOOL_PREFIX + name,
            description=f"{purpose} {registry.agents[name].description}".strip(),
            payload=_NO_ARGUMENTS,
            call=partial(self._choose, name),
            final=self._at.in_a_row < self._limit,
        )

    async def _choose(self, name: str, _arguments: Payload) -> str:
        if self._at.in_a_row >= self._limit:
            raise ToolError(
                f"this message has reached limits.max_handoffs ({self._limit}); answer it yourself"
            )
        if self.chosen is not None:
            raise ToolError(f"the conversation has already been handed over to {agent_of(self.chosen)}")
        self.chosen = name + self._ctx.name.removeprefix(self._system.spec.name)
        return f"{name} takes over once this turn has ended."
