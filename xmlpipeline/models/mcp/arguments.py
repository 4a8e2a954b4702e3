"""A tool's JSON Schema as a payload type."""

import json
import re
from collections.abc import Mapping
from typing import Any

from lxml import etree

from xmlpipeline.errors import Invalid
from xmlpipeline.models.json_schema import validation
from xmlpipeline.models.json_schema.cost import is_quick_for, quick_size
from xmlpipeline.models.json_schema.nodes import SchemaNode, wrapped
from xmlpipeline.models.mcp.records import SparseStruct
from xmlpipeline.models.xml.reader import NAME
from xmlpipeline.payloads import Payload, PayloadType, SchemaError, parse_xml
from xmlpipeline.payloads.compiled import StructPayloadType
from xmlpipeline.payloads.containers import AnyJson, DictOf, ListOf, Nullable
from xmlpipeline.payloads.parsing import MAX_DEPTH
from xmlpipeline.payloads.problems import Mismatch, TooDeep
from xmlpipeline.payloads.scalars import Boolean, Float, Integer, Text
from xmlpipeline.payloads.shape import Shape, reachable
from xmlpipeline.pump.unlisted import UNCHECKED_ARGUMENTS

_WRAPPER = "arguments"
_COMBINERS = ("anyOf", "oneOf", "allOf", "if", "dependentSchemas", "dependencies")


class _Number(Float):
    """A JSON number: a whole one stays whole, with all its digits."""

    def validate(self, value: Any, levels: int) -> float:
        return Integer().validate(value, levels) if type(value) is int else super().validate(value, levels)

    def lexical(self, value: float) -> str:
        return str(value) if isinstance(value, int) else super().lexical(value)

    def view(self, value: float) -> str:
        return str(value) if isinstance(value, int) else super().view(value)

    def parse(self, text: str) -> Any:
        whole = Integer().parse(text)
        return whole if isinstance(whole, int) else super().parse(text)


_SCALARS: Mapping[str, Shape] = {
    "string": Text(),
    "integer": Integer(),
    "number": _Number(),
    "boolean": Boolean(),
}


