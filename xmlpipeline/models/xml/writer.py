"""Writes XML for a model in the form that the reader takes: values, and templates made from schemas."""

import json
import re
from collections.abc import Mapping
from xml.sax.saxutils import escape, quoteattr

from xmlpipeline.models.json_schema.nodes import SchemaNode
from xmlpipeline.models.xml.reader import NAME

MAX_TEMPLATE_DEPTH = 5
"""A recursive schema has no end, so its template must."""

_LIMITS = ("minimum", "maximum", "minLength", "maxLength", "pattern", "minItems", "maxItems", "default")


def element(name: str, value: object) -> str:
    """A JSON value as one element."""
    opening, closing = (name, name) if re.fullmatch(NAME, name) else (f"entry key={quoteattr(name)}", "entry")
    if value is None:
        return f'<{opening} nil="true"/>'
    if isinstance(value, Mapping):
        inside = ""
        for key, part in value.items():
            if re.fullmatch(f"@{NAME}", key):
                opening += f" {key[1:]}={quoteattr(_plain(part))}"
            else:
                inside += escape(_plain(part)) if key == "$" else element(key, part)
    elif isinstance(value, list):
        inside = "".join(element("item", item) for item in value)
    else:
        inside = escape(_plain(value))
    return f"<{opening}>{inside}</{closing}>"


def _plain(value: object) -> str:
    return value if isinstance(value, str) else json.dumps(value)


def template(name: str, node: SchemaNode, depth: int = 0) -> str:
    """A blank element, with the kind of each value in its place and the rules in comments."""
    indent = "  " * depth
    attributes = "".join(
        f' {key[1:]}="{_hint(node.field(key))}"' for key in node.names if key.startswith("@")
    )
    if depth >= MAX_TEMPLATE_DEPTH or node.kind not in ("object", "array") or "$" in node.names:
        hint = _hint(node.field("$") if "$" in node.names else node)
        return f"{indent}<{name}{attributes}>{hint}</{name}>"
    if node.kind == "array" and node.positions:
        lines = [template("item", each, depth + 1) for each in node.positions]
    elif node.kind == "array":
        lines = [template("item", node.item, depth + 1) + " <!-- repeat for each item -->"]
    elif not node.names and node.schema.get("additionalProperties"):
        entry = template("entry", node.field(""), depth + 1).replace("<entry", '<entry key="name"', 1)
        lines = [entry + " <!-- repeat for each key -->"]
    else:
        lines = [_field_template(key, node, depth + 1) for key in node.names if not key.startswith("@")]
    return "\n".join([f"{indent}<{name}{attributes}>", *lines, f"{indent}</{name}>"])


def _field_template(name: str, parent: SchemaNode, depth: int) -> str:
    node = parent.field(name)
    notes = [] if name in parent.required else ["optional"]
    notes += [f"{key} {node.schema[key]}" for key in _LIMITS if node.schema.get(key) is not None]
    if description := node.schema.get("description"):
        notes.append(str(description))
    blank = template(name, node, depth)
    return f"{blank} <!-- {'; '.join(notes)} -->" if notes else blank


def _hint(node: SchemaNode) -> str:
    if node.choices:
        return escape("|".join(_plain(choice) for choice in node.choices if choice is not None))
    words = {"string": "text", "any": "text", "boolean": "true|false", "object": "...", "array": "..."}
    return str(node.schema.get("format") or words.get(node.kind, node.kind))
