"""Orchestrations: a coordinator puts a message to several agents, and gives one answer.

`service` keeps the `definitions`, and copies them into the plan of each run that it starts. The `coordinator`
follows one of the `strategies`, each `delegation` asks one agent, and `hooks` fire around both. All of them
publish events through the run's `context`. A run is read back from those and from its `records`.
"""

from xmlpipeline.patterns.base import HIGH_CONCURRENCY, LONG_TIMEOUT, Pattern
from xmlpipeline.patterns.orchestrations.api.routes import api
from xmlpipeline.patterns.orchestrations.config import ORCHESTRATIONS
from xmlpipeline.patterns.orchestrations.coordinator import coordinate
from xmlpipeline.patterns.orchestrations.erasure import erasing
from xmlpipeline.patterns.orchestrations.records import COORDINATOR, UserMessage
from xmlpipeline.patterns.outbound import Outbound
from xmlpipeline.payloads import class_type
from xmlpipeline.settings import AgentSpec, OrganismSpec


def agents(spec: OrganismSpec) -> list[AgentSpec]:
    return [
        AgentSpec(
            name=COORDINATOR,
            description="Puts a message to the entities of an orchestration, and gives one answer",
            payload=class_type(UserMessage),
            handler=coordinate,
            concurrency=HIGH_CONCURRENCY,
            timeout=LONG_TIMEOUT,
        )
    ]


PATTERN = Pattern(
    section=ORCHESTRATIONS, agents=agents, services=lambda _spec: [Outbound()], erasing=erasing, api=api
)
