"""Exceptions as JSON, so that a handler's `except` clauses and checks take the same branch again.

No constructor runs: an instance is given its `args` and attributes. Tracebacks and `__context__` are lost.
"""

import json
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from importlib import import_module
from types import MappingProxyType
from typing import Any
from urllib.error import HTTPError

import attrs

from xmlpipeline.introspection import ABSENT
from xmlpipeline.serialization import http
from xmlpipeline.serialization.classes import (
    Classes,
    Unreadable,
    blank,
    declared,
    default,
    derives,
    get_state,
    set_state,
)
from xmlpipeline.serialization.values import Decoder, Encoder, Unstorable, tagged, to_text

MAX_ERROR = 512 * 1024
"""Characters in a stored exception."""

_VALIDATION_ERROR = "pydantic_core._pydantic_core:ValidationError"


@attrs.frozen
class _Limits:
    size: int
    """Of a text or a response's body. Any other attribute may take twice as much, as JSON, or is left out."""
    members: int
    """Of a group, which also keeps the first of each class beyond them."""
    depth: int
    """Of causes, and of groups and other exceptions inside exceptions. Deeper groups are flattened."""


_LIMITS = (_Limits(65536, 1000, 8), _Limits(8192, 100, 8), _Limits(500, 10, 2), _Limits(200, 0, 0))
"""The first is taken under which the whole fits."""


class _Placeholder(str):
    """Stands for an object that could not be stored, and prints as it did."""

    shown = ""

    def __repr__(self) -> str:
        return self.shown


def encode_error(classes: Classes, error: Exception) -> str:
    for limits in _LIMITS:
        with suppress(Exception):
            text = to_text(_ErrorEncoder(classes, limits).encode(error))
            if len(text) <= MAX_ERROR:
                return text
    name = f"{type(error).__module__}:{type(error).__qualname__}"[:500]
    text = http.without_credentials(http.shortened(_text(error), 200))
    return to_text(tagged("error", {"classes": [name, "builtins:Exception"], "text": text}))


def decode_error(classes: Classes, text: str) -> Exception:
    with suppress(Exception):
        if isinstance(error := _ErrorDecoder(classes).decode(json.loads(text)), Exception):
            return error
    return Unreadable("the stored text is not an exception")


class _ErrorEncoder(Encoder):
    """Also takes exceptions, and the requests and responses that they hold."""

    def __init__(self, classes: Classes, limits: _Limits) -> None:
        super().__init__(classes)
        self._limits = limits
        self._depth = 0
        self._left = MAX_ERROR // 50
        """Exceptions yet to be visited. Those that refer to each other could be reached very many times."""

    def convert(self, value: Any, cls: Any) -> Any:
        if issubclass(cls, Exception):
            self._left -= 1
            if self._depth > self._limits.depth or self._left < 0:
                return ABSENT
            return self._error(value)
        if parts := http.take_apart(value, self._limits.size):
            return http.without_credentials(tagged("http", *map(self.encode, parts)))
        if cls is bytes:
            value = http.without_credentials(value.decode("latin-1")).encode("latin-1")
        if isinstance(value, Mapping) and not isinstance(value, dict | MappingProxyType):
            return ABSENT  # As HTTP clients' headers and cookie jars are.
        return super().convert(value, cls)

    def _error(self, error: Any) -> Any:
        cls, text = type(error), _text(error)
        bases = [self.classes.ref(base) for base in cls.__mro__ if issubclass(base, Exception)]
        record: dict[str, Any] = {"classes": bases, "text": http.shortened(text, self._limits.size)}
        record["cut"] = len(text) > self._limits.size
        state, args = get_state(error), error.args
        if isinstance(error, OSError):  # To these, None is not the same as unset.
            state = {k: v for k, v in state.items() if v is not None or not hasattr(OSError, k)}
            record["written"] = getattr(error, "characters_written", None)
        if isinstance(error, HTTPError):
            record["body"] = self.encode(http.read_body(error, self._limits.size))
        self._depth += 1
        try:
            if isinstance(error, ExceptionGroup):
                record["members"] = [self._error(each) for each in self._members(error)]
                record["message"] = state.pop("message")[: self._limits.size]
                members = state.pop("exceptions")
                if len(args) == 2 and isinstance(args[1], Sequence) and tuple(args[1]) == members:
                    args = None
            if derives(cls, _VALIDATION_ERROR):
                lines = error.errors(include_url=False)[: self._limits.members]
                record["title"] = error.title
                record["lines"] = [{k: self._part(v, text, True) for k, v in line.items()} for line in lines]
            if args is not None:
                record["args"] = [self._part(each, text, True) for each in args[:100]]
            if "__notes__" in vars(error):
                state["__notes__"] = error.__notes__
            parts = {name: self._part(each, text) for name, each in state.items()}
            record["state"] = {name: part for name, part in parts.items() if part is not ABSENT}
            with suppress(Unstorable):
                record["cause"] = self.encode(error.__cause__)
        finally:
            self._depth -= 1
        # The runtime's own errors are made of text that is in the journal already.
        own = cls.__module__.startswith("xmlpipeline.")
        return tagged("error", record if own else http.without_credentials(record))

    def _members(self, group: ExceptionGroup[Any]) -> list[Exception]:
        members = list(_leaves(group) if self._depth > self._limits.depth else group.exceptions)
        first = {type(each): index for index, each in reversed(list(enumerate(members)))}
        return [each for i, each in enumerate(members) if i < self._limits.members or first[type(each)] == i]

    def _part(self, value: object, text: str, needed: bool = False) -> Any:
        """The node for an argument or attribute; failing that, no more of it than the error's text shows."""
        size = self._limits.size
        if type(value) is str:
            value = http.shortened(value, size)
        with suppress(Unstorable):
            node = self.encode(value[:size] if type(value) is bytes else value)
            if len(to_text(node)) <= 2 * size or type(value) is str or isinstance(value, Exception):
                return node
        forms = [
            http.shortened(form, size) if form in text else "" for form in (_text(value), _text(value, repr))
        ]
        if not needed and (id(value) in self._open or not any(forms)):
            return ABSENT
        return tagged("placeholder", *(form or f"<{type(value).__name__}>" for form in forms))


