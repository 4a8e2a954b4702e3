"""Whether a function is the same after its module has been imported again."""

import inspect
import re
from collections.abc import Container, Iterator
from contextlib import suppress
from functools import partial
from pathlib import PurePath
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import attrs

_SCALARS = (str, bytes, int, float, PurePath, type(None))
_PROCESS_NAMES = re.compile(r"ProcessPool|\b(concurrent\.futures\.process|multiprocessing|loky|joblib)\b")


@attrs.frozen(eq=False)
class _Data:
    """A container as it was. One that has been filled meanwhile, but not made anew, is still the same."""

    value: object
    parts: object

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Data) and (self.value is other.value or self.parts == other.parts)


def fingerprint(function: object, local_modules: Container[str]) -> object:
    """A value to compare: its code, and the settings and the organism's own functions that it refers to.

    Comments, line numbers and the rest of its module make no difference.
    """
    return _Walk(local_modules).of(function, ())


def starts_processes(function: object, local_modules: Container[str]) -> bool:
    """Whether it refers to a process pool, whose workers keep the code that they began with."""
    walk = _Walk(local_modules)
    walk.of(function, ())
    return any(_PROCESS_NAMES.search(name) for name in walk.names())


class _Walk:
    def __init__(self, local_modules: Container[str]) -> None:
        self._local = local_modules
        self._seen: dict[object, object] = {}

    def names(self) -> Iterator[str]:
        """The modules of all that it has come to, and the names that the organism's own functions use."""
        for value in self._seen.values():
            if isinstance(value, ModuleType):
                yield value.__name__
            elif isinstance(value, type | FunctionType):
                yield str(value.__module__)
            if isinstance(value, FunctionType) and value.__module__ in self._local:
                yield from _names_in(value.__code__)

    def of(self, value: Any, names: tuple[str, ...]) -> object:
        """`names` are those that the code which refers to it uses, as attributes among others."""
        if isinstance(value, _SCALARS):
            return type(value).__name__, repr(value)
        key = (id(value), names) if isinstance(value, ModuleType) else id(value)
        if key in self._seen:
            return None
        self._seen[key] = value  # Kept, so that no other takes its id.
        match value:
            case CodeType():
                return value.co_code, value.co_names, [self.of(each, ()) for each in value.co_consts]
            case FunctionType():
                return value.__module__, value.__qualname__, list(self._parts_of(value))
            case MethodType():
                return self.of(value.__func__, ()), self.of(value.__self__, ())
            case partial():
                return [self.of(part, ()) for part in (value.func, value.args, value.keywords)]
            case staticmethod() | classmethod():
                return self.of(value.__func__, ())
            case ModuleType():
                used = vars(value).keys() & names if value.__name__ in self._local else ()
                return value.__name__, [self.of(vars(value)[name], names) for name in sorted(used)]
            case type():
                own = [cls for cls in value.__mro__ if cls.__module__ in self._local]
                members = [each for cls in own for name, each in vars(cls).items() if _is_written(name, each)]
                return value.__module__, value.__qualname__, [self.of(each, ()) for each in members]
            case dict():
                return _Data(value, [self.of(item, ()) for item in list(value.items())])
            case list() | tuple():
                return _Data(value, [self.of(item, ()) for item in list(value)])
            case set() | frozenset():
                return _Data(value, sorted(repr(item) for item in list(value) if isinstance(item, _SCALARS)))
        if type(value).__module__ not in self._local:
            return self.of(type(value), ()), self.of(inspect.getattr_static(value, "__wrapped__", None), ())
        settings = (
            attrs.asdict(value, recurse=False) if attrs.has(type(value)) else getattr(value, "__dict__", {})
        )
        return self.of(type(value), ()), _Data(value, self.of(dict(settings), ()))

    def _parts_of(self, function: FunctionType) -> Iterator[object]:
        yield self.of(function.__code__, ())
        yield self.of(getattr(function, "__wrapped__", None), ())
        if function.__globals__.get("__name__") not in self._local:
            return
        names = tuple(_names_in(function.__code__))
        yield self.of((function.__defaults__, function.__kwdefaults__), ())
        for cell in function.__closure__ or ():
            with suppress(ValueError):  # The variable has no value yet.
                yield self.of(cell.cell_contents, names)
        for name in names:
            if name in function.__globals__:
                yield self.of(function.__globals__[name], names)


def _names_in(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names_in(constant)


def _is_written(name: str, member: object) -> bool:
    """Whether a class has it from its author, and not from Python or a library."""
    return isinstance(member, FunctionType) or not name.startswith("_")
