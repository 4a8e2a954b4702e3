"""An example of the JSON view of an XSD's element."""

import base64
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from itertools import count
from typing import Any

from xmlpipeline.payloads.problems import Mismatch
from xmlpipeline.payloads.regexes import sample_match, shortest_match
from xmlpipeline.payloads.shape import XS
from xmlpipeline.payloads.xsd.content_models import is_group, repeated_names
from xmlpipeline.payloads.xsd.loading import CompiledXsd
from xmlpipeline.payloads.xsd.names import (
    alternatives,
    attribute_declarations,
    base_types,
    builtin_names,
    item_type,
    split_name,
    text_type,
)
from xmlpipeline.payloads.xsd.simple_types import (
    BOUNDS,
    as_json,
    enumeration,
    facets_of,
    json_type,
    member_types,
)
from xmlpipeline.payloads.xsd.sources import XML

MAX_DEPTH = 32
MAX_ELEMENTS = 10_000
MAX_TEXT_LENGTH = 200_000
"""Of all that lengths and patterns demand."""
_MAX_WITH_OPTIONAL = 200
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
_XML_SAMPLES = {f"{{{XML}}}lang": "en", f"{{{XML}}}space": "default"}


class ExampleWriter:
    """Writes examples. Where the XSD leaves a choice, it takes the first of the shallowest."""

    def __init__(self, xsd: CompiledXsd) -> None:
        self._names = xsd.names
        self._maps = xsd.model.maps
        self._optional_depth = self._spare = self._spare_text = 0
        self._numbers: dict[Any, Iterator[int]] = {}
        self._fits = cache(self._type_fits)
        self._concrete = cache(self._concrete_types)

    def document(self, root: Any, optional_depth: int) -> dict[str, Any]:
        """All that is required, and what is optional down to that depth. Raises `Mismatch` if too large."""
        self._optional_depth, self._numbers = optional_depth, {}
        self._spare = _MAX_WITH_OPTIONAL if optional_depth else MAX_ELEMENTS
        self._spare_text = MAX_TEXT_LENGTH
        if self._height(root) > MAX_DEPTH:
            raise Mismatch(f"no document of at most {MAX_DEPTH} levels can pass it")
        value = self._element(root, 0)
        return value if isinstance(value, dict) else {"$": value}

    def _element(self, declaration: Any, depth: int) -> Any:
        self._spare -= 1
        if self._spare < 0:
            raise Mismatch(f"it requires more than {MAX_ELEMENTS:,} elements")
        if declaration.name is None:
            return "text"
        height = self._height(declaration)
        xsd_type = next(each for each in self._concrete(declaration.type) if self._fits(each, height))
        members: dict[str, Any] = {}
        if xsd_type is not declaration.type:
            members["@xsi:type"] = self._names.key(xsd_type.name)
        for name, attribute in attribute_declarations(xsd_type).items():
            if name != "*" and (attribute.use == "required" or depth < self._optional_depth):
                members[f"@{self._names.key(name)}"] = self._value(attribute, attribute.type)
        if (simple := text_type(xsd_type)) is not None:
            text = self._value(declaration, simple)
            return members | {"$": text} if members else text
        children: dict[str, list[Any]] = {}
        for child in self._children(xsd_type.model_group, depth):
            children.setdefault(child.name or _name_for(child), []).append(self._element(child, depth + 1))
        repeated = repeated_names(xsd_type)
        for name, values in children.items():
            members[self._names.key(name)] = values if len(values) > 1 or name in repeated else values[0]
        return members

    def _children(self, particle: Any, depth: int) -> Iterator[Any]:
        """The declaration of each child to write, or a wildcard that takes an undeclared one."""
        wanted = depth < self._optional_depth and (is_group(particle) or particle.name is not None)
        if (
            particle.max_occurs == 0
            or not (wanted or particle.min_occurs)
            or self._height(particle) > MAX_DEPTH
        ):
            return
        needed = 0 if is_group(particle) and particle.is_emptiable() else particle.min_occurs
        for _ in range(max(needed, wanted)):
            if not is_group(particle):
                yield min(self._options(particle), key=self._height)
            elif particle.model != "choice":
                for child in particle:
                    yield from self._children(child, depth)
            elif len(particle):
                yield from self._children(min(particle, key=self._height), depth)

    def _options(self, particle: Any) -> list[Any]:
        if particle.name is not None or particle.process_contents != "strict":
            return list(alternatives(particle))
        declared = (each for name, each in self._maps.elements.items() if split_name(name)[0] != XS)
        return [each for each in declared if not each.abstract and particle.is_matching(each.name)]

    def _concrete_types(self, xsd_type: Any) -> list[Any]:
        """The type, or if it is abstract those that `xsi:type` may name in its place."""
        if not getattr(xsd_type, "abstract", False):
            return [xsd_type]
        types = (each for each in self._maps.types.values() if not getattr(each, "abstract", False))
        return [each for each in types if each.is_derived(xsd_type)]

    def _height(self, particle: Any) -> int:
        """The fewest levels that one occurrence takes; more than `MAX_DEPTH` if none can be written."""
        return next((n for n in range(MAX_DEPTH + 1) if self._occurrence_fits(particle, n)), MAX_DEPTH + 1)

    def _type_fits(self, xsd_type: Any, levels: int) -> bool:
        return levels > 0 and self._particle_fits(xsd_type.model_group, levels - 1)

    def _particle_fits(self, particle: Any, levels: int) -> bool:
        return particle is None or particle.min_occurs == 0 or self._occurrence_fits(particle, levels)

    def _occurrence_fits(self, particle: Any, levels: int) -> bool:
        if is_group(particle):
            fits = (self._particle_fits(child, levels) for child in particle)
            return any(fits) if particle.model == "choice" and len(particle) else all(fits)
        for option in self._options(particle):
            if option.name is None:
                return levels > 1  # As if deeper than it is, so that a declared element is taken first.
            if any(self._fits(each, levels) for each in self._concrete(option.type)):
                return True
        return False

    def _value(self, declaration: Any, simple_type: Any) -> Any:
        given = declaration.fixed if declaration.fixed is not None else declaration.default
        given = _XML_SAMPLES.get(declaration.name) if given is None else given
        if given is None:
            return self._simple(simple_type, next(self._numbers.setdefault(declaration, count())))
        if (items := item_type(simple_type)) is not None:
            return [as_json(word, items) for word in given.split()]
        return as_json(given, simple_type)

    def _simple(self, simple_type: Any, number: int = 0) -> Any:
        """A value of the type. Where it can, it differs by `number`, since a key may demand that."""
        facets = facets_of(simple_type)
        minimum = next((facets[name].value for name in ("length", "minLength") if name in facets), 0)
        self._spend_text(minimum)
        if (items := item_type(simple_type)) is not None:
            if "enumeration" in facets:
                return [as_json(word, items) for word in facets["enumeration"][0].get("value").split()]
            return [self._simple(items) for _ in range(max(minimum, 1))]
        candidates = list(self._candidates(simple_type, facets, minimum, number))
        valid = (each for each in candidates if each is True or simple_type.is_valid(str(each)))
        return next(valid, candidates[0])

    def _spend_text(self, length: int) -> None:
        self._spare_text -= length
        if self._spare_text < 0:
            raise Mismatch(f"it requires more than {MAX_TEXT_LENGTH:,} characters")

    def _candidates(
        self, simple_type: Any, facets: dict[str, Any], minimum: int, number: int
    ) -> Iterator[Any]:
        kinds, choices = builtin_names(simple_type), enumeration(simple_type)
        yield from choices[number : number + 1] + choices[:10]
        for each in base_types(simple_type):
            built_in = (each.name or "").startswith(f"{{{XS}}}")
            patterns = None if built_in else each.facets.get(f"{{{XS}}}pattern")
            for pattern in patterns.patterns if patterns else ():
                self._spend_text(shortest_match(pattern))
                text = sample_match(pattern, minimum)
                with suppress(ValueError):
                    typed = as_json(text, simple_type)
                    if typed is True or str(typed) == text:  # Else the pattern may want this very spelling.
                        text = typed
                yield text
        yield from (self._simple(member, number) for member in member_types(simple_type))
        if "ID" in kinds:
            yield f"id{next(self._numbers.setdefault('ID', count(1)))}"
        yield from (_SAMPLES[kind] for kind in kinds if kind in _SAMPLES)
        bounds = [facets[name] for name in BOUNDS if name in facets]
        if json_type(simple_type) in ("integer", "number"):
            edges = [as_json(str(bound.value), simple_type) for bound in bounds]
            yield from (1 + number, 1, *edges, *(edge + step for edge in edges for step in (1, -1)))
            yield sum(edges) / max(len(edges), 1)
        else:
            yield from (str(bound.value) for bound in bounds)
            if "hexBinary" in kinds or "base64Binary" in kinds:  # Their lengths count bytes.
                data = bytes(max(minimum, 1))
                yield data.hex() if "hexBinary" in kinds else base64.b64encode(data).decode()
            maximum = next((facets[name].value for name in ("length", "maxLength") if name in facets), None)
            yield f"text{number + 1 if number else ''}".ljust(minimum, "x")[:maximum]


def _name_for(wildcard: Any) -> str:
    """The name of an element that the wildcard takes and that nobody declares."""
    namespaces = ("urn:example", *sorted(wildcard.namespace))
    names = [f"{{{each}}}example" if each else "example" for each in namespaces]
    return next((name for name in names if wildcard.is_matching(name)), "example")
