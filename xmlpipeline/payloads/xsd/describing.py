"""A JSON Schema and an example for the JSON view of an XSD's element.

The JSON Schema guides a client or a model. It leaves out what only XSD can say, such as choices and keys.
"""

import re
from collections.abc import Iterator
from decimal import Decimal
from itertools import count
from typing import Any

from xmlpipeline.payloads.regexes import sample_match
from xmlpipeline.payloads.shape import XS, JsonSchema
from xmlpipeline.payloads.xsd.names import (
    Names,
    alternatives,
    attribute_declarations,
    base_types,
    builtin_names,
    child_declarations,
    item_type,
    text_type,
)

MAX_EXAMPLE_DEPTH = 32
_OPTIONAL_EXAMPLE_DEPTH = 3
_JSON_TYPES = {"integer": "integer", "decimal": "number", "double": "number", "float": "number"}
_KEYWORDS = {
    "minInclusive": "minimum",
    "maxInclusive": "maximum",
    "minExclusive": "exclusiveMinimum",
    "maxExclusive": "exclusiveMaximum",
}
_SAMPLES: dict[str, object] = {
    "boolean": True,
    "date": "2030-01-31",
    "dateTime": "2030-01-31T09:30:00Z",
    "time": "09:30:00",
    "duration": "P1D",
    "gYear": "2030",
    "gYearMonth": "2030-01",
    "gMonth": "--01",
    "gMonthDay": "--01-31",
    "gDay": "---31",
    "hexBinary": "00FF",
    "base64Binary": "Ynl0ZXM=",
    "anyURI": "https://example.com/",
    "language": "en",
    "IDREF": "id1",
}


def _facets(simple_type: Any) -> dict[str, Any]:
    """By local name; the narrowest of each kind."""
    facets: dict[str, Any] = {}
    for each in base_types(simple_type):
        for name, facet in each.facets.items():
            if name and not (name.endswith("pattern") and (each.name or "").startswith(f"{{{XS}}}")):
                facets.setdefault(name.rpartition("}")[2], facet)
    return facets


def _json_type(simple_type: Any) -> str:
    kinds = builtin_names(simple_type)
    if "boolean" in kinds:
        return "boolean"
    return next((_JSON_TYPES[kind] for kind in kinds if kind in _JSON_TYPES), "string")


def _as_json(text: str, simple_type: Any) -> Any:
    kind = _json_type(simple_type)
    if kind == "boolean":
        return text in ("true", "1")
    if kind == "string" or text in ("NaN", "INF", "-INF"):
        return text
    return int(text) if kind == "integer" else float(text)


def _choices(simple_type: Any) -> list[Any]:
    return [_as_json(each.get("value"), simple_type) for each in _facets(simple_type).get("enumeration", ())]


def _members(simple_type: Any) -> Any:
    return next((each.member_types for each in base_types(simple_type) if hasattr(each, "member_types")), ())


def _simple_schema(simple_type: Any) -> JsonSchema:
    if (items := item_type(simple_type)) is not None:
        return {"type": "array", "items": _simple_schema(items)}
    if members := _members(simple_type):
        return {"anyOf": [_simple_schema(member) for member in members]}
    kinds, facets = builtin_names(simple_type), _facets(simple_type)
    schema: JsonSchema = {"type": _json_type(simple_type)}
    if choices := _choices(simple_type):
        schema["enum"] = choices
    elif schema["type"] in ("integer", "number"):
        for name in _KEYWORDS.keys() & facets.keys():
            bound = facets[name].value
            schema[_KEYWORDS[name]] = float(bound) if isinstance(bound, Decimal) else bound
    elif "string" in kinds:
        for name in ("minLength", "maxLength"):
            if (facet := facets.get("length", facets.get(name))) is not None:
                schema[name] = facet.value
    elif kinds and schema["type"] == "string":
        schema["format"] = "date" if "date" in kinds else f"xs:{kinds[0]}"
    if "pattern" in facets:  # Not as `pattern`: the dialects differ.
        schema["description"] = "Matches the XSD pattern " + " or ".join(facets["pattern"].regexps)
    return schema


def _is_repeated(xsd_type: Any, declaration: Any) -> bool:
    """As xmlschema decides whether a key holds a list."""
    group = xsd_type.model_group
    particle = next(each for each in group.iter_elements() if declaration in alternatives(each))
    return not (group.is_single() and particle.is_single())


def _required(particle: Any) -> Iterator[str]:
    if particle.min_occurs == 0:
        return
    if not hasattr(particle, "model"):
        if particle.name and list(alternatives(particle)) == [particle]:
            yield particle.name
    elif particle.model != "choice" or len(particle) == 1:
        for child in particle:
            yield from _required(child)


def _documentation(component: Any) -> JsonSchema:
    text = " ".join(str(component.annotation or "").split())
    return {"description": text} if text else {}


