"""Field types for the Python side of an agent: its handler, and the types of what it takes and gives."""

import inspect
from collections.abc import Callable
from itertools import chain, islice
from typing import Any

from xmlpipeline.introspection import is_payload_class, is_root_model, resolve_annotation
from xmlpipeline.payloads import PayloadType, SchemaError, class_type, inline_type
from xmlpipeline.payloads.classes import PAYLOAD_CLASSES
from xmlpipeline.settings.base_types import FieldType, Schema, Text
from xmlpipeline.settings.functions import written_function
from xmlpipeline.settings.load_context import LoadContext
from xmlpipeline.settings.mistakes import Mistake, Reported
from xmlpipeline.settings.nodes import MappingNode, Node, ObjectNode, ScalarNode, SequenceNode, to_data

_MAX_FIELDS_RECHECKED = 100


class PythonObject(FieldType):
    node_types = (ScalarNode, ObjectNode)

    def find(self, node: ScalarNode | ObjectNode, context: LoadContext) -> object:
        if isinstance(node, ObjectNode):
            return node.value
        return context.resolver.find(Text().convert(node, context))

    def schema(self) -> Schema:
        return {"type": "string"}


class Handler(PythonObject):
    expected = "the dotted name of a function, such as handlers.hello.greet"

    def convert(self, node: ScalarNode | ObjectNode, context: LoadContext) -> object:
        handler = require_function(self.find(node, context), "a function that takes (payload, ctx)")
        if inspect.isgeneratorfunction(handler) or inspect.isasyncgenfunction(handler):
            raise Mistake("a handler returns its answer, and cannot yield; ctx.send and ctx.emit give more")
        try:
            signature = inspect.signature(handler, follow_wrapped=False)
        except (TypeError, ValueError):
            return handler
        try:
            signature.bind(None, None)
        except TypeError:
            parameters = ", ".join(signature.parameters)
            raise Mistake(
                f"a handler is called with (payload, ctx), but this one takes ({parameters}); "
                "if those are the payload's fields, write 'function' in place of 'handler'"
            ) from None
        if next(iter(signature.parameters)) == "ctx":
            raise Mistake("a handler is called with (payload, ctx), but this one takes ctx first")
        return handler


class Function(PythonObject):
    expected = "the dotted name of a function, such as shop.look_up"

    def convert(self, node: ScalarNode | ObjectNode, context: LoadContext) -> object:
        return require_function(self.find(node, context), "a function")


def require_function(found: object, wanted: str) -> Callable[..., Any]:
    if not callable(found) or isinstance(found, type):
        kind = "a class" if isinstance(found, type) else f"a value of type {type(found).__name__}"
        raise Mistake(f"expected {wanted}, not {kind}")
    return found


class ClassName(PythonObject):
    expected = "the dotted name of a payload class, such as handlers.hello.Greeting"

    def convert(self, node: ScalarNode | ObjectNode, context: LoadContext) -> PayloadType:
        found = self.find(node, context)
        if not is_payload_class(found) and not is_root_model(found):
            raise Mistake(f"this is not {PAYLOAD_CLASSES}; decorate it with @dataclass")
        return _compile(found)


def _compile(cls: Any) -> PayloadType:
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
    namespace = getattr(written_function(handler)[0], "__globals__", {})
    try:
        # This annotation alone: the others may name things that only a type checker imports.
        hint = resolve_annotation(first.annotation, namespace).cls
    except Exception as error:
        raise Mistake(f"the annotation of {first.name!r} cannot be resolved: {error}") from None
    if is_payload_class(hint) or is_root_model(hint):
        return _compile(hint)
    if not isinstance(hint, type) or hint.__module__ in ("builtins", "inspect", "typing"):
        return None
    raise Mistake(
        f"{hint.__name__}, the class of {first.name!r}, is not {PAYLOAD_CLASSES}; "
        "make it one, or give 'payload' or 'schema'"
    )


class InlineFields(FieldType):
    """A payload's fields, left as a node: its type can be made only once the agent's name is known."""

    node_types = (MappingNode,)
    expected = "a mapping of field names to types, such as {question: str, max_words: int?}"

    def convert(self, node: MappingNode, context: LoadContext) -> MappingNode:
        return node

    def schema(self) -> Schema:
        return {"type": "object", "additionalProperties": {"type": ["string", "object", "array"]}}


def compile_inline(fields: MappingNode, root: str, ref: str, key: str, context: LoadContext) -> PayloadType:
    """The type that `fields` declare under `key`; or `Reported`, with the first mistake of each field."""
    data: Any = to_data(fields, lambda leaf: leaf.text if isinstance(leaf, ScalarNode) else leaf.value)
    # Compiling stops at the first mistake of all, so after one each field is compiled alone.
    alone = () if context.is_full else islice(data.items(), _MAX_FIELDS_RECHECKED)
    for declared in chain([data], (dict([each]) for each in alone)):
        try:
            compiled = inline_type(root, declared, ref)
            if declared is data:
                return compiled
        except SchemaError as error:
            context.report(_locate(fields, error.field).place, f"{key}: {error}")
    raise Reported


def _locate(node: Node, field: tuple[str, ...]) -> Node:
    """The deepest node on the way to a field."""
    if isinstance(node, SequenceNode) and len(node.items) == 1:
        return _locate(node.items[0], field)
    if isinstance(node, MappingNode) and field and field[0] in node.entries:
        return _locate(node.entries[field[0]].value, field[1:])
    return node
