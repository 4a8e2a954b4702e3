"""Reads a mapping into a frozen attrs class, by the class's annotations.

A field's key is its attrs alias, which by default is its name. A field with no default is required, and a
key with no value counts as left out. `str`, `int`, `float`, `bool`, `Path`, `Any`, `Literal`, enums,
`tuple[T, ...]`, `Mapping[K, V]`, unions and other attrs classes are understood, as is `Annotated[T, shape]`
for any `Shape`. A field's attrs validators see its value alone. Checks across fields go in two hooks:

    def check(self, section: Section) -> None: ...               # once this class has been read
    def check_in(self, organism: Any, section: Section) -> None: ...  # once the whole file has
"""

import enum
from collections.abc import Iterator, Mapping
from contextlib import suppress
from difflib import get_close_matches
from pathlib import Path
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, Union, get_args, get_origin, get_type_hints

import attrs

from xmlpipeline.settings.docstrings import field_docstrings
from xmlpipeline.settings.kinds import Location
from xmlpipeline.settings.mistakes import Reported, quoted
from xmlpipeline.settings.nodes import Entry, Table, is_null
from xmlpipeline.settings.reading import Reading, Section
from xmlpipeline.settings.shapes import (
    Anything,
    Boolean,
    Choice,
    ListOf,
    MappingOf,
    Number,
    OneOf,
    Schema,
    Shape,
    Text,
)

_OUR_WORDS: Mapping[str, str] = {"tools": "peers", "instructions": "prompt", "system": "prompt"}
"""For keys that other runtimes have, and that no likeness of spelling would lead from."""


class Role(enum.Enum):
    """Marks, in `Annotated`, a field that has no key of its own."""

    DERIVED = enum.auto()
    """The loader fills it in."""
    KEY = enum.auto()
    """It takes the key under which its class stands in a `Mapping`. It needs a default."""
    FLAT = enum.auto()
    """Its class's keys are written beside this class's own. With none of them, it keeps its default."""


def shape_of(annotation: Any) -> Shape:
    origin, arguments = get_origin(annotation), get_args(annotation)
    if origin is Annotated:
        shapes = [mark for mark in arguments[1:] if isinstance(mark, Shape)]
        return shapes[-1] if shapes else shape_of(arguments[0])
    if origin in (Union, UnionType):
        shapes = [shape_of(argument) for argument in arguments if argument is not NoneType]
        return shapes[0] if len(shapes) == 1 else OneOf(tuple(shapes))
    if origin is Literal:
        return Choice(arguments)
    if origin is tuple:
        return ListOf(shape_of(arguments[0]))
    if origin in (Mapping, dict):
        return _Keyed(shape_of(arguments[0]), shape_of(arguments[1]))
    if isinstance(annotation, enum.EnumType):
        return Choice(tuple(annotation))
    if attrs.has(annotation):
        return Record(annotation)
    simple = {str: Text(), bool: Boolean(), int: Number(whole=True), float: Number(), Path: Location()}
    if annotation in simple:
        return simple[annotation]
    if annotation is Any:
        return Anything()
    raise TypeError(f"a configuration cannot hold {annotation!r}")


class _Keyed(MappingOf):
    def convert(self, node: Table, reading: Reading) -> dict[Any, Any]:
        values = super().convert(node, reading)
        if isinstance(self.value, Record) and (field := self.value.key_field):
            return {key: attrs.evolve(value, **{field: key}) for key, value in values.items()}
        return values


@attrs.frozen
class Setting:
    attribute: "attrs.Attribute[Any]"
    shape: Shape

    @property
    def required(self) -> bool:
        return self.attribute.default is attrs.NOTHING


