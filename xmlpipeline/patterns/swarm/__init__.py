"""Swarm votes: several executors answer one question, and their votes are counted.

A run's state is the fold of its journalled events (`state`). `service` adds to them for clients, and
`coordinator` adds what `schedule` says should happen next. `tally` counts. `executors` sends each step's
`work` to an agent, or to one of the built-in `voters`.
"""

from functools import partial

from xmlpipeline.patterns.base import HIGH_CONCURRENCY, LONG_TIMEOUT, Pattern
from xmlpipeline.patterns.outbound import Outbound
from xmlpipeline.patterns.swarm import executors, knowledge, voters
from xmlpipeline.patterns.swarm.api.routes import api
from xmlpipeline.patterns.swarm.ballots import Attempt
from xmlpipeline.patterns.swarm.config import SWARM
from xmlpipeline.patterns.swarm.coordinator import COORDINATOR, Drive, coordinate
from xmlpipeline.patterns.swarm.work import Work
from xmlpipeline.payloads import class_type
from xmlpipeline.settings import AgentSpec, OrganismSpec


def agents(spec: OrganismSpec) -> list[AgentSpec]:
    voter = partial(
        AgentSpec, payload=class_type(Work), reply=class_type(Attempt), stateless=True, timeout=LONG_TIMEOUT
    )
    outbound = Outbound()
    services = [
        voter(
            name=executors.SERVICE_PREFIX + name,
            description=f"Gets a swarm vote from the service {name}",
            handler=partial(voters.ask_service, outbound, service),
            concurrency=service.concurrency,
        )
        for name, service in SWARM.of(spec).executors.items()
    ]
    model = voter(
        name=executors.MODEL_VOTER,
        description="Gets a swarm vote from a model",
        handler=voters.ask_model,
        concurrency=HIGH_CONCURRENCY,
    )
    coordinator = AgentSpec(
        name=COORDINATOR,
        description="Runs the steps of a swarm vote, and counts the votes",
        payload=class_type(Drive),
        handler=coordinate,
        concurrency=HIGH_CONCURRENCY,
    )
    return [coordinator, model, *services]


PATTERN = Pattern(section=SWARM, agents=agents, erasing=knowledge.erasing, api=api)
