"""Puts a test's functions in place of agents' own."""

import inspect
from collections.abc import Callable, Mapping
from functools import wraps
from typing import Any

import attrs

from xmlpipeline.errors import suggestion
from xmlpipeline.settings.agents import root_name
from xmlpipeline.settings.functions import function_agent
from xmlpipeline.settings.organism import OrganismSpec
from xmlpipeline.settings.specs import AgentSpec


def with_fake_handlers(spec: OrganismSpec, fakes: Mapping[str, Callable[..., Any]]) -> OrganismSpec:
    """The agents keep their types and settings. It has no path, since a reload would bring the real ones."""
    names = [agent.name for agent in spec.agents]
    for name, fake in fakes.items():
        if name not in names:
            raise ValueError(f"there is no agent {name!r}{suggestion(name, names)}")
        if not callable(fake):
            raise TypeError(f"the handler for {name!r} must be a function, not {type(fake).__name__}")
    agents = [
        attrs.evolve(agent, handler=_handler(agent, fakes[agent.name]), driven_by=None)
        if agent.name in fakes
        else agent
        for agent in spec.agents
    ]
    return attrs.evolve(spec, agents=tuple(agents), path=None) if fakes else spec


def _handler(agent: AgentSpec, fake: Callable[..., Any]) -> Callable[[Any, Any], Any]:
    """A `function`'s fake takes that function's parameters, or like any other, (payload, ctx)."""
    if agent.function is not None and can_take(fake, **dict.fromkeys(_keywords(agent.function))):
        declared = agent.reply if any(key.startswith("reply") for key in agent.shown) else None
        alike = wraps(agent.function)(lambda *args, **kwargs: fake(*args, **kwargs))
        return function_agent(alike, agent.name, root_name(agent.name), declared).handler
    if not can_take(fake, None, None):
        also = f" or ({', '.join(_keywords(agent.function))})" if agent.function else ""
        raise TypeError(f"the handler for {agent.name!r} must take (payload, ctx){also}")
    return fake


def _keywords(function: Callable[..., Any]) -> list[str]:
    parameters = inspect.signature(function).parameters.values()
    return [each.name for each in parameters if each.kind in (each.POSITIONAL_OR_KEYWORD, each.KEYWORD_ONLY)]


def can_take(function: Callable[..., Any], /, *args: object, **kwargs: object) -> bool:
    """True also where its signature is not known."""
    try:
        inspect.signature(function).bind(*args, **kwargs)
    except ValueError:
        return True
    except TypeError:
        return False
    return True
