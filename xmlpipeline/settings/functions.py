"""Makes an ordinary handler of a plain function: its parameters are the payload, its result the reply."""

import functools
import inspect
import re
from collections.abc import Awaitable, Callable, Iterable, Iterator
from types import NoneType
from typing import Any

import attrs
import docstring_parser

from xmlpipeline.introspection import (
    ABSENT,
    TypeInfo,
    is_model,
    is_payload_class,
    is_typed_dict,
    resolve_annotation,
    type_info,
    unsubscripted,
)
from xmlpipeline.payloads import TEXT_REPLY, AnyResult, PayloadType, SchemaError, class_type
from xmlpipeline.payloads.json_forms import with_json_forms
from xmlpipeline.payloads.parameters import Parameter, parameters_type
from xmlpipeline.settings.mistakes import Mistake

_EMPTY = inspect.Parameter.empty
_VARIADIC = (inspect.Parameter.VAR_POSITIONAL, inspect.Parameter.VAR_KEYWORD)
_QUOTED_CONTEXT = re.compile(r"""['"]?(xmlpipeline\.)?Context( \| None)?['"]?""")

Function = Callable[..., Any]
ToReply = Callable[[Any], Any]


@attrs.frozen
class FunctionAgent:
    """What a function says of the agent that runs it."""

    handler: Callable[[Any, Any], Any]
    """A coroutine function if the function is one."""
    payload: PayloadType
    reply: PayloadType | None
    description: str
    takes_context: bool


def function_agent(function: Function, agent: str, root: str, reply: PayloadType | None) -> FunctionAgent:
    """`root` names the payload's element, and `reply` is the one in the YAML, if any. Raises `Mistake`."""
    signature = _Signature(function)
    description, notes = _read_docstring(signature.docstring)
    contexts = [each.name for each in signature.parameters if signature.is_context(each)]
    fields = [
        signature.field(each, notes.get(each.name, ""))
        for each in signature.parameters
        if each.name not in contexts
    ]
    try:
        payload = parameters_type(root, fields, f"{agent}/payload", description)
    except SchemaError as error:
        raise signature.mistake(f"parameter {error}") from None
    try:
        reply, to_reply = (reply, _unchanged) if reply else _reply(signature.result(), agent, root)
    except SchemaError as error:
        raise signature.mistake(f"its result, {error}") from None
    handler = _handler(function, signature.parameters, contexts, to_reply)
    return FunctionAgent(handler, payload, reply, description, bool(contexts))


def written_function(function: Function) -> tuple[Function, set[str]]:
    """The `def` behind partials, decorators and callable objects, and the keywords that partials fix."""
    fixed: set[str] = set()
    while isinstance(function := inspect.unwrap(function), functools.partial):
        fixed |= function.keywords.keys()
        function = function.func
    return (function if inspect.isroutine(function) else inspect.unwrap(type(function).__call__)), fixed


class _Signature:
    def __init__(self, function: Function) -> None:
        if type(function).__module__ == "unittest.mock":
            raise Mistake("a mock has no parameters to make fields of; patch it with autospec=True")
        written, fixed = written_function(function)
        self._name = getattr(written, "__qualname__", repr(written))
        self._namespace = getattr(written, "__globals__", {})
        is_object = self._name.endswith(".__call__")
        self.docstring = inspect.getdoc(written if written.__doc__ or not is_object else function) or ""
        if inspect.isgeneratorfunction(written) or inspect.isasyncgenfunction(written):
            raise self.mistake("it yields, and an agent gives one answer; return a list")
        try:
            self._signature = inspect.signature(function)
        except (TypeError, ValueError):
            raise self.mistake("its signature cannot be read; call it from a function of your own") from None
        # What a partial has fixed is no field: a sender must not be able to replace it.
        free = [each for each in self._signature.parameters.values() if each.name not in fixed]
        self.parameters = [each for each in free if each.kind not in _VARIADIC]
        if free and not self.parameters:
            raise self.mistake(
                f"it takes only {' and '.join(map(str, free))}, which name no fields; name each parameter, "
                "or if a decorator made it, use functools.wraps there"
            )

    def mistake(self, problem: str) -> Mistake:
        return Mistake(f"{self._name}(): {problem}")

    def is_context(self, parameter: inspect.Parameter) -> bool:
        try:
            info = self._resolve(parameter.annotation, f"parameter {parameter.name}")
        except Mistake:
            if _QUOTED_CONTEXT.fullmatch(str(parameter.annotation)):  # Imported for type checkers alone.
                return True
            raise
        return any(_is_kernel_class(each.cls, "Context") for each in _alternatives(info))

    def field(self, parameter: inspect.Parameter, description: str) -> Parameter:
        name, annotation = parameter.name, parameter.annotation
        default = ABSENT if parameter.default is _EMPTY else parameter.default
        if annotation is _EMPTY:
            if name == "self":
                raise self.mistake("it is a method; make an instance in the module, and name its method")
            if type(default) not in (str, int, float, bool):
                example = f"{name}: xmlpipeline.Context" if name in ("ctx", "context") else f"{name}: str"
                advice = "; a function of (payload, ctx) goes under 'handler'" * (name == "payload")
                raise self.mistake(
                    f"parameter {name}: it has no type; annotate it, as in `{example}`{advice}"
                )
            annotation = type(default)
        return Parameter(name, self._resolve(annotation, f"parameter {name}"), default, description)

    def result(self) -> TypeInfo:
        annotation = self._signature.return_annotation
        result = type_info(Any) if annotation is _EMPTY else self._resolve(annotation, "its result")
        is_any_model = is_model(result.cls) and result.cls.__bases__ == (object,)
        return type_info(Any) if is_any_model else result

    def _resolve(self, annotation: Any, what: str) -> TypeInfo:
        try:
            return resolve_annotation(annotation, self._namespace)
        except Exception as error:
            raise self.mistake(
                f"{what}: its type cannot be resolved ({error}); define or import that name at the top "
                "level of the module, outside `if TYPE_CHECKING`"
            ) from None


