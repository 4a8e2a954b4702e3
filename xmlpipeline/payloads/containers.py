"""The shapes that hold other values: lists, dicts, optional values and free-form JSON."""

import copy
import json
import math
from collections import deque
from collections.abc import Callable, Iterable, Mapping, Sequence, Set, ValuesView
from contextlib import suppress
from json.encoder import encode_basestring
from typing import Any, ClassVar, Self

from lxml import etree

from xmlpipeline.errors import Malformed, Problem
from xmlpipeline.payloads.escaping import XML_SPACE, escape_attribute, escape_text, unescape
from xmlpipeline.payloads.parsing import parse_json
from xmlpipeline.payloads.problems import MAX_PROBLEMS, Mismatch, TooDeep, Unreadable, expected, key_step
from xmlpipeline.payloads.scalars import Scalar, validate_integer, validate_text
from xmlpipeline.payloads.shape import NIL, JsonSchema, Shape, XsdTypes, element_xsd, read_element

Validate = Callable[[Any, int], Any]


def _validate_items(validate: Validate, items: Iterable[Any], levels: int) -> list[Any]:
    valid = []
    problems: list[Problem] = []
    for index, item in enumerate(items):
        if levels <= 0:
            raise TooDeep
        try:
            valid.append(validate(item, levels - 1))
        except Mismatch as mismatch:
            problems += mismatch.under(f"[{index}]")
            if len(problems) >= MAX_PROBLEMS:
                break
    if problems:
        raise Mismatch(problems)
    return valid


def _validate_entries(validate: Validate, entries: Mapping[Any, Any], levels: int) -> dict[str, Any]:
    valid = {}
    problems: list[Problem] = []
    for given_key, item in entries.items():
        if levels <= 0:
            raise TooDeep
        if len(problems) >= MAX_PROBLEMS:
            break
        try:
            key = validate_text(given_key)
        except Mismatch as mismatch:
            problems.append(Problem("", f"a key: {mismatch.problems[0].problem}"))
            continue
        try:
            valid[key] = validate(item, levels - 1)
        except Mismatch as mismatch:
            problems += mismatch.under(key_step(key))
    if problems:
        raise Mismatch(problems)
    return valid


class Collection(Shape):
    """A wrapper element with one child for each member, so that an empty one differs from an absent one."""

    def __init__(self, member: Shape, minimum: int = 0, maximum: int | None = None) -> None:
        self.member = member
        self.minimum = minimum
        self.maximum = maximum

    def parts(self) -> Sequence[Shape]:
        return (self.member,)

    def is_recursive(self, within: tuple[Shape, ...]) -> bool:
        return self.member.is_recursive(within)

    def limited(self, member: Shape, minimum: int, maximum: int | None) -> Self:
        """The same kind of collection, with other members and sizes."""
        other = copy.copy(self)
        other.member, other.minimum, other.maximum = member, minimum, maximum
        return other

    def _member_view(self, member: Any) -> str:
        return "null" if member is None else self.member.view(member)

    def _sequence_type(self, types: XsdTypes, hint: str, tag: str, member_type: Callable[[], str]) -> str:
        maximum = "unbounded" if self.maximum is None else self.maximum
        occurs = f' minOccurs="{self.minimum}" maxOccurs="{maximum}"'

        def body() -> str:
            return f"<xs:sequence>{element_xsd(tag, self.member, member_type(), occurs)}</xs:sequence>"

        return types.define(self, hint, "complexType", body)

    def _size_schema(self, noun: str) -> JsonSchema:
        minimum = {f"min{noun}": self.minimum} if self.minimum else {}
        return minimum if self.maximum is None else minimum | {f"max{noun}": self.maximum}

    def _example_size(self, within: tuple[Shape, ...]) -> int:
        if self.maximum == 0 or self.is_recursive(within):
            return self.minimum
        return max(self.minimum, 1)


class ListOf(Collection):
    children = "<item> elements"

    def validate(self, value: Any, levels: int) -> Sequence[Any]:
        if not isinstance(value, list | tuple):
            raise expected("a list", value)
        return _validate_items(self.member.validate, value, levels)

    def xml(self, value: Any, secrets: list[str] | None) -> str:
        write = self.member.xml
        return "".join(
            [f"<item{NIL}/>" if item is None else f"<item>{write(item, secrets)}</item>" for item in value]
        )

    def view(self, value: Any) -> str:
        return f"[{','.join(map(self._member_view, value))}]"

    def read(self, element: etree._Element) -> Any:
        if any(child.tag != "item" for child in element):
            return Unreadable("each member of a list must be an <item> element")
        return [read_element(self.member, child) for child in element]

    def xsd_type(self, types: XsdTypes, hint: str) -> str:
        return self._sequence_type(types, hint, "item", lambda: self.member.xsd_type(types, f"{hint}.item"))

    def json_schema(self, definitions: dict[str, JsonSchema]) -> JsonSchema:
        return {"type": "array", "items": self.member.json_schema(definitions)} | self._size_schema("Items")

    def example(self, within: tuple[Shape, ...]) -> Any:
        return [self.member.example(within) for _ in range(self._example_size(within))]


