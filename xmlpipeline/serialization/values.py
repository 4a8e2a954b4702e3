"""Values as JSON. What JSON cannot say exactly is an object with one key: `{"$py": [tag, *parts]}`."""

import json
import math
import operator
from collections import Counter, OrderedDict, defaultdict, deque, namedtuple
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from copy import copy
from enum import Enum, Flag
from functools import reduce
from types import MappingProxyType, NoneType, UnionType
from typing import Any, Protocol, Union, get_args, get_origin

from xmlpipeline.introspection import ABSENT, is_struct
from xmlpipeline.serialization.classes import (
    Classes,
    Unreadable,
    blank,
    declared,
    default,
    derives,
    get_state,
    name_of,
    set_state,
)
from xmlpipeline.serialization.scalars import SCALARS, SURROGATE_PAIR

MAX_DEPTH = 128
"""Levels in a value. One that is plain JSON throughout may go as deep as the `json` module does."""

TAG = "$py"

_SEQUENCES = (list, tuple, set, frozenset, deque)
_MAPPINGS = (dict, OrderedDict, Counter, defaultdict, MappingProxyType)
_BY_TAG: dict[str, Any] = {cls.__name__: cls for cls in (*SCALARS, *_SEQUENCES, *_MAPPINGS)}
_EXACT: dict[type, Callable[[Any], Any]] = {str: str.__str__, int: int.__int__, float: float.__float__}
_REBUILT = (dict, list, tuple, str, int, float)
"""A subclass of one of these keeps its class if the instance has no attributes, which could hold anything."""

_SECRETS = ("pydantic.types:_SecretBase",)
_URLS = (
    *("pydantic.networks:_BaseUrl", "pydantic.networks:_BaseMultiHostUrl"),
    *("pydantic_core._pydantic_core:Url", "pydantic_core._pydantic_core:MultiHostUrl"),
)


class Unstorable(Exception):
    """A value cannot be stored. The message names the type and its place, and never a value."""

    def __init__(self, problem: str, path: str = "") -> None:
        super().__init__(problem)
        self.path = path

    def __str__(self) -> str:
        return f"result{self.path[:300]}{'...' * (len(self.path) > 300)} {self.args[0]}"


class Documents(Protocol):
    """Knows the dicts that are views of XML documents. Without it, they are stored as plain dicts."""

    def source_of(self, value: object) -> tuple[str, str] | None:
        """The name of the document's type and its text; None for any other value."""

    def document(self, ref: str, xml: str, members: dict[str, Any]) -> dict[str, Any]: ...


def tagged(*parts: Any) -> dict[str, Any]:
    return {TAG: parts}


def to_text(node: Any) -> str:
    return json.dumps(node, separators=(",", ":"), allow_nan=False)


