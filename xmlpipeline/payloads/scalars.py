"""The shapes whose XML content is one piece of text."""

import base64
import math
import re
from collections.abc import Mapping
from datetime import UTC, date, datetime, timedelta, timezone
from decimal import Decimal, InvalidOperation
from enum import Enum
from json.encoder import encode_basestring
from typing import Any, ClassVar
from uuid import UUID

from lxml import etree

from xmlpipeline.payloads.escaping import (
    SURROGATE,
    XML_SPACE,
    escape_attribute,
    escape_text,
    excerpt,
    unescape,
)
from xmlpipeline.payloads.parsing import MAX_DIGITS, LongFloat
from xmlpipeline.payloads.problems import Mismatch, Unreadable, expected
from xmlpipeline.payloads.shape import JsonSchema, Shape, XsdTypes

_INTEGER = re.compile(r"[+-]?[0-9]+")
_NUMBER = re.compile(r"[+-]?(?:[0-9]++(?:\.[0-9]*+)?|\.[0-9]++)(?:[eE][+-]?[0-9]++)?")
_DATE = "[0-9]{4}-[0-9]{2}-[0-9]{2}"
_DATETIME = re.compile(_DATE + r"[T ][0-9]{2}:[0-9]{2}(:[0-9]{2}(\.[0-9]+)?)?(Z|[+-][0-9]{2}(:?[0-9]{2})?)?")
_UUID = "[0-9a-fA-F]{8}-[0-9a-fA-F]{4}-[0-9a-fA-F]{4}-[0-9a-fA-F]{4}-[0-9a-fA-F]{12}"
_INTEGER_BOUND = 10**MAX_DIGITS
_TOO_MANY_DIGITS = f"has more than {MAX_DIGITS} digits"
_NOT_FINITE = {"NaN": math.nan, "Infinity": math.inf, "-Infinity": -math.inf}
_XSD_NOT_FINITE = {"NaN": math.nan, "INF": math.inf, "-INF": -math.inf}


class Scalar(Shape):
    """A shape whose content is text. By default it is written as `lexical` gives it, in XML and in JSON."""

    builtin: ClassVar[str]
    schema: ClassVar[JsonSchema]
    sample: object

    def lexical(self, value: Any) -> str:
        return str(value)

    def xml(self, value: Any, secrets: list[str] | None) -> str:
        return self.lexical(value)

    def view(self, value: Any) -> str:
        return f'"{self.lexical(value)}"'

    def read(self, element: etree._Element) -> Any:
        return self.parse((element.text or "").strip(XML_SPACE))

    def parse(self, text: str) -> Any:
        """XML content as the JSON value that means the same."""
        return text

    def xsd_type(self, types: XsdTypes, hint: str) -> str:
        return self.builtin

    def json_schema(self, definitions: dict[str, JsonSchema]) -> JsonSchema:
        return dict(self.schema)

    def example(self, within: tuple[Shape, ...]) -> Any:
        return self.sample


def validate_text(value: Any) -> str:
    if type(value) is not str:
        if not isinstance(value, str):
            raise expected("text", value)
        value = str.__str__(value)
    if not value.isascii() and SURROGATE.search(value):
        raise Mismatch("holds a lone surrogate, which is not a Unicode character")
    return value  # type: ignore[no-any-return]


def validate_integer(value: int) -> int:
    if not -_INTEGER_BOUND < value < _INTEGER_BOUND:
        raise Mismatch(_TOO_MANY_DIGITS)
    return int(value)


class Text(Scalar):
    builtin = "xs:string"
    schema: ClassVar = {"type": "string"}
    sample = "text"

    def validate(self, value: Any, levels: int) -> str:
        return validate_text(value)

    def xml(self, value: str, secrets: list[str] | None) -> str:
        return escape_text(value)

    def view(self, value: str) -> str:
        return encode_basestring(value)

    def read(self, element: etree._Element) -> str:
        return unescape(element.text or "")


class Integer(Scalar):
    builtin = "xs:integer"
    schema: ClassVar = {"type": "integer"}
    sample = 1

    def validate(self, value: Any, levels: int) -> int:
        if isinstance(value, int) and not isinstance(value, bool):
            return validate_integer(value)
        # JSON does not tell 5.0 from 5. Past 2**53 a float may already have lost digits.
        if type(value) is float and value.is_integer() and abs(value) < 2**53:
            return int(value)
        raise expected("an integer", value)

    def view(self, value: int) -> str:
        return str(value)

    def parse(self, text: str) -> Any:
        if not _INTEGER.fullmatch(text):
            return text
        return int(text) if len(text.lstrip("+-")) <= MAX_DIGITS else Unreadable(_TOO_MANY_DIGITS)


