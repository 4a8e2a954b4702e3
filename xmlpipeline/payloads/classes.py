"""Compiles an attrs class or a dataclass into a payload type."""

import inspect
from collections.abc import Iterator
from contextlib import contextmanager
from enum import Flag
from operator import attrgetter
from typing import Any

from xmlpipeline.introspection import (
    ABSENT,
    FieldInfo,
    RecursiveAlias,
    TypeInfo,
    fields_of,
    is_struct,
    public_name,
)
from xmlpipeline.payloads.base import PayloadType
from xmlpipeline.payloads.compiled import StructPayloadType
from xmlpipeline.payloads.containers import AnyJson, DictOf, ListOf, Nullable, TupleOf
from xmlpipeline.payloads.facets import constrained
from xmlpipeline.payloads.instances import ClassStruct
from xmlpipeline.payloads.problems import SchemaError
from xmlpipeline.payloads.scalars import SCALARS, Choice, Option, option_of, option_text
from xmlpipeline.payloads.secret import Mark, masked
from xmlpipeline.payloads.shape import Shape
from xmlpipeline.payloads.structs import Field

_SUPPORTED = (
    "use str, int, float, bool, bytes, Decimal, date, datetime, UUID, an enum, a Literal, Any, "
    "an attrs class, a dataclass, or T | None, list[T], tuple[T, ...] or dict[str, T] of these"
)


def class_type(cls: type) -> PayloadType:
    """Compile `cls`, or raise `SchemaError`. Each call compiles anew; a `TypeCatalog` remembers."""
    if not is_struct(cls):
        name = cls.__qualname__ if isinstance(cls, type) else f"a {type(cls).__name__}"
        raise SchemaError(f"{name} is not a payload class; use a class made with @attrs.define or @dataclass")
    # Memos name a class by its ref, so a built-in reply that moves declares the one it was released with.
    ref = vars(cls).get("_stored_ref", f"{cls.__module__}:{cls.__qualname__}")
    return StructPayloadType(class_shape(cls), ref, cls)


def class_shape(cls: type) -> ClassStruct:
    return Compiler(cls.__name__).struct(cls)


def _description(cls: type) -> str:
    text = inspect.cleandoc(cls.__doc__ or "")
    # A dataclass with no docstring is given its signature as one, defaults and all.
    return "" if text == cls.__name__ or text.startswith(f"{cls.__name__}(") else text


