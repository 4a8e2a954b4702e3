"""The APIs that every server has. To add one, write its routes module and list its `Api` here."""

from collections.abc import Sequence

from xmlpipeline.server import agentserver, console, metrics, orchestrations, runs, swarm, teams
from xmlpipeline.server.routing import Api

APIS: Sequence[Api] = (
    agentserver.api,
    runs.api,
    swarm.api,
    orchestrations.api,
    teams.api,
    metrics.api,
    console.api,
)
