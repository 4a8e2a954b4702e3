"""Checks that keep the values of a request within bounds."""

from collections.abc import Callable, Sized
from typing import Any

from xmlpipeline.errors import suggestion
from xmlpipeline.settings import OrganismSpec

Validator = Callable[[Any, Any, Any], None]


def between(least: float, most: float) -> Validator:
    def check(_instance: object, field: Any, value: float | None) -> None:
        if value is not None and not least <= value <= most:
            raise ValueError(f"{field.name} must be from {least} to {most}")

    return check


def sized(least: int, most: int) -> Validator:
    def check(_instance: object, field: Any, value: Sized | None) -> None:
        if value is not None and not least <= len(value) <= most:
            unit = "characters" if isinstance(value, str) else "items"
            raise ValueError(f"{field.name} must have {least} to {most} {unit}")

    return check


def identifier(longest: int) -> Validator:
    """Text that can be a record's key and one segment of a URL's path."""

    def check(_instance: object, field: Any, value: str | None) -> None:
        if value is None:
            return
        if not 0 < len(value) <= longest or not value.isprintable() or "/" in value or value in (".", ".."):
            raise ValueError(f"{field.name} must be 1 to {longest} printable characters, with no slash")

    return check


def model_fault(spec: OrganismSpec, alias: str) -> str | None:
    if alias in spec.models:
        return None
    return f"there is no model {alias[:100]!r}{suggestion(alias, spec.models)}"
