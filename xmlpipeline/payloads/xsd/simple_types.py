"""What an XSD's simple type allows, in the terms of the JSON view."""

from typing import Any

from xmlpipeline.payloads.shape import XS
from xmlpipeline.payloads.xsd.names import base_types, builtin_names

_JSON_TYPES = {"integer": "integer", "decimal": "number", "double": "number", "float": "number"}
BOUNDS = {
    "minInclusive": "minimum",
    "maxInclusive": "maximum",
    "minExclusive": "exclusiveMinimum",
    "maxExclusive": "exclusiveMaximum",
}


def facets_of(simple_type: Any) -> dict[str, Any]:
    """By local name; the narrowest of each kind."""
    facets: dict[str, Any] = {}
    for each in base_types(simple_type):
        for name, facet in each.facets.items():
            if name and not (name.endswith("pattern") and (each.name or "").startswith(f"{{{XS}}}")):
                facets.setdefault(name.rpartition("}")[2], facet)
    return facets


def json_type(simple_type: Any) -> str:
    kinds = builtin_names(simple_type)
    if "boolean" in kinds:
        return "boolean"
    return next((_JSON_TYPES[kind] for kind in kinds if kind in _JSON_TYPES), "string")


def as_json(text: str, simple_type: Any) -> Any:
    kind = json_type(simple_type)
    if kind == "boolean":
        return text in ("true", "1")
    if kind == "string" or text in ("NaN", "INF", "-INF"):
        return text
    return int(text) if kind == "integer" else float(text)


def enumeration(simple_type: Any) -> list[Any]:
    return [as_json(each.get("value"), simple_type) for each in facets_of(simple_type).get("enumeration", ())]


def member_types(simple_type: Any) -> Any:
    return next((each.member_types for each in base_types(simple_type) if hasattr(each, "member_types")), ())