class Encoder:
    """Turns one value into JSON nodes."""

    def __init__(self, classes: Classes, documents: Documents | None = None) -> None:
        self.classes = classes
        self._documents = documents
        self._open: set[int] = set()

    def dumps(self, value: object) -> str:
        with suppress(Exception):
            text = to_text(value)  # First, because it finds cycles.
            if _is_plain(value):
                return text
        try:
            return to_text(self.encode(value))
        except RecursionError:
            raise Unstorable("is nested too deeply") from None

    def encode(self, value: Any, place: str = "") -> Any:
        if _is_leaf(value):
            return value
        kind = name_of(type(value)).removeprefix("builtins:")
        if id(value) in self._open:
            raise Unstorable(f"is a {kind} that contains itself", place)
        if len(self._open) >= MAX_DEPTH:
            raise Unstorable(f"is a {kind} nested more than {MAX_DEPTH} levels deep", place)
        self._open.add(id(value))
        try:
            node = self.convert(value, type(value))
        except Unstorable as error:
            error.path = place + error.path
            raise
        except Exception as error:
            raise Unstorable(f"is a {kind} that raised {type(error).__name__} when read", place) from None
        finally:
            self._open.remove(id(value))
        if node is ABSENT:
            raise Unstorable(f"is of type {kind}, which cannot be stored", place)
        return node

    def convert(self, value: Any, cls: Any) -> Any:
        """The node for a value that is no leaf, or ABSENT."""
        if _BY_TAG.get(cls.__name__) is cls:
            return self._standard(value, cls)
        if self._documents is not None and (source := self._documents.source_of(value)):
            return tagged("document", *source, self._standard(value, dict))
        if issubclass(cls, Enum):
            if issubclass(cls, Flag) or value._name_ not in cls.__members__:
                return tagged("enum", self.classes.ref(cls), None, self.encode(value._value_))
            return tagged("enum", self.classes.ref(cls), value._name_, None)
        if is_struct(cls):
            return tagged("struct", self.classes.ref(cls), *self._state(get_state(value), declared(cls)))
        if _is_model(cls):
            state = self._state(get_state(value) | (value.__pydantic_private__ or {}), declared(cls))
            extra, given = self.encode(value.__pydantic_extra__), sorted(value.__pydantic_fields_set__)
            return tagged("model", self._annotation(cls), *state, extra, given)
        if _is_namedtuple(cls):
            return tagged("namedtuple", self.classes.ref(cls), self._fields(zip(cls._fields, value)))  # noqa: B905
        if derives(cls, *_SECRETS, *_URLS):
            inner = value.get_secret_value() if derives(cls, *_SECRETS) else str(value)
            return tagged("wrapper", self.classes.ref(cls), self.encode(inner))
        base: Any = next((each for each in cls.__mro__ if _BY_TAG.get(each.__name__) is each), None)
        if base is None:
            return self._standard(value, dict) if isinstance(value, Mapping) else ABSENT
        if base in _REBUILT and not get_state(value):
            content = dict(dict.items(value)) if base is dict else value
            return tagged("subclass", self.classes.ref(cls), self._standard(content, base))
        return self._standard(value, base)

    def _standard(self, value: Any, cls: Any) -> Any:
        if cls in _EXACT and _is_leaf(value := _EXACT[cls](value)):
            return value
        if cls in SCALARS:
            return tagged(cls.__name__, *map(self.encode, SCALARS[cls][0](value)))
        if cls in _SEQUENCES:
            items = [self.encode(item, f"[{index}]") for index, item in enumerate(value)]
            return (
                items if cls is list else tagged(cls.__name__, items, *[value.maxlen] if cls is deque else [])
            )
        pairs = [
            (self.encode(key, f".keys()[{index}]"), self.encode(item, _place(key, index)))
            for index, (key, item) in enumerate(value.items())
        ]
        if cls is dict and all(type(key) is str and key != TAG for key, _ in pairs):
            return dict(pairs)
        if cls is not defaultdict:
            return tagged(cls.__name__, pairs)
        factory = value.default_factory
        if factory is None or factory in _BY_TAG.values() or is_struct(factory):
            return tagged("defaultdict", pairs, factory and self.classes.ref(factory))
        return tagged("dict", pairs)

    def _fields(self, fields: Iterable[tuple[str, Any]]) -> dict[str, Any]:
        return {name: self.encode(member, f".{name}") for name, member in fields}

    def _state(self, state: dict[str, Any], fields: Mapping[str, str | None]) -> list[Any]:
        """The fields, the other attributes, and whether one that the class makes itself was left out."""
        stored: list[dict[str, Any]] = [{}, {}]
        for name, member in state.items():
            try:
                stored[name not in fields][name] = self.encode(member, f".{name}")
            except Unstorable:
                if fields.get(name):
                    raise
        unset = [name for name in fields if name not in state]
        return [*stored, unset, sum(map(len, stored)) < len(state)]

    def _annotation(self, cls: Any) -> list[Any]:
        """A class and its type arguments."""
        generic = getattr(cls, "__pydantic_generic_metadata__", {})
        origin = generic.get("origin") or get_origin(cls) or cls
        args = [self._annotation(each) for each in generic.get("args") or get_args(cls)]
        if origin in (Union, UnionType, NoneType, Ellipsis):
            return [{NoneType: "None", Ellipsis: "..."}.get(origin, "|"), *args]
        if origin is not cls and generic:  # Only by its own reference is it found whatever its arguments.
            return [self.classes.ref(origin), *args, self.classes.ref(cls)]
        return [self.classes.ref(origin), *args] if isinstance(origin, type) else ["?"]


