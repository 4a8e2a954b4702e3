"""Teams."""

from xmlpipeline.server import agentserver
from xmlpipeline.server.routing import Api

api = Api("Teams", prefixes=("/api/ensemble",), error=agentserver.api.error)
