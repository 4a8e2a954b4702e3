"""The shape of named fields, whether they come from a class or from YAML."""

import json
import re
from collections.abc import Callable, Mapping, Sequence
from json.encoder import encode_basestring
from typing import Any

import attrs
from lxml import etree

from xmlpipeline.errors import Problem, suggestion
from xmlpipeline.introspection import ABSENT, field_values
from xmlpipeline.payloads.escaping import escape_text, excerpt
from xmlpipeline.payloads.problems import MAX_PROBLEMS, Mismatch, TooDeep, Unreadable, expected
from xmlpipeline.payloads.secret import holds_secrets
from xmlpipeline.payloads.shape import NIL, JsonSchema, Shape, XsdTypes, element_xsd, read_element

_NOT_IN_TAGS = re.compile(r"^[\d.-]|[^\w.-]")


@attrs.frozen
class Field:
    """One field of a struct."""

    name: str
    """In XML and JSON."""
    shape: Shape
    get: Callable[[Any], Any]
    has_default: bool = False
    default: Any = ABSENT
    """ABSENT also where a factory makes the default."""
    description: str = ""
    example: Any = ABSENT
    keyword: str = ""
    """In its class's constructor, if it has a class."""
    attribute: "attrs.Attribute[Any] | None" = None

    @property
    def tag(self) -> str:
        """Its element. An alias or a TypedDict's key, such as `@type`, may not be a name that XML allows."""
        if self.name.isidentifier():
            return self.name
        return _NOT_IN_TAGS.sub(lambda odd: f"_x{ord(odd[0]):04X}_", self.name)

    @property
    def required(self) -> bool:
        return not (self.has_default or self.shape.nullable)

    @property
    def absent_means_none(self) -> bool:
        return self.default is None or not self.has_default


class Fields(dict[str, Any]):
    """The value of an inline payload: `payload["question"]` and `payload.question` are the same.

    A field named like one of a dict's methods (`items`, `values`) is reached by its key only.
    """

    __slots__ = ()

    def __getattr__(self, name: str) -> Any:
        try:
            return self[name]
        except KeyError:
            raise AttributeError(f"the payload has no field {name!r}{suggestion(name, self)}") from None

    def __setattr__(self, name: str, value: Any) -> None:
        self[name] = value


