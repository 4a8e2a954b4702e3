"""HTTP errors, and the status of each kind of `Refusal`."""

import logging
import math
from collections.abc import Mapping

import attrs
import orjson

from xmlpipeline import errors
from xmlpipeline.errors import Problem, Refusal
from xmlpipeline.exception_groups import unwrap_group

log = logging.getLogger("xmlpipeline.server")

STATUSES: Mapping[type[Refusal], int] = {
    errors.Malformed: 400,
    errors.NotFound: 404,
    errors.Conflict: 409,
    errors.TooLarge: 413,
    errors.Invalid: 422,
    errors.Full: 429,
    errors.Unavailable: 503,
}


@attrs.define
class HttpError(Exception):
    """An error reply, before an API gives it its own shape.

    A route raises one where a `Refusal` does not say enough.
    """

    status: int
    code: str
    message: str
    details: tuple[Problem, ...] = ()
    retry_after: float | None = attrs.field(default=None, kw_only=True)

    @property
    def headers(self) -> dict[str, str]:
        headers = {"www-authenticate": "Bearer"} if self.status == 401 else {}
        if self.retry_after is not None:
            headers["retry-after"] = str(math.ceil(self.retry_after))
        return headers


@attrs.frozen
class Error:
    error: str
    message: str
    details: tuple[Problem, ...]


def coded_error(failure: HttpError) -> Error:
    """The error body of /api/v1."""
    return Error(failure.code, failure.message, failure.details)


@attrs.frozen
class PlainError:
    error: str


def plain_error(failure: HttpError) -> PlainError:
    """The error body of an API whose errors have a message and no code."""
    return PlainError(failure.message)


def unrouted_error(code: str, message: str) -> bytes:
    """The body of a refusal made before the path is known. It has the fields that every API's errors need."""
    return orjson.dumps({"error": code, "message": message, "details": [], "ok": False})


def unauthorized(message: str) -> HttpError:
    return HttpError(401, "UNAUTHORIZED", message)


def forbidden(message: str) -> HttpError:
    return HttpError(403, "FORBIDDEN", message)


def as_http_error(error: BaseException) -> HttpError | None:
    """The reply to an error, or None if it is no refusal and so a fault of ours."""
    error = unwrap_group(error)
    if isinstance(error, HttpError):
        return error
    if not isinstance(error, Refusal):
        return None
    status = next((status for kind, status in STATUSES.items() if isinstance(error, kind)), 400)
    retry_after = 1 if status in (429, 503) else None
    return HttpError(status, error.code, error.message, error.details, retry_after=retry_after)
