"""Reads a mapping into a frozen attrs class, by the class's annotations.

A field's key is its attrs alias, which by default is its name. A field with no default is required. A key
with no value counts as left out, as does an optional one whose variables expand to nothing. `str`, `int`,
`float`, `bool`, `Path`, `Any`, `Literal`, enums, `tuple[T, ...]`, `Mapping[K, V]`, unions and other attrs
classes are understood, as is `Annotated[T, x]` where `x` is a `FieldType`. A field's attrs validators see
its value alone. Checks across fields go in two hooks:

    def check(self, section: Section) -> None: ...               # once this class has been read
    def check_in(self, organism: Any, section: Section) -> None: ...  # once the whole file has
"""

import enum
from collections.abc import Mapping
from contextlib import suppress
from difflib import get_close_matches
from pathlib import Path
from typing import Any

from xmlpipeline.introspection import FieldInfo, TypeInfo, field_docstrings, fields_of
from xmlpipeline.settings import base_types
from xmlpipeline.settings.base_types import FieldType, Schema
from xmlpipeline.settings.field_types import FilePath
from xmlpipeline.settings.load_context import LoadContext, Section
from xmlpipeline.settings.mistakes import Reported, quoted
from xmlpipeline.settings.nodes import Entry, MappingNode, Node, is_null

_SYNONYMS: Mapping[str, str] = {
    "tools": "peers",
    "instructions": "prompt",
    "system": "prompt",
    "mcpServers": "mcp",
    "mcp_servers": "mcp",
}
"""For keys that other runtimes have, and that no likeness of spelling would lead from."""

_MODEL_OPTIONS = ("temperature", "top_p", "top_k", "seed", "reasoning_effort", "thinking", "verbosity")


class Role(enum.Enum):
    """Marks, in `Annotated`, a field that has no key of its own."""

    DERIVED = enum.auto()
    """The loader fills it in."""
    FLAT = enum.auto()
    """Its class's keys are written beside this class's own. With none of them, it keeps its default."""


_SCALARS: Mapping[Any, FieldType] = {
    str: base_types.Text(),
    bool: base_types.Boolean(),
    int: base_types.Number(whole=True),
    float: base_types.Number(),
    Path: FilePath(),
    Any: base_types.Anything(),
}


def field_type_of(info: TypeInfo) -> FieldType:
    if given := info.extra(FieldType):  # type: ignore[type-abstract]
        return given
    inner = tuple(map(field_type_of, info.args))
    match info.kind:
        case "union":
            return inner[0] if len(inner) == 1 else base_types.OneOf(inner)
        case "literal" | "enum":
            return base_types.Choice(info.choices)
        case "sequence" if info.cls is tuple:
            return base_types.ListOf(inner[0])
        case "mapping":
            return base_types.MappingOf(*inner)
        case "struct":
            return StructType(info.cls)
    if info.cls not in _SCALARS:
        raise TypeError(f"a configuration cannot hold {info.cls!r}")
    return _SCALARS[info.cls]


