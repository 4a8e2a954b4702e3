"""An entry of `resources:`."""

import inspect
from collections.abc import Callable
from typing import Annotated, Any

import attrs

from xmlpipeline.settings.base_types import FieldType, Schema
from xmlpipeline.settings.field_types import Declaration
from xmlpipeline.settings.handlers import PythonObject
from xmlpipeline.settings.load_context import LoadContext
from xmlpipeline.settings.mistakes import Mistake
from xmlpipeline.settings.nodes import MappingNode, ObjectNode, ScalarNode
from xmlpipeline.settings.reader import StructType
from xmlpipeline.settings.specs import Loop


class _Opener(PythonObject):
    expected = "the dotted name of a generator, or of a function that returns a context manager"

    def convert(self, node: ScalarNode | ObjectNode, context: LoadContext) -> object:
        opener = self.find(node, context)
        if not callable(opener):
            raise Mistake(f"expected {self.expected}, not a value of type {type(opener).__name__}")
        try:
            signature = inspect.signature(opener)
        except (TypeError, ValueError):
            return opener
        try:
            signature.bind()
        except TypeError as error:
            raise Mistake(f"a resource is opened with no arguments, but this one is {error}") from None
        return opener


@attrs.frozen(kw_only=True)
class ResourceSpec:
    """Something that handlers share, such as a pool of connections. It is open while the organism runs."""

    open: Annotated[Callable[[], Any], _Opener()]
    """A generator that yields it, or a function that returns a context manager. Plain or async."""
    loop: Loop | None = None
    """The event loop that it belongs to: by default, for an async one, as under `organism`."""


class _ResourceType(FieldType):
    """The whole entry, or its `open` alone."""

    node_types = (ScalarNode, ObjectNode, MappingNode)
    expected = "a dotted name such as shop.open_db, or a mapping with `open` and `loop`"

    def __init__(self) -> None:
        self._entry = StructType(ResourceSpec)

    def convert(self, node: ScalarNode | ObjectNode | MappingNode, context: LoadContext) -> Any:
        if isinstance(node, MappingNode):
            return self._entry.convert(node, context)
        return ResourceSpec(open=_Opener().convert(node, context))  # type: ignore[arg-type]

    def schema(self) -> Schema:
        return {"anyOf": [{"type": "string"}, self._entry.schema()]}


ResourceName = Annotated[str, Declaration("resource")]
ResourceEntry = Annotated[ResourceSpec, _ResourceType()]
