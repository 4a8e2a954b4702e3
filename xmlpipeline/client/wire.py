"""JSON that loses no digit, the client's one error, and the delay between its attempts."""

import base64
import json
import random
import sys
from collections.abc import Iterable, Mapping
from contextlib import suppress
from datetime import time, timedelta
from decimal import Decimal
from ipaddress import IPv4Address, IPv4Network, IPv6Address, IPv6Network
from pathlib import PurePath
from typing import Any

import orjson

from xmlpipeline.backoff import backoff_delay
from xmlpipeline.errors import Problem
from xmlpipeline.introspection import field_values, given_values, is_model, is_root_model

UNREACHABLE = "UNREACHABLE"
BAD_REPLY = "BAD_REPLY"

RETRYABLE = frozenset({429, 502, 503, 504})
"""The statuses after which the same request may succeed."""


class ClientError(Exception):
    """The failure of a call.

    `code` is the API's, such as `NOT_FOUND`; or `UNREACHABLE`, or `BAD_REPLY` if what answered is not the
    API. `status` is the HTTP status, where there was one. `details` names the fields at fault.
    """

    def __init__(
        self, code: str, message: str, status: int | None = None, details: Iterable[Problem] = ()
    ) -> None:
        self.code = code
        self.message = message
        self.status = status
        self.details = tuple(details)
        super().__init__(code, message, status, self.details)

    def __str__(self) -> str:
        unsaid = (f"  {problem}" for problem in self.details if str(problem) not in self.message)
        return "\n".join([self.message, *unsaid])


def http_error(status: int, body: bytes) -> ClientError:
    try:
        said = loads(body)
        details = [Problem(each["path"], each["problem"]) for each in said.get("details", ())]
        return ClientError(str(said["error"]), str(said["message"]), status, details)
    except (ClientError, AttributeError, KeyError, TypeError):
        return ClientError(BAD_REPLY, f"the answer was HTTP {status}, and not from an organism", status)


def loads(text: str | bytes) -> Any:
    """A number with more digits than a float holds becomes a `Decimal`."""
    try:
        return json.loads(text, parse_float=_number)
    except (ValueError, ArithmeticError, RecursionError):
        raise ClientError(BAD_REPLY, "the answer is not JSON; is that the address of an organism?") from None


def member(raw: Any, key: str) -> Any:
    """The value under a key that the answer must have."""
    if not isinstance(raw, dict) or key not in raw:
        raise ClientError(BAD_REPLY, f"the answer has no {key!r}; is that the address of an organism?")
    return raw[key]


def _number(text: str) -> float | Decimal:
    number, exact = float(text), Decimal(text)
    return number if Decimal(repr(number)) == exact else exact


def as_xml(payload: object) -> str | None:
    """The text of an lxml element or of a document; None for any other payload."""
    if "lxml.etree" not in sys.modules:  # Then it is neither, and the client need not load the runtime.
        return None
    from lxml import etree

    from xmlpipeline.payloads.document import Document
    from xmlpipeline.payloads.parsing import document_text

    if isinstance(payload, etree._Element):
        return document_text(payload)
    return payload.xml if isinstance(payload, Document) else None


def dumps(value: object) -> str:
    try:
        return orjson.dumps(_exact(value), _by_pydantic, orjson.OPT_NON_STR_KEYS).decode()
    except (TypeError, RecursionError) as error:
        raise ClientError("MALFORMED", f"this cannot be sent as JSON: {error}") from None


def _exact(value: object) -> object:
    if isinstance(value, timedelta):
        length = abs(value)
        return f"{'-' * (value.days < 0)}P{length.days}DT{length.seconds}.{length.microseconds:06}S"
    if isinstance(value, time | PurePath | IPv4Address | IPv6Address | IPv4Network | IPv6Network):
        return str(value)
    if isinstance(value, Mapping):
        return {key: _exact(item) for key, item in value.items()}
    if isinstance(value, list | tuple | set | frozenset):
        return [_exact(item) for item in value]
    if isinstance(value, float | Decimal) and not Decimal(value).is_finite():
        raise TypeError(f"{value} is not a JSON number")  # orjson would send null.
    if isinstance(value, Decimal) or (type(value) is int and value.bit_length() > 63):
        return orjson.Fragment(str(value))
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, bytes):
        return base64.b64encode(value).decode()
    return _unpacked(value)


def _unpacked(value: Any) -> object:
    """An instance of a payload class as its fields. pydantic's secrets are sent, and not their masks."""
    if hasattr(value, "get_secret_value"):
        return _exact(value.get_secret_value())
    if is_model(type(value)):
        return _exact(value.root if is_root_model(type(value)) else given_values(value))
    fields = field_values(value)
    return value if fields is None else _exact(fields)


def _by_pydantic(value: object) -> object:
    """The JSON value of what a model may hold besides, such as a URL or a `timedelta`."""
    if (core := sys.modules.get("pydantic_core")) is not None:
        with suppress(ValueError):
            return core.to_jsonable_python(value)
    raise TypeError


def retry_delay(failures: int) -> float:
    """The backoff, with jitter so that clients do not all come back at once."""
    return backoff_delay(failures, 0.05, 2.0) * random.uniform(0.5, 1)
