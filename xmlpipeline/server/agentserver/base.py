"""The API object, and the shape of its errors."""

import attrs

from xmlpipeline.errors import Problem
from xmlpipeline.web.errors import HttpError
from xmlpipeline.web.routing import Api

V1 = "/api/v1"


@attrs.frozen
class Error:
    error: str
    message: str
    details: tuple[Problem, ...]


def _error(failure: HttpError) -> Error:
    return Error(failure.code, failure.message, failure.details)


api = Api("Agentserver", prefixes=[V1, "/ws"], error=_error, zeros=True)