class IterableOf(ListOf):
    """For `Iterable[T]` and `Collection[T]`. What arrives is a list."""

    def validate(self, value: Any, levels: int) -> Sequence[Any]:
        is_other = isinstance(value, Set | ValuesView | range | deque)
        return super().validate(list(value) if is_other else value, levels)


class TupleOf(ListOf):
    def validate(self, value: Any, levels: int) -> Sequence[Any]:
        return tuple(super().validate(value, levels))


class SetOf(ListOf):
    """Written in the order of its members' XML, so that equal sets give equal text in every process."""

    cls: ClassVar[Callable[[Any], Any]] = set

    def validate(self, value: Any, levels: int) -> Any:
        items = super().validate(list(value) if isinstance(value, Set) else value, levels)
        try:
            return type(self).cls(items)
        except TypeError:
            raise Mismatch("holds a list or an object, which cannot be in a set") from None

    def _ordered(self, value: Any) -> list[Any]:
        write = self.member.xml
        return sorted(value, key=lambda item: (False, "") if item is None else (True, write(item, None)))

    def xml(self, value: Any, secrets: list[str] | None) -> str:
        return super().xml(self._ordered(value), secrets)

    def view(self, value: Any) -> str:
        return super().view(self._ordered(value))

    def json_schema(self, definitions: dict[str, JsonSchema]) -> JsonSchema:
        return super().json_schema(definitions) | {"uniqueItems": True}


class FrozenSetOf(SetOf):
    cls = frozenset


class DictOf(Collection):
    children = '<entry key="..."> elements'

    def validate(self, value: Any, levels: int) -> dict[str, Any]:
        if not isinstance(value, Mapping):
            raise expected("an object", value)
        return _validate_entries(self.member.validate, value, levels)

    def xml(self, value: Any, secrets: list[str] | None) -> str:
        entries = []
        for key, item in value.items():
            rest = f"{NIL}/>" if item is None else f">{self.member.xml(item, secrets)}</entry>"
            entries.append(f'<entry key="{escape_attribute(key)}"{rest}')
        return "".join(entries)

    def view(self, value: Any) -> str:
        entries = [f"{encode_basestring(key)}:{self._member_view(item)}" for key, item in value.items()]
        return f"{{{','.join(entries)}}}"

    def read(self, element: etree._Element) -> Any:
        entries: dict[str, Any] = {}
        for child in element:
            key = child.get("key")
            if child.tag != "entry" or key is None:
                return Unreadable('each member of a dict must be an <entry key="..."> element')
            key = unescape(key)
            entries[key] = (
                Unreadable("appears twice") if key in entries else read_element(self.member, child, "key")
            )
        return entries

    def xsd_type(self, types: XsdTypes, hint: str) -> str:
        def entry() -> str:
            content = "complexContent" if self.member.children else "simpleContent"
            base = self.member.xsd_type(types, f"{hint}.value")
            return (
                f'<xs:{content}><xs:extension base="{base}">'
                '<xs:attribute name="key" type="xs:string" use="required"/>'
                f"</xs:extension></xs:{content}>"
            )

        return self._sequence_type(
            types, hint, "entry", lambda: types.define((self, "entry"), f"{hint}.entry", "complexType", entry)
        )

    def json_schema(self, definitions: dict[str, JsonSchema]) -> JsonSchema:
        values = self.member.json_schema(definitions)
        return {"type": "object", "additionalProperties": values or True} | self._size_schema("Properties")

    def example(self, within: tuple[Shape, ...]) -> Any:
        return {f"key{index + 1}": self.member.example(within) for index in range(self._example_size(within))}


