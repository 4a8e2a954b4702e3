"""The JSON in which an actor's state and a signal's value are stored."""

import json

from xmlpipeline.errors import Invalid, TooLarge

_CONTAINERS = (dict, list, tuple)


def require_text_keys(state: object) -> None:
    """JSON would make `1` into "1", and the next step would not find what this one kept."""
    containers = [state]
    while containers:
        values = containers.pop()
        if isinstance(values, dict):
            if odd := [key for key in values if not isinstance(key, str)]:
                raise Invalid(f"the keys in ctx.state must be text, not {type(odd[0]).__name__}")
            values = list(values.values())
        if isinstance(values, list | tuple):
            containers += [value for value in values if isinstance(value, _CONTAINERS)]


def to_json(value: object, what: str, limit: int) -> str:
    """The stored form of a handler's own data."""
    try:
        text = json.dumps(value, separators=(",", ":"), allow_nan=False)
    except (TypeError, ValueError, RecursionError) as error:
        raise Invalid(f"{what} must hold only JSON values: {error}") from None
    if len(text) > limit:
        raise TooLarge(f"{what} is {len(text)} bytes as JSON, and limits.max_payload is {limit}")
    return text
