"""What `Annotated` says of a value, in the words of annotated-types and pydantic: enforced and published.

Neither library is imported for this. Their markers are known by name, and exist only once a user has them.
"""

import math
import operator
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from datetime import date, datetime, time, timedelta
from decimal import Decimal
from fractions import Fraction
from importlib import import_module
from typing import Annotated, Any
from uuid import UUID

import attrs
from attrs import validators

from xmlpipeline.errors import Problem
from xmlpipeline.introspection import TypeInfo, is_pydantic_field
from xmlpipeline.payloads.containers import Wrapper
from xmlpipeline.payloads.escaping import excerpt
from xmlpipeline.payloads.facets import constrained, requirement
from xmlpipeline.payloads.problems import Mismatch
from xmlpipeline.payloads.shape import JsonSchema, Shape, XsdTypes

_LIBRARIES = ("annotated_types", "pydantic", "msgspec")
_NUMBERS = (int, float, Decimal)
_DIGIT_FACETS = {"max_digits": "totalDigits", "decimal_places": "fractionDigits"}
_NO_CONSTRAINTS = ("strict", "documentation", "unit", "fail_fast", "union_mode", "discriminator")


@attrs.frozen
class Rule:
    """One constraint on a value."""

    holds: Callable[[Any], object]
    requirement: str
    validator: Any = None
    """attrs' validator for the same, from which the schemas' facets are made."""
    facet: tuple[str, int] | None = None
    multiple_of: Any = None


def description_in(info: TypeInfo) -> str:
    """The outermost description: plain text, `Doc(...)` or `Field(description=...)`."""
    for extra in reversed(info.extras):
        text = extra.description if is_pydantic_field(extra) else getattr(extra, "documentation", extra)
        if text and type(text) is str:
            return text
    return description_in(info.args[0]) if info.kind == "union" and len(info.args) == 1 else ""


def rules_of(info: TypeInfo) -> tuple[list[Rule], list[str]]:
    """The rules that an annotation's extras make, and the names of the constraints that make none."""
    rules, unknown = [], []
    for name, argument in _settings(info.extras):
        if (rule := _rule(name, argument, info)) is not None:
            rules.append(rule)
        elif name not in _NO_CONSTRAINTS and (name, argument) != ("allow_inf_nan", True):
            unknown.append(name)
    return rules, unknown


def _settings(extras: Iterable[Any]) -> Iterator[tuple[str, Any]]:
    """Each marker as its settings, such as ("gt", 0). One that is not understood comes by its own name."""
    for extra in extras:
        names = {base.__name__ for base in type(extra).__mro__ if base.__module__.startswith(_LIBRARIES)}
        if is_pydantic_field(extra):
            yield from _settings(extra.metadata)
            yield from [("alias", extra.alias)] if extra.alias else []
        elif not isinstance(extra, type) and hasattr(extra, "__is_annotated_types_grouped_metadata__"):
            yield from _settings(extra)
        elif "Predicate" in names:
            yield "predicate", extra.func
        elif names & {"BaseMetadata", "UuidVersion", "AllowInfNan", "Discriminator", "DocInfo"}:
            keys = getattr(extra, "__dataclass_fields__", None) or getattr(extra, "__dict__", {})
            values = [(key, getattr(extra, key)) for key in keys]
            yield from [(key, value) for key, value in values if value is not None or key == "tz"]
            yield from [] if keys else [(type(extra).__name__, extra)]
        elif names:
            yield type(extra).__name__, extra


def _rule(name: str, argument: Any, info: TypeInfo) -> Rule | None:
    cls = info.cls
    is_number = cls in _NUMBERS and isinstance(argument, _NUMBERS)
    match name:
        case "gt" | "ge" | "lt" | "le" if is_number or (
            type(argument) is cls and cls in (str, date, datetime, time, timedelta)
        ):
            bound = Decimal(str(argument)) if cls is Decimal else argument
            compare = getattr(operator, name)
            return _like(getattr(validators, name)(bound), lambda value: compare(value, bound))
        case "min_length" if _has_length(info):
            return _like(validators.min_len(argument), lambda value: len(value) >= argument)
        case "max_length" if _has_length(info):
            return _like(validators.max_len(argument), lambda value: len(value) <= argument)
        case "multiple_of" if is_number and argument > 0:
            return Rule(
                lambda value: _exact(value) % _exact(argument) == 0,
                f"must be a multiple of {argument}",
                multiple_of=argument,
            )
        case "pattern" if cls is str:
            return _pattern(argument)
        case "max_digits" | "decimal_places" if cls is Decimal:
            noun = "digits" if name == "max_digits" else "decimal places"
            holds = _by_pydantic(Decimal, **{name: argument})
            return Rule(holds, f"must have at most {argument} {noun}", facet=(_DIGIT_FACETS[name], argument))
        case "allow_inf_nan" if cls in _NUMBERS and not argument:
            return Rule(lambda value: cls is not float or math.isfinite(value), "must be a finite number")
        case "uuid_version" if cls is UUID:
            return Rule(lambda value: value.version == argument, f"must be a UUID of version {argument}")
        case "tz" if cls is datetime and argument in (None, ...):
            wanted = "must have an offset from UTC" if argument else "must have no offset from UTC"
            return Rule(lambda value: (value.tzinfo is None) == (argument is None), wanted)
        case "predicate":
            return Rule(argument, f"must satisfy {getattr(argument, '__qualname__', 'its predicate')}")
    return None


