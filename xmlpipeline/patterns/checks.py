"""Checks that keep the values of a request within bounds."""

from collections.abc import Callable, Sized
from typing import Any

from xmlpipeline.errors import TooLarge, suggestion
from xmlpipeline.settings import OrganismSpec

Validator = Callable[[Any, Any, Any], None]

MAX_COPIED = 64 * 1024 * 1024
"""The limit on a text that is given to many agents, in characters over all its copies."""


def between(minimum: float, maximum: float) -> Validator:
    def check(_instance: object, field: Any, value: float | None) -> None:
        if value is not None and not minimum <= value <= maximum:
            raise ValueError(f"{field.name} must be from {minimum} to {maximum}")

    return check


def sized(minimum: int, maximum: int) -> Validator:
    def check(_instance: object, field: Any, value: Sized | None) -> None:
        if value is not None and not minimum <= len(value) <= maximum:
            unit = "characters" if isinstance(value, str) else "items"
            raise ValueError(f"{field.name} must have {minimum} to {maximum} {unit}")

    return check


def identifier(max_length: int) -> Validator:
    """A validator of text that can be a record's key and one segment of a URL's path."""

    def check(_instance: object, field: Any, value: str | None) -> None:
        if value is None:
            return
        is_segment = value.isprintable() and "/" not in value and value not in (".", "..")
        if not (is_segment and 0 < len(value) <= max_length):
            raise ValueError(f"{field.name} must be 1 to {max_length} printable characters, with no slash")

    return check


def unknown_model_error(spec: OrganismSpec, alias: str) -> str | None:
    if alias in spec.models:
        return None
    return f"there is no model {alias[:100]!r}{suggestion(alias, spec.models)}"


def check_copies(what: str, size: int, copies: int, receivers: str) -> None:
    """Raise `TooLarge` if `size` characters for each of so many receivers are over the limit."""
    if size * copies > MAX_COPIED:
        raise TooLarge(f"{what}: {size} characters for each of {copies} {receivers} exceed {MAX_COPIED}")
