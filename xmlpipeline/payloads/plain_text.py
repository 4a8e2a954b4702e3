"""Filling a payload from nothing but a piece of text."""

from typing import Any

from xmlpipeline.payloads.base import PayloadType


def sole_text_field(payload_type: PayloadType) -> str | None:
    """The name of the only required field, or of the only field, if that takes free text; else None."""
    schema = payload_type.json_schema()
    properties = schema.get("properties", {})
    candidates = schema.get("required") or list(properties)
    if len(candidates) != 1:
        return None
    name: str = candidates[0]
    return name if _is_free_text(properties[name]) else None


def _is_free_text(schema: dict[str, Any]) -> bool:
    is_string = schema.get("type") in ("string", ["string", "null"])
    return is_string and not schema.keys() & {"enum", "format", "contentEncoding"}
