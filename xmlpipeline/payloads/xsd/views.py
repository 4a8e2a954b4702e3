"""A document's dict as JSON text, and the comparison of such dicts."""

import json
import math
from collections.abc import Hashable, Mapping
from decimal import Decimal
from json.encoder import encode_basestring
from typing import Any

from xmlpipeline.payloads.parsing import LongFloat
from xmlpipeline.payloads.scalars import Float


def json_view(value: Any) -> str:
    """Raises `TypeError` for what no view holds."""
    kind = type(value)
    if kind is str:
        return encode_basestring(value)
    if isinstance(value, dict):
        members = [f"{encode_basestring(key)}:{json_view(each)}" for key, each in value.items()]
        return "{" + ",".join(members) + "}"
    if kind is list:
        return "[" + ",".join(map(json_view, value)) + "]"
    if kind is Decimal:
        # A reader would take a very large one for an infinite float, or refuse it.
        return format(value, "f") if math.isfinite(value) else f'"{value:f}"'
    if kind is int or kind is float:
        return repr(value) if kind is int or math.isfinite(value) else f'"{Float().lexical(value)}"'
    if value is None or kind is bool:
        return "null" if value is None else "true" if value else "false"
    raise TypeError(kind.__name__)


def same(new: Any, old: Any) -> bool:
    """Whether `new`, from a handler or from JSON, says what `old` does, which was read from a document."""
    kind = type(old)
    if kind is str:
        return type(new) is str and new == old
    if isinstance(old, dict):
        if not isinstance(new, Mapping) or new.keys() != old.keys():
            return False
        return all(map(same, map(new.__getitem__, old), old.values()))
    if kind is list:
        return isinstance(new, list | tuple) and len(new) == len(old) and all(map(same, new, old))
    if old is None or kind is bool or isinstance(new, bool):
        return new is old
    if isinstance(new, str):
        return json_view(old) == f'"{new}"'
    exact = new.exact if isinstance(new, LongFloat) else new
    if isinstance(exact, Decimal):
        if kind is Decimal:
            return exact.compare_total(old) == 0
        return exact.is_finite() and (float(exact) if kind is float else exact) == old
    if isinstance(new, float) and kind is not int:
        # JSON that went through a browser has lost the zeros, and the digits that no float holds.
        return repr(new) == repr(float(old))
    return isinstance(new, int | float) and new == old


def fingerprint(value: Any, levels: int = 8) -> Hashable:
    """Equal for values that are `same`, and for few others."""
    if isinstance(value, str) or value is None:
        return value
    if isinstance(value, Mapping) and levels:
        return frozenset([(key, fingerprint(each, levels - 1)) for key, each in value.items()])
    if isinstance(value, list | tuple) and levels:
        return tuple([fingerprint(each, levels - 1) for each in value])
    if isinstance(value, Decimal):
        return float(value) if value.is_finite() else None
    return value if isinstance(value, int | float) else None


def meaning(view: str) -> str:
    """What a JSON view says, however it was spelled: less its key order, prefixes and trailing zeros.

    Mixed text counts as one piece, since format 1 of the journal moved and joined the pieces.
    """
    return json.dumps(_plain(json.loads(view, parse_float=_number, parse_int=_number)), sort_keys=True)


def _number(text: str) -> str:
    return text.rstrip("0").removesuffix(".") if "." in text and "e" not in text else text


def _plain(value: Any) -> Any:
    if isinstance(value, list):
        return _plain(value[0]) if len(value) == 1 else [_plain(each) for each in value]
    if not isinstance(value, dict):
        return value
    members: dict[str, Any] = {}
    for key, each in value.items():
        if key.startswith("#"):
            members["#"] = members.get("#", "") + each
        elif key == "@xsi:type":
            members[key] = each.rpartition(":")[2].strip()
        elif key.partition(":")[0] != "@xmlns" and key != "@xsi:nil":
            members[key] = _plain(each)
    return members["$"] if members.keys() == {"$"} else members or None