class Float(Scalar):
    builtin = "xs:double"
    schema: ClassVar = {"type": "number"}
    sample = 0.5

    def validate(self, value: Any, levels: int) -> float:
        if isinstance(value, float | int) and not isinstance(value, bool):
            try:
                return float(value)
            except OverflowError:
                raise Mismatch("is too large for a float") from None
        if isinstance(value, str) and value in _NOT_FINITE:
            return _NOT_FINITE[value]
        raise expected("a number", value)

    def lexical(self, value: float) -> str:
        if math.isfinite(value):
            return repr(value)
        return "NaN" if math.isnan(value) else "INF" if value > 0 else "-INF"

    def view(self, value: float) -> str:
        if math.isfinite(value):
            return repr(value)
        return '"NaN"' if math.isnan(value) else '"Infinity"' if value > 0 else '"-Infinity"'

    def parse(self, text: str) -> Any:
        if not _NUMBER.fullmatch(text):
            return _XSD_NOT_FINITE.get(text, text)
        number = float(text)
        return number if math.isfinite(number) else Unreadable("is too large for a float")


class Boolean(Scalar):
    builtin = "xs:boolean"
    schema: ClassVar = {"type": "boolean"}
    sample = True

    def validate(self, value: Any, levels: int) -> bool:
        if isinstance(value, bool):
            return value
        raise expected("true or false", value)

    def lexical(self, value: bool) -> str:
        return "true" if value else "false"

    def view(self, value: bool) -> str:
        return self.lexical(value)

    def parse(self, text: str) -> Any:
        return {"true": True, "1": True, "false": False, "0": False}.get(text, text)


class Bytes(Scalar):
    builtin = "xs:base64Binary"
    schema: ClassVar = {"type": "string", "contentEncoding": "base64"}
    sample = "Ynl0ZXM="

    def validate(self, value: Any, levels: int) -> bytes:
        if isinstance(value, bytes | bytearray | memoryview):
            return bytes(value)
        if not isinstance(value, str):
            raise expected("bytes or base64 text", value)
        try:
            return base64.b64decode("".join(value.split()), validate=True)
        except ValueError:
            raise Mismatch("is not valid base64") from None

    def lexical(self, value: bytes) -> str:
        return base64.b64encode(value).decode()


class DecimalNumber(Scalar):
    """A `Decimal`. It is a string in JSON, because most JSON readers would round a number to a float."""

    builtin = "xs:decimal"
    schema: ClassVar = {"type": ["string", "number"], "pattern": r"^[+-]?([0-9]+(\.[0-9]*)?|\.[0-9]+)$"}
    sample = "9.99"

    def validate(self, value: Any, levels: int) -> Decimal:
        number = self._convert(value)
        if not number.is_finite():
            raise Mismatch("must be a finite decimal number")
        _, digits, exponent = number.as_tuple()
        assert isinstance(exponent, int)
        if max(len(digits), len(digits) + exponent, -exponent) > MAX_DIGITS:
            raise Mismatch(_TOO_MANY_DIGITS)
        # xs:decimal has no exponent. The handler gets the form that a restart would read back.
        return Decimal(self.lexical(number)) if exponent > 0 else number

    def _convert(self, value: Any) -> Decimal:
        if isinstance(value, Decimal):
            return Decimal(value)
        if isinstance(value, LongFloat) and value.exact != Decimal(repr(value)):
            return value.exact
        if isinstance(value, float):
            return Decimal(repr(float(value)))
        if isinstance(value, int) and not isinstance(value, bool):
            return Decimal(validate_integer(value))
        if isinstance(value, str) and _NUMBER.fullmatch(value):
            try:
                return Decimal(value)
            except InvalidOperation:
                raise Mismatch(_TOO_MANY_DIGITS) from None
        raise expected("a decimal number such as 9.99", value)

    def lexical(self, value: Decimal) -> str:
        return format(value, "f")


class Date(Scalar):
    builtin = "xs:date"
    schema: ClassVar = {"type": "string", "format": "date"}
    sample = "2030-01-31"

    def validate(self, value: Any, levels: int) -> date:
        if isinstance(value, date) and not isinstance(value, datetime):
            return date(value.year, value.month, value.day)
        if isinstance(value, str) and re.fullmatch(_DATE, value):
            try:
                return date.fromisoformat(value)
            except ValueError:
                raise Mismatch("is not a day in the calendar") from None
        raise expected(f"a date such as {self.sample}", value)


