"""An agent's `approval`: true, false, or a function that says which messages are held."""

import inspect
from collections.abc import Callable
from typing import Any

from xmlpipeline.errors import suggestion
from xmlpipeline.introspection import resolve_annotation
from xmlpipeline.payloads import PayloadType
from xmlpipeline.payloads.scalars import SCALARS
from xmlpipeline.settings.base_types import Boolean, Schema, Text
from xmlpipeline.settings.functions import is_async_function, written_function
from xmlpipeline.settings.handlers import PythonObject, require_function
from xmlpipeline.settings.load_context import LoadContext
from xmlpipeline.settings.mistakes import Mistake
from xmlpipeline.settings.nodes import ObjectNode, ScalarNode

_NAMED = (inspect.Parameter.POSITIONAL_OR_KEYWORD, inspect.Parameter.KEYWORD_ONLY)


class Approval(PythonObject):
    expected = "true, false or the dotted name of a function, such as shop.is_large"

    def convert(self, node: ScalarNode | ObjectNode, context: LoadContext) -> object:
        if isinstance(node, ScalarNode) and not {".", ":"} & {*Text().convert(node, context)}:
            try:
                return Boolean().convert(node, context)
            except Mistake:
                raise self.mismatch() from None
        return require_function(self.find(node, context), "a function of the payload")

    def schema(self) -> Schema:
        return {"anyOf": [*Boolean().schema()["anyOf"], {"type": "string", "pattern": "[.:]"}]}


def of_the_payload(function: Callable[..., Any], payload: PayloadType, by_name: bool) -> Callable[[Any], Any]:
    """An approval function as one that takes the payload. Raises `Mistake`.

    With `by_name`, as for a `function:` agent, it may name some of the payload's fields instead.
    """
    try:
        signature = inspect.signature(function)
    except ValueError:
        return function  # It is written in C, and has no signature to check.
    fields = [*payload.json_schema()["properties"]] if by_name else []
    written, fixed = written_function(function)
    named = [each for each in signature.parameters.values() if each.kind in _NAMED and each.name not in fixed]
    required = [each.name for each in named if each.default is each.empty]
    wanted = [each.name for each in named if each.name in fields]
    if wanted and required != ["payload"] and {*required} <= {*wanted}:
        return _called_by_name(function, wanted)
    rule = "an approval function is called with the payload alone"
    rule += f", or with some of its fields ({', '.join(fields)})" if fields else ""
    try:
        inspect.signature(function, follow_wrapped=False).bind(None)
    except TypeError as error:
        raise Mistake(f"{rule}: {error}") from None
    # Given a whole payload, `customer == "new"` is never true, and no message would be held.
    if named and _is_single_value(named[0], written):
        raise Mistake(f"{rule}, and {named[0].name!r} is one value{suggestion(named[0].name, fields)}")
    return function


def _is_single_value(parameter: inspect.Parameter, function: Callable[..., Any]) -> bool:
    try:
        info = resolve_annotation(parameter.annotation, getattr(function, "__globals__", {}))
    except Exception:  # It names something that only a type checker imports.
        return False
    kinds = info.args if info.kind == "union" else (info,)
    return all(each.kind in ("enum", "literal") or each.cls in [*SCALARS] for each in kinds)


def _called_by_name(function: Callable[..., Any], names: list[str]) -> Callable[[Any], Any]:
    def call(payload: Any) -> Any:
        return function(**{name: payload[name] for name in names if name in payload})

    async def call_async(payload: Any) -> Any:
        return await call(payload)

    return call_async if is_async_function(inspect.unwrap(function)) else call
