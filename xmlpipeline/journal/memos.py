"""Memos: what an unfinished step has done so far, and the JSON in which the journal keeps each.

A memo has a state: `Open` or `Cleared` while the step has yet to learn how the thing went, and otherwise
an outcome. The names of these classes and of their fields are part of the journal's format.
"""

import json
from typing import Any, Literal, get_args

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
    """An ask, a `wait_for` or a sleep that has not ended."""

    until: float | None = None
    """When its time runs out, in seconds since the epoch."""
    awaits: str | None = None
    """The signal's name, for a `wait_for`."""


@attrs.frozen
class Cleared:
    """The place of something that is to be done afresh."""


@attrs.frozen
class Reply:
    payload: StoredPayload | None
    agent: str | None = None
    """Who answered, which after a forward is not who was asked."""
    message_id: str | None = attrs.field(default=None, eq=False)
    """The answer's place in the history. A recording keeps this, and not the payload again."""


@attrs.frozen
class Value:
    """A signal's value; in format 1 also a `once` result. As JSON text, so each reader gets its own copy."""

    text: str


@attrs.frozen
class Instance:
    """A `once` result of format 1 that is an instance of a payload class."""

    payload: StoredPayload


@attrs.frozen
class Returned:
    """What the function of a `once` returned, as a `serialization.Codec` wrote it."""

    text: str


@attrs.frozen
class Raised:
    """What the function of a `once` raised, as a `serialization.Codec` wrote it."""

    text: str


@attrs.frozen
class Lost:
    """A `once` whose function succeeded, with a result that could not be stored."""

    error: str


@attrs.frozen
class Elapsed:
    """A sleep that has ended."""


@attrs.frozen
class Published:
    """Records and events that the step has committed."""


@attrs.frozen
class Failure:
    """An ask or a `wait_for` whose answer will not come."""

    error: str
    reason: Reason
    agent: str | None = None


@attrs.frozen
class Abandoned:
    """Something that the step's own cancel scope gave up."""

    missed: Reply | Failure | None = None
    """The answer to an ask, if it came too late for the step to see."""


Success = Reply | Value | Instance | Returned | Published
Outcome = Success | Raised | Lost | Elapsed | Failure | Abandoned
State = Open | Cleared | Outcome


@attrs.frozen
class Memo:
    state: State
    edited: str | None = None
    """For an ask that a person edited, the JSON view of what was sent in its place."""

    # Which call it belongs to
    task: str | None = None
    """The handler's task that made the call: "" for its first. None in a memo of format 1."""
    arguments: str = ""
    """A digest that tells apart `once` calls of several tasks under one key, and asks that are refused."""
    position: int = 0
    """How many calls the step had made, with this one."""
    group: int = 0
    """The same for all the asks of one `ask_all`, whose outcomes the step sees together."""
    inside: str = ""
    """The ids of the `once` functions that made the call, outermost first, each after a slash."""
    function: str = ""
    """For a `once`, the id of its function."""
    delay: float = 0.0
    """The seconds between the step's previous outcome and this call, or its giving up."""

    # When its outcome is due
    order: int = 0
    """The outcome's number. The step is given its outcomes in this order."""
    received: int = 0
    """The number of the latest outcome that the step had been given when it wrote this memo."""
    optional: bool = False
    """The step may have left the path that led here, so the outcome is there if wanted, in no order."""
    expired: int | None = None
    """Which of the handler's deadlines around the call, outermost first, had passed by the outcome."""

    # What a retry does with a failure
    handled: bool = False
    """A success has followed it, so a retry finds it as it is."""
    revive: bool = False
    """Its dead letter is to be queued again when the step next begins."""

    @property
    def nested(self) -> bool:
        """Whether the function of a `once` made the call, which a repeat may never enter."""
        return bool(self.inside)


_STATES = {cls.__name__: cls for cls in get_args(State)}


def encode(memo: Memo | dict[str, Any]) -> str:
    """A memo, or JSON values with memos among them."""
    return json.dumps(memo, default=_fields, separators=(",", ":"))


def decode(key: str, text: str) -> Memo:
    stored = json.loads(text)
    if "state" not in stored:
        # A wait that ran out was never tried again, so what the step did next may rest on that.
        handled = stored.pop("dealt_with", False) or (key.startswith("wait:") and "error" in stored)
        state = _state_in_format_1(stored)
        return Memo(state, optional=not isinstance(state, Open), handled=handled)
    return from_fields(stored)


def from_fields(fields: dict[str, Any]) -> Memo:
    return Memo(_state(fields.pop("state")), **fields)


def _fields(value: attrs.AttrsInstance) -> dict[str, Any]:
    cls = type(value)
    fields = {f.name: v for f in attrs.fields(cls) if (v := getattr(value, f.name)) != f.default}
    return {"is": cls.__name__, **fields} if cls.__name__ in _STATES else fields


def _state(fields: dict[str, Any]) -> State:
    if fields.get("payload"):
        fields["payload"] = StoredPayload(**fields["payload"])
    if fields.get("missed"):
        fields["missed"] = _state(fields["missed"])
    state: State = _STATES[fields.pop("is")](**fields)
    return state


def _state_in_format_1(fields: dict[str, Any]) -> State:
    match fields:
        case {"open": _} | {"until": _}:
            return Open(fields.get("until"), fields.get("awaits"))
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
