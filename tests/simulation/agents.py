"""The simulated organism: a few agents with random settings, and what a reload changes in them."""

from functools import cache, partial
from pathlib import Path

import attrs

from tests.simulation.handler import handle
from tests.simulation.interpreter import Job
from xmlpipeline.config import Limits, Retry, config_from_mapping
from xmlpipeline.pump import Registry

CHANGES = ("concurrency", "retry", "approval", "removed", "schema")


@attrs.frozen
class Other:
    """A schema that no `Job` fits."""

    required: int


@attrs.frozen
class Agent:
    name: str
    stateless: bool
    concurrency: int
    attempts: int
    backoff: float
    timeout: float
    approval: bool
    replay: str
    removed: bool = False
    other_schema: bool = False


def random_agents(random):
    names = "abcd"[: random.randint(2, 4)]
    return {
        name: Agent(
            name,
            stateless=random.random() < 0.2,
            concurrency=random.choice([1, 1, 2, 64]),
            attempts=random.choice([1, 2, 3]),
            backoff=random.choice([0, 0.125, 0.5]),
            timeout=random.choice([1, 300]),
            approval=random.random() < 0.15,
            replay=random.choice(["warn", "strict"]),
        )
        for name in names
    }


def random_limits(random):
    return Limits(
        max_messages=random.choice([4, 8, 1000, 1000]),
        mailbox=random.choice([2, *[1000] * 4]),
        max_start_depth=random.choice([1, 8]),
    )


def changed(random, agents):
    """The agents with one of them changed, and the kind of change. An absent one tends to come back."""
    absent = [agent for agent in agents.values() if agent.removed or agent.other_schema]
    agent = random.choice(absent or list(agents.values()))
    match kind := "restored" if absent else random.choice(CHANGES):
        case "restored":
            agent = attrs.evolve(agent, removed=False, other_schema=False)
        case "concurrency":
            agent = attrs.evolve(agent, concurrency=random.choice([1, 2, 3]))
        case "retry":
            agent = attrs.evolve(agent, attempts=random.choice([1, 2, 3]))
        case "approval":
            agent = attrs.evolve(agent, approval=not agent.approval)
        case "removed":
            agent = attrs.evolve(agent, removed=True)
        case "schema":
            agent = attrs.evolve(agent, other_schema=True)
    return agents | {agent.name: agent}, kind, agent


def registry(world, process, agents):
    template = _template()
    job, other = template.agents
    specs = [
        attrs.evolve(
            other if agent.other_schema else job,
            name=agent.name,
            handler=partial(handle, world, process, agent),
            stateless=agent.stateless,
            concurrency=agent.concurrency,
            retry=Retry(agent.attempts, agent.backoff),
            timeout=agent.timeout,
            approval=agent.approval,
            replay=agent.replay,
        )
        for agent in agents.values()
        if not agent.removed
    ]
    return Registry(attrs.evolve(template, limits=world.limits), specs)


@cache
def _template():
    """Loading a configuration costs more than a whole run, so all runs vary this one."""

    async def unused(payload, ctx):
        raise NotImplementedError

    agents = [
        {"name": name, "handler": unused, "payload_class": kind, "reply_class": Job, "peers": ["*"]}
        for name, kind in [("job", Job), ("other", Other)]
    ]
    return config_from_mapping({"organism": {"name": "simulation"}, "agents": agents}, Path(__file__).parent)
