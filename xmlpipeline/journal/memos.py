"""Memos: what an unfinished step has done so far, and the JSON in which the journal keeps each."""

import json
from typing import Any, Literal

import attrs

Reason = Literal["failed", "refused", "denied", "timeout"]


@attrs.frozen
class StoredPayload:
    ref: str
    """Names its type, as `PayloadType.ref` does."""
    xml: str
    view: str


@attrs.frozen
class Open:
    """An ask or a `wait_for` that has had no answer yet."""

    until: float | None = None
    """When its timeout runs out, in seconds since the epoch."""
    awaits: str | None = None
    """The signal's name, for a `wait_for`."""


@attrs.frozen
class Timer:
    until: float | None


@attrs.frozen
class Reply:
    payload: StoredPayload | None


@attrs.frozen
class Value:
    """A signal's value, or the result of a `once`. As JSON text, so that each reader gets its own copy."""

    text: str


@attrs.frozen
class Instance:
    """The result of a `once`, where that is an instance of a payload class."""

    payload: StoredPayload


@attrs.frozen
class Failure:
    """An ask or a `wait_for` whose answer will not come."""

    error: str
    reason: Reason
    agent: str | None = None
    dealt_with: bool = False
    """The step has gone on to something else, so a retry must find the failure as it is."""


@attrs.frozen
class Published:
    """Records and events that the step has committed."""


Memo = Open | Timer | Reply | Value | Instance | Failure | Published


def encode(memo: Memo) -> str:
    match memo:
        case Value(text):
            return f'{{"value":{text}}}'
        case Open(until, awaits):
            return json.dumps({"open": True, **({"awaits": awaits} if awaits else {}), "until": until})
        case Reply(payload):
            return json.dumps({"reply": payload and attrs.asdict(payload)})
        case Failure():
            return json.dumps(attrs.asdict(memo, filter=lambda field, value: value != field.default))
        case _:
            return json.dumps(attrs.asdict(memo))


def decode(text: str) -> Memo:
    fields: dict[str, Any] = json.loads(text)
    match fields:
        case {"open": _}:
            return Open(fields.get("until"), fields.get("awaits"))
        case {"until": until}:
            return Timer(until)
        case {"reply": reply}:
            return Reply(reply and StoredPayload(**reply))
        case {"value": value}:
            return Value(json.dumps(value))
        case {"payload": payload}:
            return Instance(StoredPayload(**payload))
        case {"error": _}:
            return Failure(**fields)
        case _:
            return Published()