class StructType(FieldType):
    """The field type of an attrs class: a mapping with a key for each field."""

    node_types = (MappingNode,)

    def __init__(self, cls: type) -> None:
        self.cls = cls
        self._fields: dict[str, FieldInfo] = {}
        self._flat: dict[str, StructType] = {}
        self.settings: dict[str, FieldType] = {}
        for field in fields_of(cls):
            info = field.resolve()
            if info.extra(Role) is Role.DERIVED:
                continue
            field_type = field_type_of(info)
            if info.extra(Role) is Role.FLAT and isinstance(field_type, StructType):
                self._flat[field.keyword] = field_type
            else:
                self._fields[field.keyword], self.settings[field.keyword] = field, field_type
        self._optional: set[str] = {key for key, field in self._fields.items() if not field.required}
        for struct in self._flat.values():
            self.settings.update(struct.settings)
            self._optional |= struct._optional
        self._nested = {key: each for key, each in self.settings.items() if isinstance(each, StructType)}

    @property
    def expected(self) -> str:
        return f"a mapping with keys such as {', '.join(list(self.settings)[:3])}"

    def convert(self, node: MappingNode, context: LoadContext) -> Any:
        written = {key: entry for key, entry in node.entries.items() if self._is_given(entry, context)}
        section = Section(MappingNode(node.place, written), context)
        for key, entry in node.entries.items():
            if key not in self.settings:
                self._report_unknown(entry, section)
        return self.build(self._values(section), section)

    def is_left_out(self, node: Node, context: LoadContext) -> bool:
        if not isinstance(node, MappingNode):
            return super().is_left_out(node, context)
        return bool(node.entries) and all(
            key in self.settings and self.settings[key].is_left_out(entry.value, context)
            for key, entry in node.entries.items()
        )

    def _is_given(self, entry: Entry, context: LoadContext) -> bool:
        if is_null(entry.value):
            return False
        if context.keeps_empty or (key := entry.key.text) not in self._optional:
            return True
        return not self.settings[key].is_left_out(entry.value, context)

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
            section.context.after_building.append(lambda organism: built.check_in(organism, section))
        return built

    def _report_unknown(self, entry: Entry, section: Section) -> None:
        key = entry.key.text
        meant = [f"{key}_env"] if f"{key}_env" in self.settings else []
        if meant:
            advice = f"; put the secret in an environment variable, and name that with {meant[0]!r}"
        elif section.context.is_full:
            advice = ""
        elif parents := [name for name, struct in self._nested.items() if key in struct.settings]:
            advice = f"; it belongs under {' or '.join(map(repr, parents))}"
        elif key in _MODEL_OPTIONS and "model" in self.settings:
            advice = "; it belongs under 'options', in an alias under 'models'"
        elif key == "args" and "command" in self.settings:
            advice = "; arguments go in the list under 'command', such as [python, server.py]"
        elif meant := get_close_matches(_SYNONYMS.get(key, key[:100].lower()), self.settings, n=1):
            advice = f"; did you mean {meant[0]!r}?"
        else:
            advice = f"; the keys here are {', '.join(self.settings)}"
        if ":" in key or (is_null(entry.value) and " " in key):
            advice = "; a key is followed by a colon and a space, and text with a comma needs quotes"
        section.context.report(entry.key.place, f"unknown key {quoted(key)}{advice}")
        section.failed.update(name for name in meant if not section.given(name))

    def _values(self, section: Section) -> dict[str, Any]:
        values: dict[str, Any] = {}
        for key, field in self._fields.items():
            if section.given(key):
                try:
                    values[key] = self._read_field(field, section)
                except Reported:
                    section.failed.add(key)
            elif field.required and key not in section.failed:
                section.report(f"the key {key!r} is missing")
                section.failed.add(key)
        for name, struct in self._flat.items():
            if any(map(section.given, struct.settings)):
                with suppress(Reported):
                    values[name] = struct.build(struct._values(section), section)
        return values

    def _read_field(self, field: FieldInfo, section: Section) -> Any:
        key, attribute = field.keyword, field.attribute
        node = section.node.entries[key].value
        value = self.settings[key].read(node, section.context, key)
        if attribute and attribute.validator and not attribute.converter:
            try:
                attribute.validator(None, attribute, value)
            except (ValueError, TypeError) as error:
                section.context.report(node.place, str(error.args[0]))
                raise Reported from None
        return value

    def schema(self) -> Schema:
        docstrings = field_docstrings(self.cls)
        properties = {key: self.settings[key].schema() for key in self._fields}
        for key, field in self._fields.items():
            if field.name in docstrings:
                properties[key]["description"] = docstrings[field.name]
        for struct in self._flat.values():
            properties.update(struct.schema()["properties"])
        schema: Schema = {"type": "object", "properties": properties, "additionalProperties": False}
        if required := [key for key, field in self._fields.items() if field.required]:
            schema["required"] = required
        return schema
