"""Values as text, and text as an agent's payload."""

import json
from contextlib import suppress
from typing import Any

from xmlpipeline.errors import Malformed
from xmlpipeline.models.json_schema.nodes import SchemaNode
from xmlpipeline.payloads import PayloadType, parse_json


def as_text(value: object, *, sort_keys: bool = False) -> str:
    """Text as it is, and anything else as JSON."""
    return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False, sort_keys=sort_keys)


def needed_fields(kind: PayloadType) -> list[str]:
    """The required ones; or all, if none is."""
    slot = SchemaNode.of(kind.json_schema())
    return slot.required or slot.names


def filled(kind: PayloadType, field: str, text: str) -> dict[str, Any]:
    """A payload with `text` in this field. It is read as JSON only if the field cannot hold text."""
    if SchemaNode.of(kind.json_schema()).field(field).kind not in ("string", "any"):
        with suppress(Malformed):  # The payload's own check says better what is wrong with it.
            return {field: parse_json(text)}
    return {field: text}