class KeyedDict(DictOf):
    """A dict whose keys are not just any text. Each travels as the text of its JSON value."""

    def __init__(self, keys: Shape, member: Shape) -> None:
        super().__init__(member)
        self._keys = keys

    def _key(self, given: Any) -> Any:
        try:
            return self._keys.validate(given, 0)
        except Mismatch as mismatch:
            with suppress(Malformed, Mismatch):
                if isinstance(given, str) and isinstance(number := parse_json(given), int | float):
                    return self._keys.validate(number, 0)
            raise Mismatch(f"a key: {mismatch.problems[0].problem}") from None

    def _text(self, key: Any) -> str:
        view = self._keys.view(key)
        return json.loads(view) if view.startswith('"') else view

    def _with_text_keys(self, value: Mapping[Any, Any]) -> dict[str, Any]:
        return {self._text(key): item for key, item in value.items()}

    def validate(self, value: Any, levels: int) -> dict[Any, Any]:
        if not isinstance(value, Mapping):
            raise expected("an object", value)
        entries = {self._key(key): item for key, item in value.items()}
        if len(entries) < len(value):
            raise Mismatch("has two keys that mean the same")
        return dict(
            zip(entries, super().validate(self._with_text_keys(entries), levels).values(), strict=True)
        )

    def xml(self, value: Any, secrets: list[str] | None) -> str:
        return super().xml(self._with_text_keys(value), secrets)

    def view(self, value: Any) -> str:
        return super().view(self._with_text_keys(value))

    def json_schema(self, definitions: dict[str, JsonSchema]) -> JsonSchema:
        keys = self._keys.json_schema(definitions)
        if keys.get("type") == "integer":
            keys = {"pattern": "^-?[0-9]+$"}
        elif keys.get("type") != "string":
            keys = {}
        return super().json_schema(definitions) | ({"propertyNames": keys} if keys else {})

    def example(self, within: tuple[Shape, ...]) -> Any:
        key = self._keys.example(within)
        text = key if isinstance(key, str) else json.dumps(key)
        return {text: self.member.example(within)} if self._example_size(within) else {}


class Wrapper(Shape):
    """A shape that behaves as `inner` does, but for what a subclass overrides."""

    def __init__(self, inner: Shape) -> None:
        self.inner = inner
        self.nullable = inner.nullable
        self.children = inner.children

    def parts(self) -> Sequence[Shape]:
        return (self.inner,)

    def is_recursive(self, within: tuple[Shape, ...]) -> bool:
        return self.inner.is_recursive(within)

    def validate(self, value: Any, levels: int) -> Any:
        return self.inner.validate(value, levels)

    def xml(self, value: Any, secrets: list[str] | None) -> str:
        return self.inner.xml(value, secrets)

    def view(self, value: Any) -> str:
        return self.inner.view(value)

    def read(self, element: etree._Element) -> Any:
        return self.inner.read(element)

    def xsd_type(self, types: XsdTypes, hint: str) -> str:
        return self.inner.xsd_type(types, hint)

    def json_schema(self, definitions: dict[str, JsonSchema]) -> JsonSchema:
        return self.inner.json_schema(definitions)

    def example(self, within: tuple[Shape, ...]) -> Any:
        return self.inner.example(within)


class Nullable(Wrapper):
    def __init__(self, inner: Shape) -> None:
        super().__init__(inner)
        self.nullable = True

    def validate(self, value: Any, levels: int) -> Any:
        return None if value is None else self.inner.validate(value, levels)

    def json_schema(self, definitions: dict[str, JsonSchema]) -> JsonSchema:
        schema = self.inner.json_schema(definitions)
        if self.inner.nullable:
            return schema
        if "type" not in schema or "enum" in schema:
            return {"anyOf": [schema, {"type": "null"}]}
        kinds = schema["type"] if isinstance(schema["type"], list) else [schema["type"]]
        return schema | {"type": [*kinds, "null"]}

    def example(self, within: tuple[Shape, ...]) -> Any:
        return None if self.is_recursive(within) else self.inner.example(within)


class AnyJson(Scalar):
    """Any JSON value. Its element holds the JSON text, which keeps 1, 1.0, "1" and true apart."""

    nullable = True
    schema: ClassVar = {}
    sample = "any JSON value"

    def validate(self, value: Any, levels: int) -> Any:
        if value is None or isinstance(value, bool):
            return value
        if isinstance(value, str):
            return validate_text(value)
        if isinstance(value, int):
            return validate_integer(value)
        if isinstance(value, float):
            if not math.isfinite(value):
                raise Mismatch("JSON has no NaN or infinity")
            return float(value)
        if isinstance(value, list | tuple):
            return _validate_items(self.validate, value, levels)
        if isinstance(value, Mapping):
            return _validate_entries(self.validate, value, levels)
        raise expected("a JSON value", value)

    def xml(self, value: Any, secrets: list[str] | None) -> str:
        return escape_text(self.view(value))

    def view(self, value: Any) -> str:
        return _ENCODER.encode(value)

    def read(self, element: etree._Element) -> Any:
        text = unescape(element.text or "")
        try:
            return parse_json(text)
        except Malformed:
            # People and models leave the quotes off plain text. Broken JSON is another matter.
            if text.lstrip(XML_SPACE).startswith(("{", "[", '"')):
                return Unreadable("is not well-formed JSON")
            return text

    def xsd_type(self, types: XsdTypes, hint: str) -> str:
        return types.define(AnyJson, "JSON", "simpleType", lambda: '<xs:restriction base="xs:string"/>')


_ENCODER = json.JSONEncoder(ensure_ascii=False, allow_nan=False, separators=(",", ":"))
