"""Between the text of a simple type and its Python value. Neither way judges the text."""

import base64
import math
import re
from collections.abc import Callable
from datetime import date, time
from decimal import Decimal
from functools import partial
from typing import Any
from uuid import UUID

from xmlpipeline.payloads.escaping import NOT_XML
from xmlpipeline.payloads.parsing import MAX_DIGITS, LongFloat
from xmlpipeline.payloads.problems import Mismatch, expected
from xmlpipeline.payloads.scalars import DecimalNumber, Float, option_of, validate_integer
from xmlpipeline.payloads.xsd.names import base_types, builtin_names, item_type

TextReader = Callable[[str], Any]

_BOOLEANS = {"true": True, "1": True, "false": False, "0": False}
_SMALL_DECIMAL = re.compile(r"-?[0-9](\.[0-9]+)?E-[0-9]{1,4}")
"""How `str` writes a `Decimal` below a millionth."""


def text_reader(simple_type: Any) -> TextReader:
    """Gives a text's value, or the text itself where it has none."""
    if (items := item_type(simple_type)) is not None:
        read = text_reader(items)
        return lambda text: [read(word) for word in text.split()]
    chain = list(base_types(simple_type))
    if members := next((each.member_types for each in chain if hasattr(each, "member_types")), None):
        readers = [text_reader(each) for each in members]
        if len(set(readers)) == 1:
            return readers[0]
        return partial(_read_union, list(zip(members, readers, strict=True)))
    for kind in builtin_names(simple_type):
        if kind in _READERS:
            return _READERS[kind]
    spaces = next((each.white_space for each in chain if each.white_space), None)
    return _collapse if spaces == "collapse" else _replace if spaces == "replace" else str


def _collapse(text: str) -> str:
    return " ".join(text.split())


def _replace(text: str) -> str:
    return text if text.isprintable() else "".join([" " if char.isspace() else char for char in text])


def _read_number(convert: TextReader, text: str) -> Any:
    try:
        return convert(text) if convert is not int or len(text) <= MAX_DIGITS else text.strip()
    except (ValueError, ArithmeticError):
        return text


def _read_decimal(text: str) -> Any:
    # Skipped content is not validated, and may hold what `Decimal` takes and xs:decimal does not.
    return _read_number(Decimal, text) if not text.strip("0123456789.+- \t\r\n") else text


def _read_union(members: list[tuple[Any, TextReader]], text: str) -> Any:
    for member, read in members[:-1]:
        try:
            if member.is_valid(text):
                return read(text)
        except (ValueError, ArithmeticError):
            continue
    return members[-1][1](text)


_READERS: dict[str, TextReader] = {
    "integer": partial(_read_number, int),
    "decimal": _read_decimal,
    "double": partial(_read_number, float),
    "float": partial(_read_number, float),
    "boolean": lambda text: _BOOLEANS.get(text.strip(), text),
    "hexBinary": lambda text: text.strip().upper(),
    "base64Binary": lambda text: "".join(text.split()),
}


def lexical(value: Any, simple_type: Any) -> str:
    """The text of a value. Raises `Mismatch`."""
    value = value if type(value) is str else option_of(value)
    if isinstance(value, str):
        if NOT_XML.search(value):
            raise Mismatch("holds a character that XML cannot")
        if "E-" in value and _SMALL_DECIMAL.fullmatch(value) and "decimal" in builtin_names(simple_type):
            return _number(Decimal(value), [])
        return value
    if isinstance(value, list | tuple) and (items := _items_of(simple_type)) is not None:
        words = [lexical(item, items) for item in value]
        if any(len(word.split()) != 1 for word in words):
            raise Mismatch("an item of this list cannot be empty or hold a space")
        return " ".join(words)
    kinds = builtin_names(simple_type)
    if isinstance(value, date | time):
        return value.isoformat()
    if isinstance(value, UUID):
        return str(value)
    if isinstance(value, bytes):
        return value.hex().upper() if "hexBinary" in kinds else base64.b64encode(value).decode()
    if "string" in kinds or not isinstance(value, int | float | Decimal):
        raise expected("text" if "string" in kinds else "a single value", value)
    return _number(value, kinds)


def _items_of(simple_type: Any) -> Any:
    """The item type of a list, or of the first list in a union."""
    members = [member for each in base_types(simple_type) for member in getattr(each, "member_types", ())]
    found = [item_type(simple_type), *map(_items_of, members)]
    return next((each for each in found if each is not None), None)


def _number(value: float | Decimal, kinds: list[str]) -> str:
    if isinstance(value, bool):
        return "true" if value else "false"
    if isinstance(value, int):
        return str(validate_integer(value))
    if isinstance(value, float) and ("double" in kinds or "float" in kinds or not math.isfinite(value)):
        return Float().lexical(float(value))
    number = DecimalNumber().validate(value.exact if isinstance(value, LongFloat) else value, 0)
    whole = number.to_integral_value()
    return format(whole if "integer" in kinds and whole == number else number, "f")