def _has_length(info: TypeInfo) -> bool:
    return info.kind != "enum" and isinstance(info.cls, type) and hasattr(info.cls, "__len__")


def _like(validator: Any, holds: Callable[[Any], object]) -> Rule:
    return Rule(holds, requirement(validator) or "", validator)


def _exact(number: Any) -> Fraction:
    """As it is written, so that 0.3 is a multiple of 0.1."""
    return Fraction(str(number))


def _pattern(pattern: str | re.Pattern[str]) -> Rule | None:
    validator = None
    with suppress(re.error):  # pydantic's own engine knows classes such as \p{L}.
        validator = validators.matches_re(re.compile(pattern), func=re.search)
    try:
        holds = _by_pydantic(str, pattern=pattern)
    except Exception:  # It has no lookarounds, and Python's has.
        if validator is None:
            return None
        holds = re.compile(pattern).search
    return Rule(
        holds, f"must match the pattern {excerpt(getattr(pattern, 'pattern', str(pattern)), 200)}", validator
    )


def _by_pydantic(cls: Any, **constraint: Any) -> Callable[[Any], object]:
    """A constraint that only pydantic can declare means what it does there."""
    pydantic = import_module("pydantic")
    adapter = pydantic.TypeAdapter(Annotated[cls, pydantic.Field(**constraint)])
    return lambda value: adapter.validate_python(value) is not None


def with_rules(shape: Shape, rules: Sequence[Rule], validator: Any, *, enforce: bool) -> Shape:
    """`shape`, described as narrowly as the rules and an attrs field's own `validator` allow."""
    known = [each for each in (validator, *(rule.validator for rule in rules)) if each is not None]
    shape = constrained(shape, validators.and_(*known))
    return Ruled(shape, rules, enforce) if rules else shape


class Ruled(Wrapper):
    """A value that must keep rules. A pydantic model enforces those of its fields itself."""

    def __init__(self, inner: Shape, rules: Sequence[Rule], enforce: bool) -> None:
        super().__init__(inner)
        self._enforced = tuple(rules) if enforce else ()
        self._facets = dict(sorted((rule.facet for rule in rules if rule.facet), reverse=True))
        self._step = next((rule.multiple_of for rule in rules if rule.multiple_of), None)

    def validate(self, value: Any, levels: int) -> Any:
        value = self.inner.validate(value, levels)
        broken = [rule for rule in self._enforced if value is not None and not _keeps(rule, value)]
        if broken:
            raise Mismatch([Problem("", rule.requirement) for rule in broken])
        return value

    def xsd_type(self, types: XsdTypes, hint: str) -> str:
        base = self.inner.xsd_type(types, hint)
        if not self._facets:
            return base
        facets = "".join(f'<xs:{name} value="{value}"/>' for name, value in self._facets.items())
        body = f'<xs:restriction base="{base}">{facets}</xs:restriction>'
        return types.define(self, hint, "simpleType", lambda: body)

    def json_schema(self, definitions: dict[str, JsonSchema]) -> JsonSchema:
        schema = self.inner.json_schema(definitions)
        if self._step is not None:
            schema["multipleOf"] = float(self._step) if isinstance(self._step, Decimal) else self._step
        return schema

    def example(self, within: tuple[Shape, ...]) -> Any:
        example = self.inner.example(within)
        if self._step is None and not self._facets:
            return example
        step = Decimal(str(self._step or Decimal(10) ** -min(self._facets.get("fractionDigits", 0), 2)))
        below = Decimal(str(example)) // step * step
        return next((type(example)(each) for each in (below, below + step) if self._fits(each)), example)

    def _fits(self, number: Decimal) -> bool:
        """Whether it is within the bounds, which the JSON Schema has in a form that is easy to read."""
        schema = self.inner.json_schema({})
        return bool(
            schema.get("minimum", -math.inf) <= float(number) <= schema.get("maximum", math.inf)
            and schema.get("exclusiveMinimum", -math.inf)
            < float(number)
            < schema.get("exclusiveMaximum", math.inf)
        )


def _keeps(rule: Rule, value: Any) -> bool:
    try:
        return bool(rule.holds(value))
    except Exception:  # As when a naive time is compared with an aware one.
        return False