class Struct(Shape):
    """The shape of named fields, in any order. Its values are `Fields`; a subclass makes class instances."""

    children = "an element for each field"

    def __init__(self, name: str, description: str = "") -> None:
        self.name = name
        self.description = description
        self.definition_name: str | None = None
        """Set where the struct contains itself, and so needs a name in JSON Schema."""
        self.set_fields(())

    def set_fields(self, fields: Sequence[Field]) -> None:
        """Apart from construction, because a field's shape may be this very struct."""
        self.fields = tuple(fields)
        self._by_name = {field.name: field for field in fields}
        self._by_tag = {field.tag: field for field in fields}
        self._xml_plan = [
            (
                field.get,
                field.shape.xml,
                f"<{field.tag}>",
                f"</{field.tag}>",
                "" if field.absent_means_none else f"<{field.tag}{NIL}/>",
            )
            for field in fields
        ]
        self._view_plan = [(each.get, each.shape.view, f"{encode_basestring(each.name)}:") for each in fields]

    def parts(self) -> Sequence[Shape]:
        return [field.shape for field in self.fields]

    def validate(self, value: Any, levels: int) -> Any:
        given = value if type(value) is dict or isinstance(value, Mapping) else field_values(value)
        if given is None:
            raise expected(f"an object with the fields of {self.name}", value)
        if levels <= 0 and self.fields:
            raise TooDeep
        values = {}
        problems: list[Problem] = []
        known = 0
        for field in self.fields:
            member = given.get(field.name, ABSENT)
            if member is not ABSENT:
                known += 1
                try:
                    values[field.name] = field.shape.validate(member, levels - 1)
                except Mismatch as mismatch:
                    problems += mismatch.under(field.name)
            elif field.required:
                problems.append(Problem(field.name, "is required"))
            elif not field.has_default:
                values[field.name] = None
        if known < len(given):
            problems += self._unknown_fields(given)
        return self.build(values, problems, levels)

    def build(self, values: dict[str, Any], problems: list[Problem], levels: int) -> Any:
        """The struct's value, from those of its fields that passed; `Mismatch` if there are problems."""
        if problems:
            raise Mismatch(problems)
        return Fields(values)

    def _unknown_fields(self, given: Mapping[Any, Any]) -> list[Problem]:
        droppable = getattr(type(given), "droppable", ())  # Keys that only some receivers have a use for.
        unknown = [key for key in given if key not in self._by_name and key not in droppable][:MAX_PROBLEMS]
        names = [excerpt(key) if isinstance(key, str) else f"<{type(key).__name__} key>" for key in unknown]
        return [
            Problem(name, f"is not a field of {self.name}{suggestion(name, self._by_name)}") for name in names
        ]

    def xml(self, value: Any, secrets: list[str] | None) -> str:
        elements = []
        for get, write, start, end, none in self._xml_plan:
            member = get(value)
            elements.append(none if member is None else f"{start}{write(member, secrets)}{end}")
        return "".join(elements)

    def view(self, value: Any) -> str:
        members = []
        for get, write, key in self._view_plan:
            member = get(value)
            members.append(key + ("null" if member is None else write(member)))
        return f"{{{','.join(members)}}}"

    def read(self, element: etree._Element) -> Any:
        members: dict[str, Any] = {}
        for child in element:
            field = self._by_tag.get(child.tag)
            if field is None:
                members[child.tag] = None
            elif field.name in members:
                members[field.name] = Unreadable("appears twice")
            else:
                members[field.name] = read_element(field.shape, child)
        return members

    def xsd_type(self, types: XsdTypes, hint: str) -> str:
        def body() -> str:
            elements = [
                element_xsd(
                    field.tag,
                    field.shape,
                    field.shape.xsd_type(types, f"{self.name}.{field.tag}"),
                    "" if field.required else ' minOccurs="0"',
                    _documentation(field.description),
                )
                for field in self.fields
            ]
            return f"{_documentation(self.description)}<xs:all>{''.join(elements)}</xs:all>"

        return types.define(self, self.name, "complexType", body)

    def json_schema(self, definitions: dict[str, JsonSchema]) -> JsonSchema:
        name = self.definition_name
        if name is None:
            return self.object_schema(definitions)
        if name not in definitions:
            definitions[name] = {}
            definitions[name] = self.object_schema(definitions)
        return {"$ref": f"#/$defs/{name}"}

    def object_schema(self, definitions: dict[str, JsonSchema]) -> JsonSchema:
        """The JSON Schema itself, never a reference to it."""
        return {
            **({"description": self.description} if self.description else {}),
            "type": "object",
            "properties": {field.name: _field_schema(field, definitions) for field in self.fields},
            "required": [field.name for field in self.fields if field.required],
            "additionalProperties": False,
        }

    def example(self, within: tuple[Shape, ...]) -> Any:
        members = {}
        for field in self.fields:
            if field.example is not ABSENT:
                members[field.name] = field.example
            elif (default := _shown_default(field)) is not ABSENT:
                members[field.name] = default
            elif field.required or field.shape not in (*within, self):
                members[field.name] = field.shape.example((*within, self))
        return members


class SparseStruct(Struct):
    """A struct whose values may lack a field, which is then neither written nor shown."""

    def xml(self, value: Any, secrets: list[str] | None) -> str:
        return "".join(
            [
                none if member is None else f"{start}{write(member, secrets)}{end}"
                for get, write, start, end, none in self._xml_plan
                if (member := get(value)) is not ABSENT
            ]
        )

    def view(self, value: Any) -> str:
        members = [
            key + ("null" if member is None else write(member))
            for get, write, key in self._view_plan
            if (member := get(value)) is not ABSENT
        ]
        return f"{{{','.join(members)}}}"


class DictStruct(SparseStruct):
    """The shape of a `TypedDict`, whose values are plain dicts."""

    def build(self, values: dict[str, Any], problems: list[Problem], levels: int) -> Any:
        if problems:
            raise Mismatch(problems)
        return values


def entry_getter(key: str) -> Callable[[Any], Any]:
    """The `get` of a field of a `SparseStruct` whose values are dicts."""
    return lambda value: value.get(key, ABSENT)


def _documentation(text: str) -> str:
    if not text:
        return ""
    return f"<xs:annotation><xs:documentation>{escape_text(text)}</xs:documentation></xs:annotation>"


def _field_schema(field: Field, definitions: dict[str, JsonSchema]) -> JsonSchema:
    schema = field.shape.json_schema(definitions)
    if field.description:
        schema["description"] = field.description
    if (default := _shown_default(field)) is not ABSENT:
        schema["default"] = default
    return schema


def _shown_default(field: Field) -> Any:
    """The default as a JSON value, if there is one worth showing and it may be shown."""
    if field.default is ABSENT or field.default is None or holds_secrets(field.shape):
        return ABSENT
    try:
        return json.loads(field.shape.view(field.shape.validate(field.default, 8)))
    except (Mismatch, TooDeep):  # The field's converter has yet to turn it into a value.
        return ABSENT
