"""The API object."""

from xmlpipeline.web.errors import coded_error
from xmlpipeline.web.routing import Api

V1 = "/api/v1"

api = Api("Agentserver", prefixes=[V1, "/ws"], error=coded_error, zeros=True)
