"""attrs' validators for range, length and pattern, restated as XSD facets and JSON Schema keywords.

The validators themselves always run, so one that cannot be restated is enforced all the same. attrs gives
its validators no public types; they are recognised by the types of samples made with its public functions.
"""

import json
import math
import re
from collections.abc import Iterator, Sequence
from datetime import date, datetime, timedelta
from decimal import Decimal
from typing import Any

from attrs import validators

from xmlpipeline.payloads import scalars
from xmlpipeline.payloads.containers import Collection, ListOf, Nullable, Wrapper
from xmlpipeline.payloads.escaping import escape_attribute, excerpt
from xmlpipeline.payloads.problems import Mismatch
from xmlpipeline.payloads.regexes import sample_match, xsd_pattern
from xmlpipeline.payloads.scalars import Scalar, option_text
from xmlpipeline.payloads.secret import Masked
from xmlpipeline.payloads.shape import JsonSchema, Shape, XsdTypes

_ALL: Any = type(validators.and_())
_OPTIONAL: Any = type(validators.optional(validators.ge(0)))
_EACH: Any = type(validators.deep_iterable(validators.ge(0)))
_BOUND: Any = type(validators.ge(0))
_MIN_LENGTH: Any = type(validators.min_len(0))
_MAX_LENGTH: Any = type(validators.max_len(0))
_PATTERN: Any = type(validators.matches_re(""))
_ONE_OF: Any = type(validators.in_(()))

_BOUND_WORDS = {">=": "at least", ">": "greater than", "<=": "at most", "<": "less than"}
_BOUND_FACETS = {">=": "minInclusive", ">": "minExclusive", "<=": "maxInclusive", "<": "maxExclusive"}
_BOUND_KEYWORDS = {">=": "minimum", ">": "exclusiveMinimum", "<=": "maximum", "<": "exclusiveMaximum"}
_MAX_OCCURS = 2**30 - 1  # libxml2 reads anything larger as "unbounded", or not at all.
_PYTHON_ONLY = re.compile(r"\(\?[^:=!]|\\[AZz]|[*+?}]\+")  # JSON Schema's patterns are JavaScript's.
_ESCAPED_TEXT = r"[\s\S]*_x[0-9A-F]{4}_[\s\S]*"
_NON_ASCII_TEXT = r"[\t\n\r -~]*[^\t\n\r -~][\s\S]*"


def flattened(validator: Any) -> Iterator[Any]:
    """The single validators that a value other than None must pass."""
    if isinstance(validator, _ALL):
        for part in validator._validators:
            yield from flattened(part)
    elif isinstance(validator, _OPTIONAL):
        yield from flattened(validator.validator)
    elif validator is not None:
        yield validator


def requirement(validator: Any) -> str | None:
    """What a known validator demands, without the value that attrs would quote."""
    if isinstance(validator, _BOUND):
        return f"must be {_BOUND_WORDS[validator.compare_op]} {validator.bound}"
    if isinstance(validator, _MIN_LENGTH):
        return f"must have a length of at least {validator.min_length}"
    if isinstance(validator, _MAX_LENGTH):
        return f"must have a length of at most {validator.max_length}"
    if isinstance(validator, _PATTERN):
        return f"must match the pattern {excerpt(str(validator.pattern.pattern), 200)}"
    return None


def constrained(shape: Shape, validator: Any) -> Shape:
    """`shape`, described as narrowly as `validator` allows."""
    rules = list(flattened(validator))
    if not rules:
        return shape
    if isinstance(shape, Nullable | Masked):
        return type(shape)(constrained(shape.inner, validator))
    if isinstance(shape, Collection):
        return _constrained_collection(shape, rules)
    if isinstance(shape, scalars.Text | scalars.Integer) and (choice := _choice(shape, rules)):
        return choice
    if isinstance(shape, scalars.Text | scalars.Bytes):
        return Sized(shape, rules)
    if isinstance(
        shape, scalars.Integer | scalars.Float | scalars.DecimalNumber | scalars.Date | scalars.DateTime
    ):
        return Bounded(shape, rules)
    return shape


def _lengths(rules: Sequence[Any]) -> tuple[int, int | None]:
    minimum = max((rule.min_length for rule in rules if isinstance(rule, _MIN_LENGTH)), default=0)
    maximum = min((rule.max_length for rule in rules if isinstance(rule, _MAX_LENGTH)), default=None)
    return max(minimum, 0), maximum if maximum is not None and maximum <= _MAX_OCCURS else None


def _constrained_collection(shape: Collection, rules: list[Any]) -> Shape:
    member = shape.member
    deep = [rule for rule in rules if isinstance(rule, _EACH)]
    if deep and isinstance(shape, ListOf):
        member = constrained(member, validators.and_(*(rule.member_validator for rule in deep)))
    own = [part for rule in deep for part in flattened(rule.iterable_validator)]
    return shape.limited(member, *_lengths(rules + own))


def _choice(shape: Scalar, rules: Sequence[Any]) -> scalars.Choice | None:
    kind = str if isinstance(shape, scalars.Text) else int
    for rule in rules:
        listed = isinstance(rule, _ONE_OF) and isinstance(rule.options, list | tuple | set | frozenset)
        options = [option for option in rule.options if option is not None] if listed else []
        if options and all(type(option) is kind for option in options):
            return scalars.Choice({option_text(option): option for option in sorted(options)})
    return None


def _restriction(base: str, facets: Sequence[tuple[str, str]]) -> str:
    body = "".join(f'<xs:{name} value="{value}"/>' for name, value in facets)
    return f'<xs:restriction base="{base}">{body}</xs:restriction>'