def _read_docstring(text: str) -> tuple[str, dict[str, str]]:
    """What the function does, and what each parameter means. Google, NumPy and Sphinx styles are read."""
    try:
        # The parser takes the first line's indentation for granted, and a section may start on that line.
        parsed = docstring_parser.parse(f"\n{text}")
    except docstring_parser.ParseError:
        return text, {}
    notes = {each.arg_name: " ".join((each.description or "").split()) for each in parsed.params}
    if not notes:
        return text, {}
    returns = parsed.returns and parsed.returns.description
    parts = [(parsed.description or "").strip(), f"Returns: {returns}" if returns else ""]
    return "\n\n".join(filter(None, parts)), notes


def _alternatives(info: TypeInfo) -> tuple[TypeInfo, ...]:
    return info.args if info.kind == "union" else (info,)


def _is_kernel_class(cls: object, name: str) -> bool:
    """By its name, since the kernel is built on the settings."""
    return isinstance(cls, type) and cls.__name__ == name and cls.__module__.startswith("xmlpipeline.pump.")


def _reply(result: TypeInfo, agent: str, root: str) -> tuple[PayloadType | None, ToReply]:
    """The declared reply, and what makes it from a result. None and a `Forward` are not replies."""
    kinds = [
        each
        for each in _alternatives(result)
        if each.cls is not NoneType and not _is_kernel_class(each.cls, "Forward")
    ]
    if len(kinds) == 1 and kinds[0].kind == "struct":
        return class_type(kinds[0].cls), _unchanged
    is_text = len(kinds) == 1 and kinds[0].cls is str
    if is_text and not result.extras and not kinds[0].extras:
        return TEXT_REPLY, _as_field("text")
    if not is_text and all(_tells_its_type(each) for each in kinds):
        for each in kinds:
            if each.kind == "struct":
                class_type(each.cls)  # So that `check` finds its mistakes.
        return None, _by_its_type
    if result.kind == "union":
        result = attrs.evolve(result, args=tuple(kinds), optional=False)
    name = "text" if is_text else "value"
    reply = parameters_type(f"{root}Reply", [Parameter(name, result)], f"{agent}/reply")
    if all(map(_is_untyped, kinds)):
        return reply, _as_field(name, with_json_forms)
    is_iterable = any(unsubscripted(each.cls) is Iterable for each in kinds)
    return reply, _as_field(name, _exhausted if is_iterable else _unchanged)


def _is_untyped(info: TypeInfo) -> bool:
    """Whether it leaves open what its values are, as `dict` and `list[dict[str, Any]]` do."""
    inner = info.args[1:] if info.kind == "mapping" else info.args
    return all(map(_is_untyped, inner)) if inner else info.cls is Any


def _exhausted(result: Any) -> Any:
    """A generator is the function's own code, so it runs where the function does."""
    return list(result) if isinstance(result, Iterator) else result


def _tells_its_type(info: TypeInfo) -> bool:
    """Whether a result of this type can be made a reply by looking at the result alone."""
    if info.kind == "struct":
        return isinstance(info.cls, type) and not is_typed_dict(info.cls)
    return info.cls in (Any, str) and not info.extras


def _unchanged(result: Any) -> Any:
    return result


def _as_field(name: str, convert: ToReply = _unchanged) -> ToReply:
    return lambda result: (
        result if result is None or _is_kernel_class(type(result), "Forward") else {name: convert(result)}
    )


def _by_its_type(result: Any) -> Any:
    if result is None or is_payload_class(type(result)):
        return result
    return {"text": result} if isinstance(result, str) else AnyResult(value=with_json_forms(result))


def _handler(
    function: Function, parameters: list[inspect.Parameter], contexts: list[str], to_reply: ToReply
) -> Callable[[Any, Any], Any]:
    positional = [each for each in parameters if each.kind is inspect.Parameter.POSITIONAL_ONLY]

    def call(payload: Any, ctx: Any) -> Any:
        arguments = {**payload, **dict.fromkeys(contexts, ctx)}
        return function(*[arguments.pop(each.name, each.default) for each in positional], **arguments)

    async def reply_when_done(result: Awaitable[Any]) -> Any:
        return to_reply(await result)

    async def async_handler(payload: Any, ctx: Any) -> Any:
        return to_reply(await call(payload, ctx))

    def plain_handler(payload: Any, ctx: Any) -> Any:
        result = call(payload, ctx)  # A plain decorator on an `async def` gives a coroutine.
        return reply_when_done(result) if inspect.isawaitable(result) else to_reply(result)

    return async_handler if is_async_function(function) else plain_handler


def is_async_function(function: Function) -> bool:
    while isinstance(function, functools.partial):
        function = function.func
    return inspect.iscoroutinefunction(function) or inspect.iscoroutinefunction(type(function).__call__)
