"""Shapes for the Python side of an agent: its handler, and the types of what it takes and gives."""

import functools
import inspect
from collections.abc import Callable, Iterator
from itertools import islice
from types import SimpleNamespace
from typing import Any, get_type_hints

from xmlpipeline.introspection import is_struct
from xmlpipeline.payloads import PayloadType, SchemaError, class_type, inline_type
from xmlpipeline.settings.mistakes import Mistake
from xmlpipeline.settings.nodes import Items, Live, Node, Scalar, Table, to_data
from xmlpipeline.settings.reading import Reading
from xmlpipeline.settings.shapes import Schema, Shape, Text

_MOST_FIELDS_RECHECKED = 100


class _PythonObject(Shape):
    takes = (Scalar, Live)

    def find(self, node: Scalar | Live, reading: Reading) -> object:
        return node.value if isinstance(node, Live) else reading.code.find(Text().convert(node, reading))

    def schema(self) -> Schema:
        return {"type": "string"}


class Handler(_PythonObject):
    expected = "the dotted name of a function, such as handlers.hello.greet"

    def convert(self, node: Scalar | Live, reading: Reading) -> object:
        handler = self.find(node, reading)
        if not callable(handler) or isinstance(handler, type):
            kind = "a class" if isinstance(handler, type) else f"a value of type {type(handler).__name__}"
            raise Mistake(f"expected a function that takes (payload, ctx), not {kind}")
        if inspect.isgeneratorfunction(handler) or inspect.isasyncgenfunction(handler):
            raise Mistake("a handler returns its answer, and cannot yield; ctx.send and ctx.emit give more")
        try:
            signature = inspect.signature(handler, follow_wrapped=False)
        except (TypeError, ValueError):
            return handler
        try:
            signature.bind(None, None)
        except TypeError:
            takes = ", ".join(signature.parameters)
            raise Mistake(f"a handler is called with (payload, ctx), but this one takes ({takes})") from None
        if next(iter(signature.parameters)) == "ctx":
            raise Mistake("a handler is called with (payload, ctx), but this one takes ctx first")
        return handler


class ClassName(_PythonObject):
    expected = "the dotted name of an attrs class or a dataclass, such as handlers.hello.Greeting"

    def convert(self, node: Scalar | Live, reading: Reading) -> PayloadType:
        found = self.find(node, reading)
        if not is_struct(found):
            raise Mistake("this is not an attrs class or a dataclass; decorate it with @attrs.frozen")
        return _compile(found)


def _compile(cls: type) -> PayloadType:
    try:
        return class_type(cls)
    except SchemaError as error:
        raise Mistake(str(error)) from None


def annotated_class(handler: Callable[..., Any]) -> PayloadType | None:
    """The class that the handler's first parameter is annotated with, if it can be a payload's."""
    try:
        first = next(iter(inspect.signature(handler).parameters.values()))
    except (TypeError, ValueError, StopIteration):
        return None
    function = inspect.unwrap(handler.func if isinstance(handler, functools.partial) else handler)
    namespace = getattr(
        function if inspect.isroutine(function) else type(function).__call__, "__globals__", {}
    )
    try:
        # This annotation alone: the others may name things that only a type checker imports.
        only_first = SimpleNamespace(__annotations__={"payload": first.annotation})
        hint = get_type_hints(only_first, namespace, {})["payload"]
    except Exception as error:
        raise Mistake(f"the annotation of {first.name!r} cannot be resolved: {error}") from None
    if not isinstance(hint, type) or hint.__module__ in ("builtins", "inspect", "typing"):
        return None
    if not is_struct(hint):
        raise Mistake(
            f"{hint.__name__}, the class of {first.name!r}, is not an attrs class or a dataclass; "
            "make it one, or give 'payload' or 'schema'"
        )
    return _compile(hint)


class InlineFields(Shape):
    """Left as a node: its type can be made only once the agent's name is known."""

    takes = (Table,)
    expected = "a mapping of field names to types, such as {question: str, max_words: int?}"

    def convert(self, node: Table, reading: Reading) -> Table:
        return node

    def schema(self) -> Schema:
        return {"type": "object", "additionalProperties": {"type": ["string", "object", "array"]}}


def inline_mistakes(fields: Table, root: str) -> Iterator[Mistake]:
    """The first mistake of each field, where `inline` stops at the first of all."""
    for name, entry in islice(fields.entries.items(), _MOST_FIELDS_RECHECKED):
        try:
            inline(Table(fields.place, {name: entry}), root, root)
        except Mistake as mistake:
            yield mistake


def inline(fields: Table, root: str, ref: str) -> PayloadType:
    data: Any = to_data(fields, lambda leaf: leaf.text if isinstance(leaf, Scalar) else leaf.value)
    try:
        return inline_type(root, data, ref)
    except SchemaError as error:
        raise Mistake(str(error), _locate(fields, error.field).place) from None


def _locate(node: Node, field: tuple[str, ...]) -> Node:
    """The deepest node on the way to a field."""
    if isinstance(node, Items) and len(node.items) == 1:
        return _locate(node.items[0], field)
    if isinstance(node, Table) and field and field[0] in node.entries:
        return _locate(node.entries[field[0]].value, field[1:])
    return node