class Record(Shape):
    """The shape of an attrs class."""

    takes = (Table,)

    def __init__(self, cls: type) -> None:
        self.cls = cls
        self.key_field: str | None = None
        self._own: dict[str, Setting] = {}
        self._flat: dict[str, Record] = {}
        hints = get_type_hints(cls, include_extras=True)
        for attribute in attrs.fields(cls):
            marks = getattr(hints[attribute.name], "__metadata__", ())
            if Role.KEY in marks:
                self.key_field = attribute.alias
            if Role.DERIVED in marks or Role.KEY in marks or not attribute.init:
                continue
            shape = shape_of(hints[attribute.name])
            if Role.FLAT in marks and isinstance(shape, Record):
                self._flat[attribute.alias] = shape
            else:
                self._own[attribute.alias] = Setting(attribute, shape)
        self.settings = dict(self._own)
        for record in self._flat.values():
            self.settings.update(record.settings)

    @property
    def expected(self) -> str:
        return f"a mapping with keys such as {', '.join(list(self.settings)[:3])}"

    def convert(self, node: Table, reading: Reading) -> Any:
        written = {key: entry for key, entry in node.entries.items() if not is_null(entry.value)}
        section = Section(Table(node.place, written), reading)
        for key, entry in node.entries.items():
            if key not in self.settings:
                self._report_unknown(entry, section)
        return self.build(self._values(section), section)

    def build(self, values: dict[str, Any], section: Section) -> Any:
        """Make the instance from the values that could be read, and run its hooks."""
        if not section.failed.isdisjoint(self.settings):
            raise Reported
        try:
            built = self.cls(**values)
        except ValueError as error:
            section.report(str(error))
            raise Reported from None
        if hasattr(built, "check"):
            built.check(section)
        if hasattr(built, "check_in"):
            section.reading.after_building.append(lambda organism: built.check_in(organism, section))
        return built

    def _report_unknown(self, entry: Entry, section: Section) -> None:
        key = entry.key.text
        meant = [f"{key}_env"] if f"{key}_env" in self.settings else []
        if meant:
            advice = f"; put the secret in an environment variable, and name that with {meant[0]!r}"
        elif section.reading.is_full:
            advice = ""
        elif homes := self._sections_with(key):
            advice = f"; it belongs under {' or '.join(map(repr, homes))}"
        elif meant := get_close_matches(_OUR_WORDS.get(key, key[:100].lower()), self.settings, n=1):
            advice = f"; did you mean {meant[0]!r}?"
        else:
            advice = f"; the keys here are {', '.join(self.settings)}"
        if ":" in key or (is_null(entry.value) and " " in key):
            advice = "; a key is followed by a colon and a space, and text with a comma needs quotes"
        section.reading.report(entry.key.place, f"unknown key {quoted(key)}{advice}")
        section.failed.update(name for name in meant if not section.given(name))

    def _sections_with(self, key: str) -> list[str]:
        """Where a key that is not indented far enough belongs."""
        shapes = {name: setting.shape for name, setting in self.settings.items()}
        return [name for name, shape in shapes.items() if isinstance(shape, Record) and key in shape.settings]

    def _values(self, section: Section) -> dict[str, Any]:
        values: dict[str, Any] = {}
        for key, setting in self._own.items():
            try:
                values.update(self._read_setting(key, setting, section))
            except Reported:
                section.failed.add(key)
        for name, record in self._flat.items():
            if any(map(section.given, record.settings)):
                with suppress(Reported):
                    values[name] = record.build(record._values(section), section)
        return values

    def _read_setting(self, key: str, setting: Setting, section: Section) -> Iterator[tuple[str, Any]]:
        if not section.given(key):
            if setting.required and key not in section.failed:
                section.report(f"the key {key!r} is missing")
                raise Reported
            return
        node = section.node.entries[key].value
        value = setting.shape.read(node, section.reading, key)
        if setting.attribute.validator and not setting.attribute.converter:
            try:
                setting.attribute.validator(None, setting.attribute, value)
            except (ValueError, TypeError) as error:
                section.reading.report(node.place, str(error.args[0]))
                raise Reported from None
        yield key, value

    def schema(self) -> Schema:
        docstrings = field_docstrings(self.cls)
        properties = {key: setting.shape.schema() for key, setting in self._own.items()}
        for key, setting in self._own.items():
            if setting.attribute.name in docstrings:
                properties[key]["description"] = docstrings[setting.attribute.name]
        for record in self._flat.values():
            properties.update(record.schema()["properties"])
        schema: Schema = {"type": "object", "properties": properties, "additionalProperties": False}
        if required := [key for key, setting in self._own.items() if setting.required]:
            schema["required"] = required
        return schema