class Decoder:
    """Turns JSON nodes into values."""

    def __init__(self, classes: Classes, documents: Documents | None = None) -> None:
        self.classes = classes
        self._documents = documents

    def loads(self, text: str) -> Any:
        try:
            node = json.loads(text)
            return self.decode(node) if f'{{"{TAG}":' in text else node
        except (ValueError, TypeError, RecursionError) as error:
            raise Unreadable(f"the stored text is not a value ({type(error).__name__})") from None

    def decode(self, node: Any) -> Any:
        if type(node) is list:
            return [self.decode(item) for item in node]
        if type(node) is not dict:
            return node
        if TAG not in node:
            return {key: self.decode(item) for key, item in node.items()}
        tag, *parts = node[TAG]
        try:
            return (
                self._standard(_BY_TAG[tag], *parts)
                if tag in _BY_TAG
                else getattr(self, f"read_{tag}")(*parts)
            )
        except Unreadable:
            raise
        except Exception as error:
            ref = tag if tag in _BY_TAG or not parts else parts[0][0] if tag == "model" else parts[0]
            name = str(ref).partition("#")[0]
            raise Unreadable(f"{name} does not take what was stored ({type(error).__name__})") from None

    def _standard(self, cls: Any, *parts: Any) -> Any:
        if cls in SCALARS:
            return SCALARS[cls][1](*map(self.decode, parts))
        if cls in _SEQUENCES:
            return cls(map(self.decode, parts[0]), *parts[1:])
        items = {self.decode(key): self.decode(item) for key, item in parts[0]}
        if cls is not defaultdict:
            return cls(items)
        return cls(
            parts[1] and self.classes.find(parts[1], lambda c: c in _BY_TAG.values() or is_struct(c)), items
        )

    def read_document(self, ref: str, xml: str, node: Any) -> Any:
        members = self.decode(node)
        return members if self._documents is None else self._documents.document(ref, xml, members)

    def read_enum(self, ref: str, name: str | None, node: Any) -> Any:
        cls = self.classes.find(ref, lambda cls: issubclass(cls, Enum))
        return cls(self.decode(node)) if name is None else cls[name]

    def read_wrapper(self, ref: str, node: Any) -> Any:
        return self.classes.find(ref, lambda cls: derives(cls, *_SECRETS, *_URLS))(self.decode(node))

    def read_subclass(self, ref: str, node: Any) -> Any:
        content = self.decode(node)
        base: Any = type(content)
        with suppress(Unreadable, TypeError):
            cls = self.classes.find(ref, lambda cls: base in _REBUILT and not issubclass(cls, Enum))
            value = base.__new__(cls, content)
            if base in (dict, list):
                base.__init__(value, content)
            return value
        return content

    def read_namedtuple(self, ref: str, fields: dict[str, Any]) -> Any:
        name, _, mark = ref.partition("#")
        if not mark.isdigit():
            cls = self.classes.find(ref, _is_namedtuple)
        else:
            try:
                cls = self.classes.find(ref, lambda cls: getattr(cls, "_fields", None) == tuple(fields))
            except Unreadable:  # Made at run time, as a database driver's rows are.
                make: Any = namedtuple
                cls = make(name.replace(":", ".").rpartition(".")[2], fields, rename=True)
        items = [
            self.decode(fields[each]) if each in fields else cls._field_defaults[each] for each in cls._fields
        ]
        return tuple.__new__(cls, items)

    def read_struct(self, ref: str, fields: dict[str, Any], others: Any, unset: Any, partial: bool) -> Any:
        cls = self.classes.find(ref, is_struct)
        value, keywords = blank(cls), declared(cls)
        set_state(value, {"_attrs_cached_hash": None} if "_attrs_cached_hash" in _hash_names(cls) else {})
        state = self._fill(value, fields, others, unset)
        if partial or keywords.keys() - state.keys() - set(unset):
            # Only the constructor can make what is missing. What it does to the rest is undone.
            try:
                cls.__init__(value, **{key: copy(state[name]) for name, key in keywords.items() if key})
            except Exception:
                if keywords.keys() - state.keys() - set(unset):
                    raise
            set_state(value, {name: state[name] for name in state if name in fields or name in others})
        return value

    def read_model(self, kind: Any, fields: Any, others: Any, unset: Any, partial: bool, *more: Any) -> Any:
        cls = self.classes.find(kind[0], _is_model)
        with suppress(Exception):  # Without its type arguments, a model is still equal to what it was.
            cls = self._annotation(*kind)
        value, extra = blank(cls), self.decode(more[0])
        private = {
            name: self.decode(others.pop(name)) for name in cls.__private_attributes__ if name in others
        }
        promoted = {name: more[0][name] for name in declared(cls) if name in (extra or ())}
        state = self._fill(value, fields | promoted, others, unset)
        extra = {name: item for name, item in (extra or {}).items() if name not in promoted}
        own = {
            "__pydantic_extra__": extra if extra or cls.model_config.get("extra") == "allow" else None,
            "__pydantic_fields_set__": {name for name in more[1] if name in state or name in extra},
            "__pydantic_private__": None,
        }
        set_state(value, own)
        if cls.__pydantic_post_init__ and (partial or len(private) < len(cls.__private_attributes__)):
            set_state(value, {name: copy(member) for name, member in state.items()})
            value.model_post_init(None)
        if cls.__pydantic_post_init__:
            private = (value.__pydantic_private__ or {}) | private
            set_state(
                value, state | {"__pydantic_private__": private if cls.__private_attributes__ else None}
            )
        return value

    def _fill(self, value: Any, fields: dict[str, Any], others: dict[str, Any], unset: Any) -> dict[str, Any]:
        """Set today's fields from the stored ones or their defaults, and the other attributes."""
        state, keywords = {}, declared(type(value))
        for name in keywords:
            if name in fields or name in others:
                state[name] = self.decode(fields[name] if name in fields else others[name])
        for name in others.keys() - keywords.keys():
            state[name] = self.decode(others[name])
        set_state(value, state)
        for name in (name for name in keywords if name not in state and name not in unset):
            if (made := default(value, name)) is not ABSENT:
                state[name] = made
                set_state(value, {name: made})
            elif keywords[name]:
                raise Unreadable(f"{name_of(type(value))} needs the field {name!r}, which was not stored")
        return state

    def _annotation(self, ref: str, *args: Any) -> Any:
        if args and isinstance(args[-1], str):
            with suppress(Unreadable):
                return self.classes.find(args[-1], _is_model)
            args = args[:-1]
        inner = tuple(self._annotation(*each) for each in args)
        if ref in ("|", "None", "..."):
            return reduce(operator.or_, inner) if ref == "|" else None if ref == "None" else ...
        cls = self.classes.find(ref, lambda cls: not inner or _is_model(cls) or cls in _BY_TAG.values())
        return cls[inner] if inner else cls


