"""Names classes, finds them again, and reads and writes their instances without a constructor."""

import dataclasses
import sys
from collections import ChainMap
from collections.abc import Callable, Mapping
from contextlib import suppress
from importlib import import_module
from types import BuiltinFunctionType, MemberDescriptorType, ModuleType
from typing import Any

import attrs

from xmlpipeline.introspection import ABSENT

MAX_CLASSES = 4096
"""Classes without a lasting name that are remembered; a function could make a new one at each call."""

_IMPORTABLE = frozenset({
    "_csv", "binascii", "calendar", "concurrent.futures._base", "configparser", "decimal", "ftplib", "gzip",
    "http", "http.client", "imaplib", "json.decoder", "queue", "shutil", "signal", "smtplib", "socket",
    "sqlite3", "ssl", "statistics", "subprocess", "tarfile", "tomllib", "urllib.error", "urllib.parse",
    "xml.etree.ElementTree", "zipfile", "zlib", "httpx", "httpx2", "requests.exceptions",
})  # fmt: skip
"""The only modules that are imported to find a class, since a function may have imported them for itself."""


class Unreadable(Exception):
    """A stored value cannot be rebuilt. The message names the class that is gone or has changed."""


class Classes:
    """Maps classes to references and back.

    A reference is `module:qualname`. `#own` follows for a class of the configuration, which may move between
    its modules, and `#` with a number for a class that its name does not lead to, such as a local one.
    """

    def __init__(
        self, modules: Mapping[str, ModuleType], usable: Callable[[type], bool] | None = None
    ) -> None:
        self._modules = modules
        self._usable = usable
        self._seen: ChainMap[str, type] = ChainMap({}, {})
        """Two generations, so that a class that was named a moment ago is never the one forgotten."""

    @property
    def may_import(self) -> bool:
        return self._usable is None

    def ref(self, cls: type) -> str:
        name = name_of(cls)
        if self._loaded(cls.__module__, cls.__qualname__) is cls:
            return f"{name}#own" if cls.__module__ in self._modules else name
        if len(self._seen.maps[0]) >= MAX_CLASSES:
            self._seen = ChainMap({}, self._seen.maps[0])
        ref = f"{name}#{id(cls)}"
        self._seen[name] = self._seen[ref] = cls
        return ref

    def find(self, ref: str, is_kind: Callable[[type], object]) -> Any:
        """The class that `ref` names today, if it is of the right kind. Raises `Unreadable`."""
        name, _, mark = ref.partition("#")
        module, _, qualname = name.partition(":")
        if self.may_import and module in _IMPORTABLE and module not in self._modules:
            with suppress(ImportError):
                import_module(module)
        found = self._seen.get(ref) if mark else None
        found = found or self._loaded(module, qualname) or self._seen.get(name)
        if found is None and mark == "own":
            named = {self._loaded(each, qualname) for each in list(self._modules)}
            moved = [cls for cls in named if cls and cls.__module__ in self._modules]
            found = moved[0] if len(moved) == 1 else None
        if found is None and "<locals>" in qualname and (found := _latest_named(name)):
            self._seen[name] = found
        if found is None:
            raise Unreadable(f"the class {name} is gone, or was not yet defined when it was needed")
        if self._usable is not None and not self._usable(found):
            raise Unreadable(f"the class {name} is of a package that the organism's code does not import")
        if not is_kind(found):
            raise Unreadable(f"{name} is not the kind of class that was stored")
        return found

    def _loaded(self, module: str, qualname: str) -> type | None:
        found: Any = self._modules.get(module) or sys.modules.get(module)
        for name in qualname.split("."):
            found = _namespace(found).get(name)
        return found if issubclass(type(found), type) else None


def _latest_named(name: str) -> type | None:
    """A class that a function has defined, as a handler does again in each run."""
    classes: list[type] = [object]
    for cls in classes:
        subclasses: list[type] = type.__subclasses__(cls)
        classes += [each for each in subclasses if each.__base__ is cls]
    return next((cls for cls in reversed(classes) if f"{cls.__module__}:{cls.__qualname__}" == name), None)


def name_of(cls: type) -> str:
    return f"{cls.__module__}:{cls.__qualname__}"


def derives(cls: type, *names: str) -> bool:
    """`issubclass` by `module:qualname`, for a library that may not be loaded."""
    return any(name_of(base) in names for base in cls.__mro__)


def blank(cls: Any, *args: Any) -> Any:
    """An instance on which no `__new__` or `__init__` written in Python has run."""
    base = cls
    while not isinstance(vars(base).get("__new__"), BuiltinFunctionType):
        base = base.__base__
    return base.__new__(cls, *args)


def get_state(value: object) -> dict[str, Any]:
    """The attributes in an instance's `__dict__` and slots, but for Python's own and a cached hash."""
    state = dict(_namespace(value))
    for name, slot in _slots(type(value)).items():
        with suppress(AttributeError):
            state[name] = slot.__get__(value)
    return {k: v for k, v in state.items() if not k.startswith("__") and k != "_attrs_cached_hash"}


def set_state(value: object, state: Mapping[str, Any]) -> None:
    """Put attributes in place, past converters, validators and frozenness."""
    slots = _slots(type(value))
    for name, member in state.items():
        with suppress(AttributeError, TypeError):  # It is read-only, or the class has no room for it.
            if name in slots:
                slots[name].__set__(value, member)
            else:
                vars(value)[name] = member


def declared(cls: Any) -> dict[str, str | None]:
    """The fields of a class, each with its keyword in the constructor if it has one."""
    if attrs.has(cls):
        return {each.name: each.alias if each.init else None for each in attrs.fields(cls)}
    if dataclasses.is_dataclass(cls):
        return {each.name: each.name if each.init else None for each in dataclasses.fields(cls)}
    return {name: name for name in getattr(cls, "__pydantic_fields__", ())}


def default(value: Any, name: str) -> Any:
    """The default of a field, for an instance whose earlier fields are set. ABSENT if it has none."""
    cls: Any = type(value)
    field: Any = getattr(cls, "__pydantic_fields__", {}).get(name)
    if field:
        if field.is_required():
            return ABSENT
        return field.get_default(call_default_factory=True, validated_data=get_state(value))
    if not attrs.has(cls):
        field = cls.__dataclass_fields__[name]
        if field.default_factory is not dataclasses.MISSING:
            return field.default_factory()
        return ABSENT if field.default is dataclasses.MISSING else field.default
    field = attrs.fields_dict(cls)[name]
    made: Any = field.default
    convert: Any = field.converter
    if made is attrs.NOTHING:
        return ABSENT
    if isinstance(made, attrs.Factory):  # type: ignore[arg-type]
        made = made.factory(value) if made.takes_self else made.factory()
    if hasattr(convert, "takes_field"):  # An attrs.Converter.
        return convert.converter(made, *[value] * convert.takes_self, *[field] * convert.takes_field)
    return made if convert is None else convert(made)


def _namespace(value: object) -> Mapping[str, Any]:
    try:
        # Plain attribute access could make a lazy module import something.
        return vars(value) if issubclass(type(value), type) else object.__getattribute__(value, "__dict__")
    except AttributeError:
        return {}


def _slots(cls: type) -> dict[str, Any]:
    members = (item for base in cls.__mro__[-2::-1] for item in vars(base).items())
    return {name: member for name, member in members if type(member) is MemberDescriptorType}