class Bounded(Wrapper):
    """A number or a time within a range."""

    inner: Scalar

    def __init__(self, inner: Scalar, rules: Sequence[Any]) -> None:
        super().__init__(inner)
        self._rules = [rule for rule in rules if isinstance(rule, _BOUND)]
        bounds = [(rule.compare_op, self._exactly(rule.bound)) for rule in self._rules]
        lower = [bound for bound in bounds if bound[0][0] == ">" and bound[1] is not None]
        upper = [bound for bound in bounds if bound[0][0] == "<" and bound[1] is not None]
        # XSD takes one bound a side.
        self._bounds = [max(lower, key=lambda bound: bound[1])] if lower else []
        self._bounds += [min(upper, key=lambda bound: bound[1])] if upper else []

    def _exactly(self, bound: Any) -> Any:
        """The bound as a value of the field's type, or None where that would move it."""
        try:
            value = self.inner.validate(bound, 0)
        except Mismatch:
            return None
        return value if value == bound and value not in (math.inf, -math.inf) else None

    def xsd_type(self, types: XsdTypes, hint: str) -> str:
        if not self._bounds or isinstance(self.inner, scalars.DateTime):
            # libxml2 orders times with offsets and fractions differently from Python.
            return self.inner.xsd_type(types, hint)
        facets = [(_BOUND_FACETS[operator], self.inner.lexical(bound)) for operator, bound in self._bounds]
        return types.define(self, hint, "simpleType", lambda: _restriction(self.inner.builtin, facets))

    def json_schema(self, definitions: dict[str, JsonSchema]) -> JsonSchema:
        schema = self.inner.json_schema(definitions)
        for operator, bound in self._bounds:
            if not isinstance(bound, date):
                schema[_BOUND_KEYWORDS[operator]] = float(bound) if isinstance(bound, Decimal) else bound
        return schema

    def example(self, within: tuple[Shape, ...]) -> Any:
        edges = [rule.bound for rule in self._rules]
        step: Any = timedelta(days=1) if isinstance(self.inner, scalars.Date | scalars.DateTime) else 1
        for candidate in self._candidates(edges, step):
            try:
                value = self.inner.validate(candidate, 0)
                if all(rule.compare_func(value, rule.bound) for rule in self._rules):
                    return json.loads(self.inner.view(value))
            except (Mismatch, TypeError):
                continue
        return self.inner.sample

    def _candidates(self, edges: list[Any], step: Any) -> Iterator[Any]:
        yield self.inner.sample
        yield from edges
        for edge in edges:
            if isinstance(self.inner, scalars.Integer):
                edge = round(edge)
            yield from (edge + step, edge - step)
        if edges and (not isinstance(edges[0], date) or isinstance(edges[0], datetime)):
            yield min(edges) + (max(edges) - min(edges)) / 2


class Sized(Wrapper):
    """Text or bytes of a limited length, or text of a pattern."""

    inner: Scalar

    def __init__(self, inner: Scalar, rules: Sequence[Any]) -> None:
        super().__init__(inner)
        self._minimum, self._maximum = _lengths(rules)
        patterns = [rule for rule in rules if isinstance(rule, _PATTERN) and isinstance(inner, scalars.Text)]
        self._pattern: re.Pattern[str] | None = patterns[0].pattern if patterns else None
        self._method: str = patterns[0].match_func.__name__ if patterns else ""

    def xsd_type(self, types: XsdTypes, hint: str) -> str:
        facets = [("minLength", str(self._minimum))] if self._minimum else []
        facets += [] if self._maximum is None else [("maxLength", str(self._maximum))]
        # Facets see the text as written, and an escape is longer than its character. Such text passes the
        # XSD by the union's second member, and is judged by the class's validators.
        exempt = [("pattern", _ESCAPED_TEXT)]
        if self._pattern and (translated := xsd_pattern(self._pattern, self._method)):
            facets.append(("pattern", escape_attribute(translated.text)))
            exempt += [("pattern", _NON_ASCII_TEXT)] if translated.ascii_only else []
        if not facets:
            return self.inner.xsd_type(types, hint)
        body = _restriction(self.inner.builtin, facets)
        if isinstance(self.inner, scalars.Text) and (self._maximum is not None or self._pattern):
            members = f"<xs:simpleType>{body}</xs:simpleType>"
            members += f"<xs:simpleType>{_restriction('xs:string', exempt)}</xs:simpleType>"
            body = f"<xs:union>{members}</xs:union>"
        return types.define(self, hint, "simpleType", lambda: body)

    def json_schema(self, definitions: dict[str, JsonSchema]) -> JsonSchema:
        schema = self.inner.json_schema(definitions)
        if isinstance(self.inner, scalars.Bytes):
            return schema
        if self._minimum:
            schema["minLength"] = self._minimum
        if self._maximum is not None:
            schema["maxLength"] = self._maximum
        pattern = self._pattern
        if pattern and pattern.flags == re.UNICODE and not _PYTHON_ONLY.search(pattern.pattern):
            frame = {"fullmatch": "^(?:{})$", "match": "^(?:{})", "search": "{}"}[self._method]
            schema["pattern"] = frame.format(pattern.pattern)
        return schema

    def example(self, within: tuple[Shape, ...]) -> Any:
        if self._pattern:
            return sample_match(self._pattern, self._minimum)
        text = "text".ljust(self._minimum, "x")[: self._maximum]
        return self.inner.lexical(text.encode()) if isinstance(self.inner, scalars.Bytes) else text