class JsonSchemaWriter:
    """Writes one JSON Schema. Each complex type below the root is written once, into `$defs`."""

    def __init__(self, names: Names) -> None:
        self._names = names
        self._references: dict[int, str] = {}
        self._definitions: dict[str, JsonSchema] = {}

    def document(self, root: Any) -> JsonSchema:
        schema = {"title": root.local_name, **_documentation(root), **self._object(root.type)}
        return schema | {"$defs": self._definitions} if self._definitions else schema

    def _element(self, declaration: Any) -> JsonSchema:
        xsd_type = declaration.type
        simple, attributes = text_type(xsd_type), attribute_declarations(xsd_type)
        if xsd_type.name == f"{{{XS}}}anyType":
            return {}
        forms = []
        bare = not any(getattr(each, "use", "") == "required" for each in attributes.values())
        if simple is None or attributes:
            forms.append(self._reference(xsd_type, xsd_type.local_name or declaration.local_name))
        if bare and (simple is not None or xsd_type.mixed):
            forms.append({"type": "string"} if simple is None else _simple_schema(simple))
        if declaration.nillable or (bare and simple is None and xsd_type.is_emptiable()):
            forms.append({"type": "null"})
        return (forms[0] if len(forms) == 1 else {"anyOf": forms}) | _documentation(declaration)

    def _reference(self, xsd_type: Any, hint: str) -> JsonSchema:
        if id(xsd_type) not in self._references:
            name = f"{hint}{len(self._definitions)}" if hint in self._definitions else hint
            self._references[id(xsd_type)] = name
            self._definitions[name] = {}
            self._definitions[name] = self._object(xsd_type)
        return {"$ref": f"#/$defs/{self._references[id(xsd_type)]}"}

    def _object(self, xsd_type: Any) -> JsonSchema:
        properties: dict[str, JsonSchema] = {}
        required = []
        for name, attribute in attribute_declarations(xsd_type).items():
            if name != "*":
                key = f"@{self._names.key(name)}"
                properties[key] = _simple_schema(attribute.type) | _documentation(attribute)
                required += [key] if attribute.use == "required" else []
        if (simple := text_type(xsd_type)) is not None:
            properties["$"] = _simple_schema(simple)
            required += ["$"] if xsd_type.is_simple() else []
        for name, child in child_declarations(xsd_type).items():
            if name != "*":
                schema = self._element(child)
                repeated = _is_repeated(xsd_type, child)
                properties[self._names.key(name)] = {"type": "array", "items": schema} if repeated else schema
        if xsd_type.model_group is not None:
            required += dict.fromkeys(map(self._names.key, _required(xsd_type.model_group)))
        return {"type": "object", "properties": properties, "required": required}


class ExampleWriter:
    """Writes one example: all that is required and, if `with_optional`, what is optional near the root."""

    def __init__(self, names: Names, *, with_optional: bool) -> None:
        self._names = names
        self._optional_depth = _OPTIONAL_EXAMPLE_DEPTH if with_optional else 0
        self._ids = count(1)

    def document(self, root: Any) -> dict[str, Any]:
        value = self._element(root, 0)
        return value if isinstance(value, dict) else {"$": value}

    def _element(self, declaration: Any, depth: int) -> Any:
        xsd_type = declaration.type
        members = {
            f"@{self._names.key(name)}": self._value(attribute, attribute.type)
            for name, attribute in attribute_declarations(xsd_type).items()
            if name != "*" and (attribute.use == "required" or depth < self._optional_depth)
        }
        if (simple := text_type(xsd_type)) is not None:
            text = self._value(declaration, simple)
            return members | {"$": text} if members else text
        children: dict[str, list[Any]] = {}
        declared = child_declarations(xsd_type)
        for name in self._particles(xsd_type.model_group, depth) if depth < MAX_EXAMPLE_DEPTH else ():
            children.setdefault(name, []).append(self._element(declared[name], depth + 1))
        for name, values in children.items():
            single = len(values) == 1 and not _is_repeated(xsd_type, declared[name])
            members[self._names.key(name)] = values[0] if single else values
        return members

    def _particles(self, particle: Any, depth: int) -> Iterator[str]:
        wanted = depth < self._optional_depth and particle.max_occurs != 0
        for _ in range(max(particle.min_occurs, wanted)):
            if hasattr(particle, "model"):
                for child in list(particle)[: 1 if particle.model == "choice" else None]:
                    yield from self._particles(child, depth)
            elif (first := next(alternatives(particle), None)) is not None and first.name:
                yield first.name

    def _value(self, declaration: Any, simple_type: Any) -> Any:
        given = declaration.fixed if declaration.fixed is not None else declaration.default
        if given is None:
            return self._simple(simple_type)
        if (items := item_type(simple_type)) is not None:
            return [_as_json(word, items) for word in given.split()]
        return _as_json(given, simple_type)

    def _simple(self, simple_type: Any) -> Any:
        facets = _facets(simple_type)
        minimum = next((facets[name].value for name in ("length", "minLength") if name in facets), 0)
        if (items := item_type(simple_type)) is not None:
            return [self._simple(items) for _ in range(max(minimum, 1))]
        if members := _members(simple_type):
            return self._simple(members[0])
        candidates = list(self._candidates(simple_type, facets, minimum))
        valid = (each for each in candidates if each is True or simple_type.is_valid(str(each)))
        return next(valid, candidates[0])

    def _candidates(self, simple_type: Any, facets: dict[str, Any], minimum: int) -> Iterator[Any]:
        kinds = builtin_names(simple_type)
        yield from _choices(simple_type)
        for pattern in facets["pattern"].patterns if "pattern" in facets else ():
            yield sample_match(re.compile(pattern.pattern), minimum)
        if "ID" in kinds:
            yield f"id{next(self._ids)}"
        yield from (_SAMPLES[kind] for kind in kinds if kind in _SAMPLES)
        bounds = [facets[name] for name in _KEYWORDS if name in facets]
        if _json_type(simple_type) in ("integer", "number"):
            edges = [_as_json(str(bound.value), simple_type) for bound in bounds]
            yield from (1, *edges, *(edge + step for edge in edges for step in (1, -1)))
            yield sum(edges) / max(len(edges), 1)
        else:
            yield from (str(bound.value) for bound in bounds)
            maximum = next((facets[name].value for name in ("length", "maxLength") if name in facets), None)
            yield "text".ljust(minimum, "x")[:maximum]
