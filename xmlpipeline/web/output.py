"""The one way out: every reply, frame and logged fault is made here, with secrets masked."""

import json
import re
import traceback
from collections.abc import Callable, Mapping
from typing import Any

import orjson

from xmlpipeline.settings.secrets import Redactor
from xmlpipeline.web.failures import Failure, as_failure, log

_JSON_STRING = re.compile(r'"(?:[^"\\]++|\\.)*+"')


class Output:
    def __init__(self, redactor: Callable[[], Redactor]) -> None:
        """`redactor` is asked each time, because a reload can bring new secrets."""
        self._redactor = redactor

    def json(self, value: Any) -> bytes:
        """Serialise JSON values, among which an `orjson.Fragment` is JSON text already."""
        data = _serialise(value)
        redact = self._redactor()
        if not redact.secrets:
            return data
        text = data.decode()
        # An escape can hide a secret from a search of the whole text.
        if "\\" not in text and redact(text) == text:
            return data
        return _JSON_STRING.sub(lambda found: _masked(found[0], redact), text).encode()

    def text(self, text: str) -> bytes:
        return self._redactor()(text).encode(errors="replace")

    def failure(self, error: BaseException, doing: str) -> Failure:
        """What to tell a client of an error. A fault of ours is logged, and the client gets no detail."""
        if failure := as_failure(error):
            return failure
        trace = "".join(traceback.format_exception(error))
        log.error("%s", self._redactor()(f"Failed while {doing}\n{trace}"))
        return Failure(500, "INTERNAL", "the server failed; its log says why")


def prepared(value: Any) -> orjson.Fragment:
    """Serialise once what many clients will be sent. It is still masked for each of them."""
    return orjson.Fragment(_serialise(value))


def _serialise(value: Any) -> bytes:
    try:
        return orjson.dumps(value)
    except orjson.JSONEncodeError:
        return orjson.dumps(_spelt_out(value))


def _masked(literal: str, redact: Redactor) -> str:
    """Masking one string at a time cannot break an escape, a number or the structure."""
    text = json.loads(literal) if "\\" in literal else literal[1:-1]
    masked = redact(text)
    return literal if masked == text else json.dumps(masked)


def _spelt_out(value: Any) -> Any:
    """Spell what orjson refuses and JSON allows: huge integers, lone surrogates, subclasses of float."""
    if isinstance(value, Mapping):
        members = (
            json.dumps(str(key)).encode() + b":" + orjson.dumps(_spelt_out(item))
            for key, item in value.items()
        )
        return orjson.Fragment(b"{" + b",".join(members) + b"}")
    if isinstance(value, list | tuple):
        return [_spelt_out(item) for item in value]
    if isinstance(value, str | int | float):
        return orjson.Fragment(json.dumps(value))
    return value