class Compiler:
    """Makes the shapes of one payload type. Its errors start with `root`, and the path to the field."""

    def __init__(self, root: str) -> None:
        self._root = root
        self._structs: dict[type, ClassStruct] = {}
        self._unfinished: set[type] = set()
        self._path: list[str] = []

    def _error(self, reason: str) -> SchemaError:
        return SchemaError(f"{'.'.join(filter(None, [self._root, *self._path]))}: {reason}", self._path)

    @contextmanager
    def at(self, name: str) -> Iterator[None]:
        self._path.append(name)
        yield
        self._path.pop()

    def struct(self, cls: type) -> ClassStruct:
        if (struct := self._structs.get(cls)) is not None:
            if cls in self._unfinished and struct.definition_name is None:
                taken = {other.definition_name for other in self._structs.values()}
                struct.definition_name = struct.name + (str(len(taken)) if struct.name in taken else "")
            return struct
        struct = self._structs[cls] = ClassStruct(cls, _description(cls))
        self._unfinished.add(cls)
        fields = [self._field(declared) for declared in fields_of(cls)]
        self._unfinished.remove(cls)
        try:
            inspect.signature(cls).bind(**{field.keyword: None for field in fields})
        except TypeError as error:
            raise self._error(
                f"{cls.__name__} cannot be built from its fields ({error}); make each argument a field"
            ) from None
        struct.set_fields(fields)
        return struct

    def _field(self, declared: FieldInfo) -> Field:
        cls, attribute = declared.cls, declared.attribute
        name = public_name(attribute) if attribute else declared.name
        self._path.append(name)
        shape = constrained(self.shape(self._resolve(declared)), attribute and attribute.validator)
        if declared.metadata.get("secret"):
            shape = masked(shape)
        if shape is self._structs[cls]:
            raise self._error(f"every {cls.__name__} would need another inside it; add `| None` to the type")
        has_converter = attribute is not None and attribute.converter is not None
        if declared.default is None and not shape.nullable and not has_converter:
            raise self._error("its default is None, which its type does not allow; add `| None` to the type")
        self._path.pop()
        return Field(
            name,
            shape,
            attrgetter(declared.name),
            not declared.required,
            declared.default,
            str(declared.metadata.get("description", "")),
            declared.metadata.get("example", ABSENT),
            declared.keyword,
            attribute,
        )

    def _resolve(self, field: FieldInfo) -> TypeInfo:
        if field.annotation is None:
            raise self._error(f"it has no type; annotate it, as in `{field.name}: str`")
        try:
            # Classes made in a function are in no module, but those met so far can still be found.
            return field.resolve(known=self._structs)
        except RecursiveAlias as error:
            raise self._error(f"the alias {error} contains itself; use a class that does, or Any") from None
        except Exception as error:
            raise self._error(
                f"its type cannot be resolved ({error}); define or import that name at the top level of "
                f"{field.owner.__module__}, outside `if TYPE_CHECKING`"
            ) from None

    def shape(self, info: TypeInfo) -> Shape:
        shape = self._unmasked_shape(info)
        return masked(shape) if info.extra(Mark) else shape

    def _unmasked_shape(self, info: TypeInfo) -> Shape:
        match info.kind:
            case "struct":
                return self.struct(info.cls)
            case "union":
                return Nullable(self._union(info.args)) if info.optional else self._union(info.args)
            case "enum" if issubclass(info.cls, Flag):
                raise self._error("a Flag's combinations cannot be listed; use a list of a plain Enum")
            case "enum" | "literal":
                return self._choice(info.choices)
            case "sequence" if info.fixed_length:
                raise self._error(
                    "a tuple must be tuple[T, ...]; for a fixed set of members use a nested class"
                )
            case "sequence":
                return (TupleOf if info.cls is tuple else ListOf)(self.shape(info.args[0]))
            case "mapping" if len(info.args) != 2 or self.shape(info.args[0]) is not SCALARS[str]:
                raise self._error("a dict's keys must be str, as they are in JSON; use dict[str, T]")
            case "mapping":
                return DictOf(self.shape(info.args[1]))
            case "set":
                raise self._error("a set has no order to write it in; use list[T] or tuple[T, ...]")
        if info.cls is Any:
            return AnyJson()
        if isinstance(info.cls, type) and info.cls in SCALARS:
            return SCALARS[info.cls]
        name = info.cls.__name__ if isinstance(info.cls, type) else info.cls
        raise self._error(f"{name} is not supported; {_SUPPORTED}")

    def _union(self, members: tuple[TypeInfo, ...]) -> Shape:
        if len(members) == 1:
            return self.shape(members[0])
        if all(member.kind == "literal" and not member.extras for member in members):
            return self._choice(tuple(choice for member in members for choice in member.choices))
        raise self._error("the only union supported is T | None; use an optional field for each type, or Any")

    def _choice(self, members: tuple[Any, ...]) -> Shape:
        options: dict[str, object] = {}
        for member in members:
            if member is None:
                continue
            option = option_of(member)
            if not isinstance(option, Option):
                raise self._error("a Literal may hold only text, numbers, booleans, enum members and None")
            if options.setdefault(option_text(option), member) != member:
                raise self._error(
                    f"two of its choices would both be written as {option_text(option)}; change one"
                )
        if not options:
            raise self._error("it has nothing to choose from; give it at least one value")
        return Nullable(Choice(options)) if None in members else Choice(options)
