"""The API object, and the shape of its errors."""

from typing import Annotated

import attrs

from xmlpipeline.errors import Malformed, Problem
from xmlpipeline.patterns.runs.service import RunCompleted, RunNotFound
from xmlpipeline.web.codec import OMIT_NONE, Codec
from xmlpipeline.web.errors import HttpError
from xmlpipeline.web.routing import Api

_STATUSES = {RunNotFound.code: "NOT_FOUND", RunCompleted.code: "REJECTED"}


@attrs.frozen
class RunError:
    error: str
    message: str
    details: tuple[Problem, ...]
    status: Annotated[str | None, OMIT_NONE]
    retry_after_ms: Annotated[int | None, OMIT_NONE]


def run_error(failure: HttpError) -> RunError:
    code = "BAD_REQUEST" if failure.code == Malformed.code else failure.code
    wait = round(failure.retry_after * 1000) if failure.status == 429 and failure.retry_after else None
    return RunError(code, failure.message, failure.details, _STATUSES.get(code), wait)


api = Api(
    "Task runs",
    prefixes=("/api/runs", "/api/capabilities", "/api/reviews", "/api/tools"),
    error=run_error,
    codec=Codec(camel_case=True),
)