class _ErrorDecoder(Decoder):
    def read_http(self, *parts: Any) -> Any:
        if not self.classes.may_import and parts[0] not in ("urllib", *sys.modules):
            raise Unreadable("its HTTP client is not loaded")
        return http.build(*map(self.decode, parts))

    def read_placeholder(self, text: str, shown: str) -> str:
        placeholder = _Placeholder(text)
        placeholder.shown = shown
        return placeholder

    def read_error(self, record: dict[str, Any]) -> Any:
        loaded = {}
        for ref in record["classes"]:
            with suppress(Unreadable):
                loaded[ref] = self.classes.find(ref, lambda cls: issubclass(cls, Exception))
        members = [self.decode(each) for each in record.get("members", ())]
        error = None
        if cls := loaded.get(record["classes"][0]):
            with suppress(Exception):
                error = self._build(cls, record, members)
        if error is not None and (_text(error) == record["text"] or record.get("cut") or "lines" in record):
            return error
        classes = list(dict.fromkeys(loaded.values()))
        for start in range(len(classes)):
            with suppress(Exception):
                return self._build(_stand_in(classes[start:], record), record, members)
            if error is not None:  # Its class takes no subclass, and the class matters more than the text.
                return error
        raise Unreadable("no base of the exception is loaded")

    def _build(self, cls: Any, record: dict[str, Any], members: list[Exception]) -> Any:
        if derives(cls, _VALIDATION_ERROR):
            error = self._validation_error(cls, record)
        elif issubclass(cls, ExceptionGroup):
            error = blank(cls, record["message"], members)
        else:
            error = blank(cls)
        if "args" in record:
            object.__setattr__(error, "args", tuple(self._part(each, None) for each in record["args"]))
        state = {name: self._part(node, ABSENT) for name, node in record.get("state", {}).items()}
        set_state(error, {name: each for name, each in state.items() if each is not ABSENT})
        for name in declared(cls):
            if name not in state and (made := default(error, name)) is not ABSENT:
                set_state(error, {name: made})
        if record.get("written") is not None:
            object.__setattr__(error, "characters_written", record["written"])
        if isinstance(error, HTTPError):
            http.set_body(error, self.decode(record["body"]))
        if (cause := self._part(record.get("cause"), None)) is not None:
            object.__setattr__(error, "__cause__", cause)
        return error

    def _part(self, node: Any, otherwise: Any) -> Any:
        try:
            return self.decode(node)
        except Unreadable:
            return otherwise

    def _validation_error(self, cls: Any, record: dict[str, Any]) -> Any:
        """pydantic's, which can be made only from its list of problems."""
        custom = import_module("pydantic_core").PydanticCustomError  # Loaded, since `cls` is.
        lines = [{key: self._part(node, None) for key, node in line.items()} for line in record["lines"]]
        hidden = "input_value=" not in record["text"]
        for source in ("python", "json"):
            problems = []
            for line in lines:
                known = False
                with suppress(Exception):
                    known = cls.from_exception_data("", [line], source).errors()[0]["msg"] == line["msg"]
                problems.append(
                    line if known else line | {"type": custom(line["type"], line["msg"], line.get("ctx"))}
                )
            error = cls.from_exception_data(record["title"], problems, source, hidden)
            if str(error) == record["text"]:
                break
        return error


def _stand_in(classes: list[type], record: dict[str, Any]) -> type:
    module, _, qualname = record["classes"][0].partition("#")[0].partition(":")
    bases = tuple(cls for cls in classes if not any(cls in other.__mro__[1:] for other in classes))
    text = record["text"]
    namespace = {"__module__": module, "__qualname__": qualname, "__str__": lambda self: text}
    return type(qualname.rpartition(".")[2], bases, namespace)


def _leaves(group: ExceptionGroup[Any]) -> Iterator[Exception]:
    for member in group.exceptions:
        yield from _leaves(member) if isinstance(member, ExceptionGroup) else [member]


def _text(value: object, show: Callable[[object], str] = str) -> str:
    try:
        return show(value)
    except Exception:
        return ""
