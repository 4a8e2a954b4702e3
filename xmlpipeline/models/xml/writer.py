"""Shows a model XML in the form that the reader takes: values, and blank forms made from schemas."""

import json
import re
from collections.abc import Mapping
from xml.sax.saxutils import escape, quoteattr

from xmlpipeline.models.json_schema.nodes import SchemaNode
from xmlpipeline.models.xml.reader import NAME

MAX_FORM_DEPTH = 5
"""A recursive schema has no end, so its form must."""

_LIMITS = ("minimum", "maximum", "minLength", "maxLength", "pattern", "minItems", "maxItems", "default")


def element(name: str, value: object) -> str:
    """A JSON value as one element."""
    opening, closing = (name, name) if re.fullmatch(NAME, name) else (f"entry key={quoteattr(name)}", "entry")
    if value is None:
        return f'<{opening} nil="true"/>'
    if isinstance(value, Mapping):
        for key in value:
            if re.fullmatch(f"@{NAME}", key):
                opening += f" {key[1:]}={quoteattr(_plain(value[key]))}"
        inside = "".join(
            _field(key, part) for key, part in value.items() if not re.fullmatch(f"@{NAME}", key)
        )
    elif isinstance(value, list):
        inside = "".join(element("item", item) for item in value)
    else:
        inside = escape(_plain(value))
    return f"<{opening}>{inside}</{closing}>"


def _field(name: str, value: object) -> str:
    return escape(_plain(value)) if name == "$" else element(name, value)


def _plain(value: object) -> str:
    return value if isinstance(value, str) else json.dumps(value)


def form(name: str, slot: SchemaNode, depth: int = 0) -> str:
    """A blank element, with the kind of each value in its place and the rules in comments."""
    indent = "  " * depth
    attributes = "".join(
        f' {key[1:]}="{_hint(slot.field(key))}"' for key in slot.names if key.startswith("@")
    )
    if depth >= MAX_FORM_DEPTH or slot.kind not in ("object", "array") or "$" in slot.names:
        hint = _hint(slot.field("$") if "$" in slot.names else slot)
        return f"{indent}<{name}{attributes}>{hint}</{name}>"
    if slot.kind == "array":
        lines = [form("item", slot.item, depth + 1) + " <!-- repeat for each item -->"]
    elif not slot.names and slot.schema.get("additionalProperties"):
        entry = form("entry", slot.field(""), depth + 1).replace("<entry", '<entry key="name"', 1)
        lines = [entry + " <!-- repeat for each key -->"]
    else:
        lines = [_field_form(key, slot, depth + 1) for key in slot.names if not key.startswith("@")]
    return "\n".join([f"{indent}<{name}{attributes}>", *lines, f"{indent}</{name}>"])


def _field_form(name: str, parent: SchemaNode, depth: int) -> str:
    slot = parent.field(name)
    notes = [] if name in parent.required else ["optional"]
    notes += [f"{key} {slot.schema[key]}" for key in _LIMITS if slot.schema.get(key) is not None]
    if description := slot.schema.get("description"):
        notes.append(str(description))
    blank = form(name, slot, depth)
    return f"{blank} <!-- {'; '.join(notes)} -->" if notes else blank


def _hint(slot: SchemaNode) -> str:
    if slot.choices:
        return escape("|".join(_plain(choice) for choice in slot.choices if choice is not None))
    words = {"string": "text", "any": "text", "boolean": "true|false", "object": "...", "array": "..."}
    return str(slot.schema.get("format") or words.get(slot.kind, slot.kind))
