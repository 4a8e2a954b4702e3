"""Tells the JSON Schemas that any value can be checked against quickly from those that may take hours."""

import re
from collections.abc import Mapping

from xmlpipeline.models.chat import JsonSchema
from xmlpipeline.models.json_schema.nodes import follow

MAX_NODES = 5000
"""The size of a quick schema, with every `$ref` written out. One that refers to itself is over it."""

MAX_COMPARISONS = 20_000
"""A schema's size times a value's, up to which a check takes too little time to hold up the event loop."""

_UNBOUNDED = ("$dynamicRef", "$recursiveRef", "unevaluatedProperties", "unevaluatedItems")
_ONE_CHARACTER = re.compile(r"\\.|\[\^?\]?(?:\\.|[^\]\\])*\]", re.DOTALL)
_FIXED = r"(?:[^(){|*+?]|\{\d{1,2}\})*"
_LINEAR = re.compile(rf"\^{_FIXED}(?:(?:[*+?]|\{{\d*,\d*\}}){_FIXED})?")
"""Anchored, with no group or choice, and with at most one repeat whose length varies."""


def is_quick_for(size: int | None, text: str) -> bool:
    """Whether this JSON text can be checked at once against a schema of that `quick_size`."""
    return size is not None and size * (1 + text.count(",") + len(text) // 1000) <= MAX_COMPARISONS


def quick_size(schema: JsonSchema) -> int | None:
    """The size of a schema whose checks take time in proportion to the value; None if in doubt."""
    pending: list[object] = [schema]
    for size in range(MAX_NODES):
        if not pending:
            return size
        part = pending.pop()
        if isinstance(part, list):
            pending += part
        elif isinstance(part, Mapping):
            stands_alone = part is not schema and any(
                isinstance(part.get(k), str) for k in ("$id", "$schema")
            )
            if stands_alone or any(key in part for key in _UNBOUNDED) or not _has_linear_patterns(part):
                return None
            if isinstance(reference := part.get("$ref"), str):
                if not reference.startswith("#/") or not (target := follow(reference, schema)):
                    return None
                pending.append(target)
            pending += [inner for inner in part.values() if isinstance(inner, list | Mapping)]
    return None


def _has_linear_patterns(part: JsonSchema) -> bool:
    for_keys = part.get("patternProperties")
    patterns = [part.get("pattern"), *(for_keys if isinstance(for_keys, Mapping) else ())]
    return all(_LINEAR.fullmatch(_ONE_CHARACTER.sub("x", p)) for p in patterns if isinstance(p, str))
