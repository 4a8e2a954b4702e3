"""Masked output: every reply, frame and logged fault is made here."""

import json
import traceback
from collections.abc import Callable, Mapping
from typing import Any

import orjson

from xmlpipeline.settings.secrets import Redactor
from xmlpipeline.web.errors import HttpError, as_http_error, log


class Output:
    """Serializes what goes to clients, and masks the secrets of whichever config is running."""

    def __init__(self, redactor: Callable[[], Redactor]) -> None:
        self._redactor = redactor

    def json(self, value: Any) -> bytes:
        """Serialize JSON values, among which an `orjson.Fragment` is JSON text already."""
        data = _serialize(value)
        redact = self._redactor()
        return redact.in_json(data.decode()).encode() if redact.secrets else data

    def text(self, text: str) -> bytes:
        return self._redactor()(text).encode(errors="replace")

    def failure(self, error: BaseException, doing: str) -> HttpError:
        """What to tell a client of an error. A fault of ours is logged, and the client gets no detail."""
        if failure := as_http_error(error):
            return failure
        trace = "".join(traceback.format_exception(error))
        log.error("%s", self._redactor()(f"Failed while {doing}\n{trace}"))
        return HttpError(500, "INTERNAL", "the server failed; its log says why")


def preserialize(value: Any) -> orjson.Fragment:
    """Serialize once what many clients will be sent. It is still masked for each of them."""
    return orjson.Fragment(_serialize(value))


def _serialize(value: Any) -> bytes:
    try:
        return orjson.dumps(value)
    except orjson.JSONEncodeError:
        return orjson.dumps(_with_fallbacks(value))


def _with_fallbacks(value: Any) -> Any:
    """Serialize by hand what orjson refuses: huge integers, lone surrogates, subclasses of float."""
    if isinstance(value, Mapping):
        members = (
            json.dumps(str(key)).encode() + b":" + orjson.dumps(_with_fallbacks(item))
            for key, item in value.items()
        )
        return orjson.Fragment(b"{" + b",".join(members) + b"}")
    if isinstance(value, list | tuple):
        return [_with_fallbacks(item) for item in value]
    if isinstance(value, str | int | float):
        return orjson.Fragment(json.dumps(value))
    return value