def _is_leaf(value: Any) -> bool:
    """Whether `json` gives back exactly this scalar."""
    cls = type(value)
    if cls is str:
        try:
            return bool(value.isascii() or value.encode())  # Far quicker than the search.
        except UnicodeEncodeError:
            return not SURROGATE_PAIR.search(value)
    if cls is int:
        return bool(value.bit_length() < 2000)  # Python may be set to read no more than 640 digits.
    return value is None or cls is bool or (cls is float and math.isfinite(value))


def _is_plain(value: object) -> bool:
    found: list[Any] = [value]
    for item in found:
        cls = type(item)
        if cls is str and item.isascii():
            continue
        if cls is dict and TAG not in item and {*map(type, item)} <= {str}:
            found += item.values()
            found.append("".join(item))
        elif cls is list:
            found += item
        elif not _is_leaf(item):
            return False
    return True


def _is_model(cls: type) -> bool:
    return derives(cls, "pydantic.main:BaseModel")


def _is_namedtuple(cls: type) -> bool:
    return issubclass(cls, tuple) and hasattr(cls, "_field_defaults")


def _hash_names(cls: type) -> tuple[str, ...]:
    return getattr(getattr(cls.__hash__, "__code__", None), "co_names", ())


def _place(key: object, index: int) -> str:
    return f"[{json.dumps(key[:60])}]" if type(key) is str else f".values()[{index}]"
