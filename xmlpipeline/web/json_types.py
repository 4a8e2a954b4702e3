"""The JSON types of requests and replies. One type reads, writes and describes, so the three agree."""

import enum
import inspect
import math
import re
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from datetime import UTC, datetime
from typing import Any

import attrs

from xmlpipeline.errors import (
    MAX_PROBLEMS,
    Malformed,
    Problem,
    TooLarge,
    suggestion,
    validation_error,
    validation_errors,
)
from xmlpipeline.introspection import FieldInfo

MAX_SAFE_INTEGER = 2**53 - 1
"""Every JSON client and both databases hold integers up to this exactly."""

JsonSchema = dict[str, Any]
_MAX_COMPARED = 1000
_UNSTORABLE = re.compile("[\x00\ud800-\udfff]")
_LOST_PLUS = re.compile(r"([T ]\d[\d:.,]*) (\d\d(:?\d\d)?)$")


@attrs.frozen
class Range:
    """Bounds on a number, both inclusive."""

    minimum: float = -MAX_SAFE_INTEGER
    maximum: float = MAX_SAFE_INTEGER


@attrs.frozen
class Length:
    """Bounds on the characters of a text or the items of a list."""

    minimum: int = 0
    maximum: int | None = None
    too_large: bool = False
    """Whether more than the maximum is a 413, and not a 400."""

    def check(self, size: int, unit: str, path: str) -> None:
        if size < self.minimum:
            raise validation_error(
                path, "must not be empty" if size == 0 else f"needs at least {self.minimum} {unit}"
            )
        if self.maximum is not None and size > self.maximum:
            problem = f"has {size} {unit}; the limit is {self.maximum}"
            raise TooLarge(f"{path}: {problem}") if self.too_large else validation_error(path, problem)

    def keywords(self, noun: str) -> JsonSchema:
        bounds = {f"min{noun}": self.minimum, f"max{noun}": self.maximum}
        return {keyword: bound for keyword, bound in bounds.items() if bound}


def is_storable(text: str) -> bool:
    """Whether both databases can hold the text: it has no NUL and no lone surrogate."""
    return _UNSTORABLE.search(text) is None


class Definitions:
    """The named schemas of one document. Generated clients keep the names, so none depends on order."""

    def __init__(self) -> None:
        self.schemas: dict[str, JsonSchema] = {}
        self._seen: set[tuple[JsonObject, bool]] = set()

    def reference(self, obj: "JsonObject", reading: bool) -> JsonSchema:
        if (obj, reading) not in self._seen:
            self._seen.add((obj, reading))
            definition = obj.definition(self, reading)
            if self.schemas.setdefault(obj.name, definition) != definition:
                raise TypeError(f"two different schemas are called {obj.name}; rename one")
        return {"$ref": f"#/components/schemas/{obj.name}"}


class JsonType(ABC):
    """The compiled form of one annotation of a request or a reply."""

    @abstractmethod
    def read(self, value: Any, path: str) -> Any:
        """The Python value of parsed JSON. Raises `Malformed`, naming the field."""

    def from_text(self, text: str) -> Any:
        """The JSON value that a query parameter spells; the text itself if it spells none."""
        return text

    @property
    def needs_text(self) -> bool:
        """Whether an empty query parameter is a mistake, and not the same as none."""
        return False

    def write(self, value: Any) -> Any:
        return value

    def writes(self, value: Any) -> bool:
        """Whether, in a union, this is the member that must write the value."""
        return False

    @abstractmethod
    def schema(self, definitions: Definitions, reading: bool) -> JsonSchema: ...


class Anything(JsonType):
    def read(self, value: Any, path: str) -> Any:
        return value

    def schema(self, definitions: Definitions, reading: bool) -> JsonSchema:
        return {}


@attrs.frozen
class Text(JsonType):
    length: Length

    def read(self, value: Any, path: str) -> str:
        if not isinstance(value, str):
            raise validation_error(path, "must be text")
        self.length.check(len(value), "characters", path)
        if not is_storable(value):
            raise validation_error(path, "must not hold a NUL or a lone surrogate")
        return value

    @property
    def needs_text(self) -> bool:
        return self.length.minimum > 0

    def schema(self, definitions: Definitions, reading: bool) -> JsonSchema:
        return {"type": "string", **self.length.keywords("Length")}


@attrs.frozen
class Number(JsonType):
    whole: bool
    range: Range

    def read(self, value: Any, path: str) -> float:
        if self.whole and isinstance(value, float) and value.is_integer():
            value = int(value)
        if type(value) is not int and (self.whole or not isinstance(value, float)):
            raise validation_error(path, "must be a whole number" if self.whole else "must be a number")
        if not self.range.minimum <= value <= self.range.maximum:
            raise validation_error(path, f"must be from {self.range.minimum} to {self.range.maximum}")
        return int(value) if self.whole else float(value)

    def from_text(self, text: str) -> Any:
        try:
            number = float(text)
        except ValueError:
            return text
        return number if math.isfinite(number) else text

    def schema(self, definitions: Definitions, reading: bool) -> JsonSchema:
        schema: JsonSchema = {"type": "integer" if self.whole else "number"}
        if reading:
            schema.update(minimum=self.range.minimum, maximum=self.range.maximum)
        return schema


