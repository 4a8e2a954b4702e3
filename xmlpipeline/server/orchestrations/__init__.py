"""Orchestrations."""

from xmlpipeline.server import agentserver
from xmlpipeline.server.routing import Api

api = Api("Orchestrations", prefixes=("/api/orchestrations",), error=agentserver.api.error)
