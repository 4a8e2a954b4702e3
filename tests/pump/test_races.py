"""Faults that the simulation found, each made to happen."""

import attrs
import pytest
import trio

from tests.support.kernel import (
    Note,
    agent,
    echo,
    ended,
    events,
    history,
    running,
    said,
    start,
    until,
    with_status,
)
from xmlpipeline import AgentError, PermanentError
from xmlpipeline.journal import Effects, JournalError, reads
from xmlpipeline.pump import Registry

pytestmark = pytest.mark.usefixtures("autojump_clock")

TWICE = {"retry": {"attempts": 2, "backoff": 1}, "replay": "strict"}
ONCE = {"retry": {"attempts": 1}, "replay": "strict"}


async def reload(organism, name, **changes):
    """Change one agent, or with no changes remove it."""
    registry = organism.pump.registry
    specs = [spec for spec in registry.spec.agents if spec.name != name]
    specs += [attrs.evolve(registry.agents[name], **changes)] if changes else []
    await organism.pump.swap(Registry(registry.spec, specs), Effects())


async def in_tasks(*bodies):
    async with trio.open_nursery() as tasks:
        for body in bodies:
            tasks.start_soon(body, name="task")
