"""Tells the JSON Schemas that any value can be checked against quickly from those that may take hours."""

import re
from collections.abc import Mapping

from xmlpipeline.models.chat import JsonSchema
from xmlpipeline.models.json_schema.nodes import follow

MAX_NODES = 5000
"""The size of a quick schema, with every `$ref` written out. One that refers to itself is over it."""

_UNBOUNDED = ("$dynamicRef", "$recursiveRef", "unevaluatedProperties", "unevaluatedItems")
_ONE_CHARACTER = re.compile(r"\\.|\[\^?\]?(?:\\.|[^\]\\])*\]", re.DOTALL)
_FIXED = r"(?:[^(){|*+?]|\{\d{1,2}\})*"
_LINEAR = re.compile(rf"\^{_FIXED}(?:(?:[*+?]|\{{\d*,\d*\}}){_FIXED})?")
"""Anchored, with no group or choice, and with at most one repeat whose length varies."""


def is_quick(schema: JsonSchema) -> bool:
    """Whether any value can be validated against `schema` quickly. False wherever there is doubt."""
    pending: list[object] = [schema]
    for _ in range(MAX_NODES):
        if not pending:
            return True
        part = pending.pop()
        if isinstance(part, list):
            pending += part
        elif isinstance(part, Mapping):
            moves_references = part is not schema and isinstance(part.get("$id"), str)
            if moves_references or any(key in part for key in _UNBOUNDED) or not _has_linear_patterns(part):
                return False
            if isinstance(reference := part.get("$ref"), str):
                if not reference.startswith("#/") or not (target := follow(reference, schema)):
                    return False
                pending.append(target)
            pending += [inner for inner in part.values() if isinstance(inner, list | Mapping)]
    return False


def _has_linear_patterns(part: JsonSchema) -> bool:
    for_keys = part.get("patternProperties")
    patterns = [part.get("pattern"), *(for_keys if isinstance(for_keys, Mapping) else ())]
    return all(_LINEAR.fullmatch(_ONE_CHARACTER.sub("x", p)) for p in patterns if isinstance(p, str))