class Boolean(JsonType):
    def read(self, value: Any, path: str) -> bool:
        if not isinstance(value, bool):
            raise validation_error(path, "must be true or false")
        return value

    def from_text(self, text: str) -> Any:
        return {"true": True, "1": True, "false": False, "0": False}.get(text.lower(), text)

    def schema(self, definitions: Definitions, reading: bool) -> JsonSchema:
        return {"type": "boolean"}


class Timestamp(JsonType):
    """ISO 8601. A time with no offset is UTC, and a `+` that a URL turned into a space is put back."""

    def read(self, value: Any, path: str) -> datetime:
        try:
            moment = datetime.fromisoformat(_LOST_PLUS.sub(r"\1+\2", value[:64].upper()))
            return moment.astimezone(UTC) if moment.tzinfo else moment.replace(tzinfo=UTC)
        except (AttributeError, KeyError, TypeError, ValueError, OverflowError):
            raise validation_error(path, "must be an ISO 8601 time, such as 2024-01-15T10:00:00Z") from None

    def write(self, value: datetime) -> str:
        return value.astimezone(UTC).isoformat(timespec="microseconds").replace("+00:00", "Z")

    def writes(self, value: Any) -> bool:
        return isinstance(value, datetime)

    def schema(self, definitions: Definitions, reading: bool) -> JsonSchema:
        return {"type": "string", "format": "date-time"}


class Choice(JsonType):
    def __init__(self, members: Iterable[Any]) -> None:
        self._members = [(self.write(member), member) for member in members]

    def read(self, value: Any, path: str) -> Any:
        for spelling, member in self._members:
            if type(spelling) is type(value) and spelling == value:
                return member
        raise validation_error(
            path, "must be one of " + ", ".join(str(spelling) for spelling, _ in self._members)
        )

    def write(self, value: Any) -> Any:
        return value.value if isinstance(value, enum.Enum) else value

    def writes(self, value: Any) -> bool:
        return isinstance(value, enum.Enum)

    def schema(self, definitions: Definitions, reading: bool) -> JsonSchema:
        spellings = [spelling for spelling, _ in self._members]
        # Generators of clients need the type, and some of them cannot make an enum of booleans.
        if all(isinstance(spelling, bool) for spelling in spellings):
            return {"type": "boolean", **({"const": spellings[0]} if len(spellings) == 1 else {})}
        if all(isinstance(spelling, str) for spelling in spellings):
            return {"type": "string", "enum": spellings}
        return {"enum": spellings}


@attrs.frozen
class OneOf(JsonType):
    """A union. The first member that reads a value is the one meant."""

    members: tuple[JsonType, ...]
    nullable: bool

    def read(self, value: Any, path: str) -> Any:
        if value is None and self.nullable:
            return None
        refusals = []
        for member in self.members:
            try:
                return member.read(value, path)
            except Malformed as refusal:
                refusals.append(refusal)
        for refused in refusals:
            if any(problem.path != path for problem in refused.details):
                raise refused
        raise validation_error(path, ", or ".join(refused.details[0].problem for refused in refusals))

    def from_text(self, text: str) -> Any:
        for member in self.members:
            if (value := member.from_text(text)) is not text:
                return value
        return text

    @property
    def needs_text(self) -> bool:
        return all(member.needs_text for member in self.members)

    def write(self, value: Any) -> Any:
        for member in self.members:
            if member.writes(value):
                return member.write(value)
        return value

    def schema(self, definitions: Definitions, reading: bool) -> JsonSchema:
        options = [member.schema(definitions, reading) for member in self.members]
        return {"anyOf": [*options, {"type": "null"}] if self.nullable else options}


@attrs.frozen
class Array(JsonType):
    item: JsonType
    length: Length
    container: type
    comma_separated: bool = True

    def read(self, value: Any, path: str) -> Any:
        if not isinstance(value, list):
            raise validation_error(path, "must be a list")
        self.length.check(len(value), "items", path)
        return self.container(self.item.read(item, f"{path}[{index}]") for index, item in enumerate(value))

    def from_text(self, text: str) -> Any:
        if not self.comma_separated:
            return [self.item.from_text(text)]
        return [self.item.from_text(part.strip()) for part in text.split(",") if part.strip()]

    @property
    def needs_text(self) -> bool:
        return self.item.needs_text

    def write(self, value: Any) -> Any:
        return [self.item.write(item) for item in value]

    def writes(self, value: Any) -> bool:
        return isinstance(value, list | tuple)

    def schema(self, definitions: Definitions, reading: bool) -> JsonSchema:
        items = self.item.schema(definitions, reading)
        return {"type": "array", "items": items, **self.length.keywords("Items")}


