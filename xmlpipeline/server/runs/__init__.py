"""Task runs."""

from xmlpipeline.server import agentserver
from xmlpipeline.server.routing import Api

api = Api("Task runs", prefixes=("/api/runs",), error=agentserver.api.error)