class ToolArguments(PayloadType):
    """The arguments of one tool. Raises `Invalid` if its schema is not a JSON Schema.

    The XSD has an element for each named argument, typed where that is a scalar or a list of them, and
    holding JSON otherwise. One more element holds all other arguments that the schema allows. What an XSD
    cannot say is checked against the schema itself: at once if that is sure to be quick, and otherwise by
    `validated`, just before the call.
    """

    def __init__(self, name: str, schema: Mapping[str, Any], ref: str) -> None:
        self._schema = dict(schema)
        self._checkable = validation.checkable(schema)
        validation.check_schema(self._checkable)
        self._size = quick_size(self._checkable)
        self._node = node = SchemaNode.of(schema)
        self._loose = any(key in schema or key in node.schema for key in _COMBINERS) or any(
            "prefixItems" in node.field(field).schema for field in node.names
        )
        """The named arguments may have other types than they seem to have, or be absent."""
        self._wrapped = bool(schema.get("additionalProperties") and not node.names) or not all(
            re.fullmatch(NAME, field) for field in node.names
        )
        """The JSON view has all arguments together in one field."""
        try:
            self._record = self._compile(name, ref)
        except SchemaError:  # XML Schema 1.0 allows only some scripts in names.
            self._wrapped = True
            self._record = self._compile(name, ref)
        self.name, self.ref, self.xsd = name, ref, self._record.xsd

    def _compile(self, name: str, ref: str) -> StructPayloadType:
        node = self._node
        self._shapes = {} if self._wrapped else {field: _shape(field, node) for field in node.names}
        self._open = self._wrapped or self._loose or _takes_other_names(node)
        self._others = _WRAPPER
        while self._others in self._shapes:
            self._others += "_"
        needed = () if self._loose else node.required
        required = {key: shape for key, shape in self._shapes.items() if key in needed}
        optional: dict[str, Shape] = {
            key: Nullable(shape) for key, shape in self._shapes.items() if key not in needed
        }
        if self._open:
            optional[self._others] = DictOf(AnyJson())
        return StructPayloadType(SparseStruct(name, required, optional), ref)

    def arguments(self, value: Mapping[str, Any]) -> dict[str, Any]:
        """What the server is sent."""
        return dict(value[_WRAPPER] if self._looks_wrapped(value) else value)

    async def validated(
        self, value: Mapping[str, Any], validator: validation.SubprocessValidator
    ) -> dict[str, Any]:
        """The `arguments`, once they have passed the whole schema. Raises `Invalid`."""
        arguments = self.arguments(value)
        if not is_quick_for(self._size, json.dumps(arguments)):
            found = await validator.problems(self._checkable, arguments)
            if isinstance(found, str):
                raise Invalid(f"the arguments could not be checked against the tool's schema: {found}")
            validation.raise_problems(found)
        return arguments

    def check(self, value: object) -> Payload:
        if isinstance(value, Mapping):
            value = self._as_record(self.arguments(value))
        payload = self._record.check(value)
        arguments = self._as_arguments(payload.value)
        if is_quick_for(self._size, json.dumps(arguments)):
            validation.validate(self._checkable, arguments)
        shown = {_WRAPPER: arguments} if self._wrapped or self._looks_wrapped(arguments) else arguments
        view = json.dumps(shown, ensure_ascii=False, separators=(",", ":"))
        return Payload(self.name, payload.xml, view, shown)

    def meaning(self, xml: str, view: str) -> str:
        """The same for a null and an absent argument, and for 1 and 1.0, which format 1 stored alike."""
        arguments, as_floats = json.loads(view), json.loads(view, parse_int=float)
        for name, shape in self._shapes.items():
            if name in arguments and _SCALARS["number"] in reachable(shape):
                arguments[name] = as_floats[name]
        return json.dumps(
            {name: each for name, each in arguments.items() if each is not None}, sort_keys=True
        )

    def from_xml(self, document: str | bytes | etree._Element) -> Payload:
        root = document if isinstance(document, etree._Element) else parse_xml(document)
        if root.tag == UNCHECKED_ARGUMENTS.name:
            return self.check(UNCHECKED_ARGUMENTS.from_xml(root).value[_WRAPPER])
        arguments = self._as_arguments(self._record.from_xml(root).value)
        return self.check({_WRAPPER: arguments} if self._looks_wrapped(arguments) else arguments)

    @property
    def input_schema(self) -> Mapping[str, Any]:
        """As its server has listed it."""
        return self._schema

    def json_schema(self) -> dict[str, Any]:
        return wrapped(self._schema) if self._wrapped else dict(self._schema)

    def example(self) -> Any:
        example = _example(self._node)
        return {_WRAPPER: example} if self._wrapped else example

    def _looks_wrapped(self, value: Mapping[str, Any]) -> bool:
        may_be = self._open and self._others == _WRAPPER
        return may_be and len(value) == 1 and isinstance(value.get(_WRAPPER), Mapping)

    def _as_record(self, arguments: Mapping[str, Any]) -> dict[str, Any]:
        record, others = {}, {}
        for name, given in arguments.items():
            shape = self._shapes.get(name)
            if shape is not None and given is None and not self._takes_null(name):
                continue
            if self._open and (shape is None or (self._loose and not _fits(shape, given))):
                others[name] = given
            else:
                record[name] = given
        return record | ({self._others: others} if others or self._wrapped else {})

    def _as_arguments(self, record: Mapping[str, Any]) -> dict[str, Any]:
        named = {name: given for name, given in record.items() if name in self._shapes}
        return named | dict(record.get(self._others, {}))

    def _takes_null(self, name: str) -> bool:
        field = self._node.field(name)
        return name in self._node.required or field.nullable or None in field.choices or field.kind == "any"


def _takes_other_names(node: SchemaNode) -> bool:
    """A schema that names its arguments and says nothing of others takes none, so that a typo is caught."""
    schema = node.schema
    says_so = any(
        schema.get(key, False) is not False
        for key in ("additionalProperties", "unevaluatedProperties", "patternProperties")
    )
    return says_so or not node.names or not set(node.required) <= set(node.names)


def _fits(shape: Shape, value: object) -> bool:
    try:
        Nullable(shape).validate(value, MAX_DEPTH)
    except (Mismatch, TooDeep):
        return False
    return True


def _shape(name: str, parent: SchemaNode) -> Shape:
    schema = parent.schema["properties"][name]
    kind = schema.get("type") if isinstance(schema, Mapping) else None
    if kind == "array" and isinstance(items := schema.get("items"), Mapping):
        return ListOf(_SCALARS.get(str(items.get("type")), AnyJson()))
    return DictOf(AnyJson()) if kind == "object" else _SCALARS.get(str(kind), AnyJson())


def _example(node: SchemaNode, depth: int = 0) -> Any:
    if given := node.choices or node.schema.get("examples"):
        return given[0]
    if depth > 8:
        return None
    if node.kind == "object":
        return {name: _example(node.field(name), depth + 1) for name in node.required}
    if node.kind == "array":
        return [_example(node.item, depth + 1)]
    if node.kind in ("integer", "number"):
        return node.schema.get("minimum", 1)
    return True if node.kind == "boolean" else "text"