@attrs.frozen
class Map(JsonType):
    item: JsonType

    def read(self, value: Any, path: str) -> Any:
        if not isinstance(value, dict):
            raise validation_error(path, "must be an object")
        if not all(is_storable(key) for key in value):
            raise validation_error(path, "a key must not hold a NUL or a lone surrogate")
        return {key: self.item.read(item, _child_path(path, key)) for key, item in value.items()}

    def write(self, value: Any) -> Any:
        return {key: self.item.write(item) for key, item in value.items()}

    def writes(self, value: Any) -> bool:
        return isinstance(value, Mapping)

    def schema(self, definitions: Definitions, reading: bool) -> JsonSchema:
        return {"type": "object", "additionalProperties": self.item.schema(definitions, reading)}


@attrs.frozen
class Field:
    """One key of a JSON object."""

    declared: FieldInfo
    json_type: JsonType
    omit_none: bool
    description: str | None

    def schema(self, definitions: Definitions, reading: bool) -> JsonSchema:
        schema = self.json_type.schema(definitions, reading)
        return {**schema, "description": self.description} if self.description else schema


class JsonObject(JsonType):
    """An attrs class. A `ValueError` from its validators is the client's mistake."""

    def __init__(self, cls: type, ignore_unknown: bool) -> None:
        self.name = cls.__name__
        self.fields: dict[str, Field] = {}
        self._cls = cls
        self._ignore_unknown = ignore_unknown

    def read(self, value: Any, path: str) -> Any:
        if not isinstance(value, dict):
            raise validation_error(path, "must be an object" if path else "expected a JSON object")
        arguments = {}
        problems = self._unknown(value, path)
        for key, field in self.fields.items():
            here = _child_path(path, key)
            if key in value:
                try:
                    arguments[field.declared.keyword] = field.json_type.read(value[key], here)
                except Malformed as refusal:
                    problems.extend(refusal.details)
            elif field.declared.required:
                problems.append(Problem(here, "is required"))
        if problems:
            raise validation_errors(problems)
        try:
            return self._cls(**arguments)
        except ValueError as error:
            raise validation_error(path, str(error.args[0])) from None

    def read_query(self, parameters: Iterable[tuple[str, str]]) -> Any:
        """A list may be repeated. Unknown parameters are ignored unless misspelt, and most empty ones too."""
        given: dict[str, Any] = {}
        for key, text in parameters:
            if key not in self.fields and (advice := suggestion(key, self.fields, cutoff=0.75)):
                raise validation_error(key[:100], f"is not a known parameter{advice}")
            if key not in self.fields or not (text or self.fields[key].json_type.needs_text):
                continue
            value = self.fields[key].json_type.from_text(text)
            if key not in given:
                given[key] = value
            elif isinstance(value, list):
                given[key] += value
            else:
                raise validation_error(key, "is given more than once")
        return self.read(given, "")

    def _unknown(self, value: dict[str, Any], path: str) -> list[Problem]:
        """Even where unknown keys are ignored, a misspelling of a field that is absent is not."""
        keys = [key for key in value if key not in self.fields]
        if keys and self._ignore_unknown:
            absent = {_normalized(key) for key in self.fields if key not in value}
            keys = [key for key in keys[:_MAX_COMPARED] if suggestion(_normalized(key), absent, cutoff=0.85)]
        return [
            Problem(_child_path(path, key), f"is not a known field{suggestion(key, self.fields)}")
            for key in keys[:MAX_PROBLEMS]
        ]

    def write(self, value: Any) -> Any:
        written = {}
        for key, field in self.fields.items():
            item = getattr(value, field.declared.name)
            if item is not None:
                written[key] = field.json_type.write(item)
            elif not field.omit_none:
                written[key] = None
        return written

    def writes(self, value: Any) -> bool:
        return type(value) is self._cls

    def schema(self, definitions: Definitions, reading: bool) -> JsonSchema:
        return definitions.reference(self, reading)

    def definition(self, definitions: Definitions, reading: bool) -> JsonSchema:
        fields = self.fields.items()
        schema: JsonSchema = {
            "type": "object",
            "properties": {key: field.schema(definitions, reading) for key, field in fields},
            "required": [
                key for key, field in fields if (field.declared.required if reading else not field.omit_none)
            ],
        }
        if self._cls.__doc__:
            schema["description"] = inspect.cleandoc(self._cls.__doc__)
        if reading and not self._ignore_unknown:
            schema["additionalProperties"] = False
        return schema


def _normalized(key: str) -> str:
    return key.lower().replace("_", "").replace("-", "").removesuffix("s")


def _child_path(path: str, key: str) -> str:
    return f"{path}.{key[:100]}" if path else key[:100]
