"""Swarm votes."""

from xmlpipeline.server import agentserver
from xmlpipeline.server.routing import Api

api = Api("Swarm votes", prefixes=("/api/run",), error=agentserver.api.error)
