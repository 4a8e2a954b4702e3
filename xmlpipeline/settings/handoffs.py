"""Which agents may hand a conversation to each other."""

from collections.abc import Sequence
from typing import Any

from xmlpipeline.payloads import PayloadType
from xmlpipeline.settings.load_context import Section
from xmlpipeline.settings.specs import AgentSpec


def check_handoffs(name: str, section: Section, agents: Sequence[AgentSpec]) -> None:
    """Report each entry of this agent's `handoffs` that could not take over from it."""
    by_name = {agent.name: agent for agent in agents}
    if (giver := by_name.get(name)) is None:
        return
    if giver.stateless:
        section.report("a stateless agent keeps no conversation, so it has none to hand off", "handoffs")
    for index, target in enumerate(giver.handoffs):
        if target in by_name and (problem := _obstacle(giver, by_name[target])):
            section.report(f"handoffs: {problem}", "handoffs", index)


def linked(agents: Sequence[AgentSpec]) -> dict[str, frozenset[str]]:
    """By agent, the others that handoffs join to it, in either direction and however many in a row."""
    groups: dict[str, frozenset[str]] = {}
    for agent in agents:
        for target in agent.handoffs:
            joined = frozenset({agent.name, target, *groups.get(agent.name, ()), *groups.get(target, ())})
            groups |= dict.fromkeys(joined, joined)
    return {name: group - {name} for name, group in groups.items()}


def _obstacle(giver: AgentSpec, taker: AgentSpec) -> str | None:
    if taker is giver:
        return "an agent cannot hand off to itself"
    if taker.driven_by is None:
        return f"{taker.name!r} has no 'model' to go on with a conversation; to call it, name it in 'peers'"
    if taker.stateless:
        return f"{taker.name!r} is stateless, so it cannot keep a conversation"
    if _fields(taker.payload) != _fields(giver.payload):
        return (
            f"{taker.name!r} is to get the messages of {giver.name!r}, so the two must take the same payload"
        )
    return None


def _fields(kind: PayloadType) -> tuple[type | None, dict[str, Any]]:
    """All but the name, which for inline fields is made from the agent's."""
    return kind.cls, {key: value for key, value in kind.json_schema().items() if key != "title"}
