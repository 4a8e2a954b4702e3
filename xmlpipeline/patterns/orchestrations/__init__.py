"""Orchestrations: a coordinator puts a message to several agents, and gives one answer.

`service` keeps the `definitions`, and copies them into the plan of each run that it starts. The `coordinator`
follows one of the `strategies`, each `delegation` asks one agent, and `hooks` fire around both. All of them
add to the run's `events`, from which, and from its `records`, a run is read back.
"""

from xmlpipeline.patterns.base import Pattern
from xmlpipeline.patterns.orchestrations.api.routes import api
from xmlpipeline.patterns.orchestrations.config import ORCHESTRATIONS
from xmlpipeline.patterns.orchestrations.coordinator import coordinate
from xmlpipeline.patterns.orchestrations.records import COORDINATOR, UserMessage
from xmlpipeline.patterns.outbound import Outbound
from xmlpipeline.payloads import class_type
from xmlpipeline.settings import AgentSpec, OrganismSpec

_CONCURRENCY = 1024
_STEP_TIMEOUT = 86400.0
"""Models and webhooks have deadlines of their own, which the step's timeout must not cut short."""


def agents(spec: OrganismSpec) -> list[AgentSpec]:
    return [
        AgentSpec(
            name=COORDINATOR,
            description="Puts a message to the entities of an orchestration, and gives one answer",
            payload=class_type(UserMessage),
            handler=coordinate,
            concurrency=_CONCURRENCY,
            timeout=_STEP_TIMEOUT,
        )
    ]


PATTERN = Pattern(section=ORCHESTRATIONS, agents=agents, services=lambda _spec: [Outbound()], api=api)