class DateTime(Scalar):
    """A `datetime`. Naive stays naive; an aware one keeps its instant and offset, but not its zone's name."""

    builtin = "xs:dateTime"
    schema: ClassVar = {"type": "string", "format": "date-time"}
    sample = "2030-01-31T09:30:00+00:00"

    def validate(self, value: Any, levels: int) -> datetime:
        if isinstance(value, str) and _DATETIME.fullmatch(value):
            try:
                value = datetime.fromisoformat(value)
            except ValueError:
                raise Mismatch("is not a time in the calendar") from None
        if not isinstance(value, datetime):
            raise expected(f"a date and time such as {self.sample}", value)
        offset = value.utcoffset()
        zone = None if offset is None else timezone(offset)
        moment = datetime.combine(value.date(), value.time().replace(fold=0), zone)
        if offset is None or (abs(offset) <= timedelta(hours=14) and not offset % timedelta(minutes=1)):
            return moment
        try:
            return moment.astimezone(UTC)  # xs:dateTime cannot hold this offset.
        except OverflowError:
            raise Mismatch("falls outside the years 1 to 9999 in UTC") from None

    def lexical(self, value: datetime) -> str:
        return value.isoformat()


class Uuid(Scalar):
    schema: ClassVar = {"type": "string", "format": "uuid"}
    sample = "123e4567-e89b-42d3-a456-426614174000"

    def validate(self, value: Any, levels: int) -> UUID:
        if isinstance(value, UUID):
            return value
        if isinstance(value, str) and re.fullmatch(_UUID, value):
            return UUID(value)
        raise expected(f"a UUID such as {self.sample}", value)

    def xsd_type(self, types: XsdTypes, hint: str) -> str:
        body = f'<xs:restriction base="xs:token"><xs:pattern value="{_UUID}"/></xs:restriction>'
        return types.define(Uuid, "UUID", "simpleType", lambda: body)


Option = str | int | float | bool


def option_text(option: Option) -> str:
    return str(option).lower() if isinstance(option, bool) else str(option)


def option_of(member: object) -> Any:
    """How an enum member travels: as its value where JSON can hold that, else as its name."""
    if not isinstance(member, Enum):
        return member
    value = member.value
    plain = type(value) in (str, int, bool) or (type(value) is float and math.isfinite(value))
    return value if plain else member.name


class Choice(Scalar):
    """An enum or a `Literal`. `options` maps each XML text to the value that a handler gets."""

    def __init__(self, options: Mapping[str, object]) -> None:
        self._by_text = dict(options)
        self._options: list[Option] = [option_of(member) for member in options.values()]
        self.sample = self._options[0]
        # The type is in the key because True == 1.
        self._by_option = {(type(option_of(each)), option_of(each)): each for each in options.values()}
        self._requirement = "must be one of: " + excerpt(", ".join(map(repr, self._options)), 500)

    def validate(self, value: Any, levels: int) -> Any:
        option = option_of(value)
        if isinstance(option, Option):
            if (type(option), option) in self._by_option:
                return self._by_option[type(option), option]
            if type(option) is int and (float, option) in self._by_option:
                return self._by_option[float, option]
        raise Mismatch(value.problem if isinstance(value, Unreadable) else self._requirement)

    def xml(self, value: Any, secrets: list[str] | None) -> str:
        return escape_text(option_text(option_of(value)))

    def view(self, value: Any) -> str:
        option = option_of(value)
        return encode_basestring(option) if isinstance(option, str) else option_text(option)

    def read(self, element: etree._Element) -> Any:
        text = unescape(element.text or "")
        return self._by_text.get(text, self._by_text.get(text.strip(XML_SPACE), text))

    def xsd_type(self, types: XsdTypes, hint: str) -> str:
        values = "".join(f'<xs:enumeration value="{escape_attribute(text)}"/>' for text in self._by_text)
        body = f'<xs:restriction base="xs:string">{values}</xs:restriction>'
        return types.define(body, hint, "simpleType", lambda: body)

    def json_schema(self, definitions: dict[str, JsonSchema]) -> JsonSchema:
        names = {str: "string", int: "integer", float: "number", bool: "boolean"}
        kinds = {names[type(option)] for option in self._options}
        return ({"type": kinds.pop()} if len(kinds) == 1 else {}) | {"enum": list(self._options)}


SCALARS: Mapping[type, Scalar] = {
    str: Text(),
    int: Integer(),
    float: Float(),
    bool: Boolean(),
    bytes: Bytes(),
    Decimal: DecimalNumber(),
    date: Date(),
    datetime: DateTime(),
    UUID: Uuid(),
}
