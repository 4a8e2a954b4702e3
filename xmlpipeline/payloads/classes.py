"""Compiles an attrs class or a dataclass into a payload type."""

import dataclasses
import inspect
import sys
import typing
from collections import abc
from enum import Enum, Flag
from operator import attrgetter
from types import NoneType, SimpleNamespace, UnionType
from typing import Annotated, Any, Final, Literal, Union

import attrs

from xmlpipeline.payloads.base import PayloadType
from xmlpipeline.payloads.compiled import RecordType
from xmlpipeline.payloads.containers import AnyJson, DictOf, ListOf, Nullable, TupleOf
from xmlpipeline.payloads.facets import constrained
from xmlpipeline.payloads.instances import ClassRecord, Parameter
from xmlpipeline.payloads.problems import SchemaError
from xmlpipeline.payloads.records import ABSENT, Field
from xmlpipeline.payloads.scalars import SCALARS, Choice, Option, option_of, option_text
from xmlpipeline.payloads.secret import Mark, masked, public_name
from xmlpipeline.payloads.shape import Shape

_SUPPORTED = (
    "use str, int, float, bool, bytes, Decimal, date, datetime, UUID, an enum, a Literal, Any, "
    "an attrs class, a dataclass, or T | None, list[T], tuple[T, ...] or dict[str, T] of these"
)


def class_type(cls: type) -> PayloadType:
    """Compile `cls`, or raise `SchemaError`. Each call compiles anew; a `TypeCatalog` remembers."""
    if not is_payload_class(cls):
        name = cls.__qualname__ if isinstance(cls, type) else f"a {type(cls).__name__}"
        raise SchemaError(f"{name} is not a payload class; use a class made with @attrs.define or @dataclass")
    return RecordType(_Compiler(cls).record(cls), class_ref(cls))


def class_ref(cls: type) -> str:
    return f"{cls.__module__}:{cls.__qualname__}"


def is_payload_class(candidate: object) -> bool:
    return isinstance(candidate, type) and (attrs.has(candidate) or dataclasses.is_dataclass(candidate))


@attrs.frozen
class _Declared:
    """What attrs and dataclasses both say of a field."""

    attribute_name: str
    name: str
    keyword: str
    annotation: Any
    has_default: bool
    default: Any
    metadata: abc.Mapping[Any, Any]
    attribute: "attrs.Attribute[Any] | None" = None


def _declared_fields(cls: Any) -> abc.Iterator[_Declared]:
    if attrs.has(cls):
        for each in attrs.fields(cls):
            if each.init:
                optional = each.default is not attrs.NOTHING
                fixed = optional and not isinstance(each.default, attrs.Factory)  # type: ignore[arg-type]
                default = each.default if fixed else ABSENT
                name = public_name(each)
                yield _Declared(
                    each.name, name, each.alias, each.type, optional, default, each.metadata, each
                )
        return
    for field in dataclasses.fields(cls):
        if field.init:
            default = ABSENT if field.default is dataclasses.MISSING else field.default
            optional = default is not ABSENT or field.default_factory is not dataclasses.MISSING
            yield _Declared(field.name, field.name, field.name, field.type, optional, default, field.metadata)


def _description(cls: type) -> str:
    text = inspect.cleandoc(cls.__doc__ or "")
    # A dataclass with no docstring is given its signature as one, defaults and all.
    return "" if text == cls.__name__ or text.startswith(f"{cls.__name__}(") else text


def _rewrites(cls: type, parameters: abc.Sequence[Parameter]) -> bool:
    """Whether the constructor could store something other than its arguments."""
    if any(hasattr(cls, hook) for hook in ("__post_init__", "__attrs_post_init__", "__attrs_init__")):
        return True
    code = getattr(cls.__init__, "__code__", None)  # type: ignore[misc]
    if code is None or not code.co_filename.startswith(("<attrs generated", "<string>")):
        return True
    return any(each.attribute is not None and each.attribute.converter is not None for each in parameters)


class _Compiler:
    def __init__(self, root: type) -> None:
        self._root = root
        self._records: dict[type, ClassRecord] = {}
        self._unfinished: set[type] = set()
        self._path: list[str] = []

    def _mistake(self, reason: str) -> SchemaError:
        return SchemaError(f"{'.'.join([self._root.__name__, *self._path])}: {reason}", self._path)

    def record(self, cls: type) -> ClassRecord:
        if (record := self._records.get(cls)) is not None:
            if cls in self._unfinished and record.definition_name is None:
                taken = {other.definition_name for other in self._records.values()}
                record.definition_name = record.name + (str(len(taken)) if record.name in taken else "")
            return record
        record = self._records[cls] = ClassRecord(cls, _description(cls))
        self._unfinished.add(cls)
        parameters = [self._parameter(cls, declared) for declared in _declared_fields(cls)]
        self._unfinished.remove(cls)
        try:
            inspect.signature(cls).bind(**{parameter.keyword: None for parameter in parameters})
        except TypeError as error:
            raise self._mistake(
                f"{cls.__name__} cannot be built from its fields ({error}); make each argument a field"
            ) from None
        record.set_parameters(parameters, rewrites=_rewrites(cls, parameters))
        return record

    def _parameter(self, cls: type, declared: _Declared) -> Parameter:
        self._path.append(declared.name)
        shape = self._shape(self._resolve(cls, declared))
        if declared.attribute is not None:
            shape = constrained(shape, declared.attribute.validator)
        if declared.metadata.get("secret"):
            shape = masked(shape)
        if shape is self._records[cls]:
            raise self._mistake(
                f"every {cls.__name__} would need another inside it; add `| None` to the type"
            )
        converted = declared.attribute is not None and declared.attribute.converter is not None
        if declared.default is None and not shape.nullable and not converted:
            raise self._mistake(
                "its default is None, which its type does not allow; add `| None` to the type"
            )
        field = Field(
            declared.name,
            shape,
            attrgetter(declared.attribute_name),
            declared.has_default,
            declared.default,
            str(declared.metadata.get("description", "")),
            declared.metadata.get("example", ABSENT),
        )
        self._path.pop()
        return Parameter(field, declared.keyword, declared.attribute)

    def _resolve(self, cls: type, declared: _Declared) -> Any:
        """The annotation, with its quoted names looked up where the field was written."""
        if declared.annotation is None:
            raise self._mistake(f"it has no type; annotate it, as in `{declared.attribute_name}: str`")
        name = declared.attribute_name
        owner = next((base for base in cls.__mro__ if name in inspect.get_annotations(base)), cls)
        # Two organisms may each have a module of this name; the loader marks a class with its own.
        loaded = getattr(sys.modules.get(owner.__module__), "__dict__", {})
        module = vars(owner).get("__module_namespace__") or loaded
        # Classes made in a function are in no module, but those met so far can still be found.
        met = {known.__name__: known for known in self._records}
        nested = {key: value for key, value in vars(owner).items() if isinstance(value, type)}
        scope = {**met, **module, **nested, owner.__name__: owner}
        holder = SimpleNamespace(__annotations__={name: declared.annotation})
        try:
            return typing.get_type_hints(holder, {}, scope, include_extras=True)[name]
        except Exception as error:
            raise self._mistake(
                f"its type cannot be resolved ({error}); define or import that name at the top level of "
                f"{owner.__module__}, outside `if TYPE_CHECKING`"
            ) from None

    def _shape(self, annotation: Any) -> Shape:
        origin, arguments = typing.get_origin(annotation), typing.get_args(annotation)
        if origin is Annotated or origin is Final:
            shape = self._shape(arguments[0])
            return masked(shape) if any(mark is Mark.SECRET for mark in arguments[1:]) else shape
        if origin is Union or origin is UnionType:
            return self._union(arguments)
        if origin is Literal:
            return self._choice(arguments)
        if isinstance(annotation, typing.NewType):
            return self._shape(annotation.__supertype__)
        if type(annotation).__name__ == "TypeAliasType":  # The `type` statement of Python 3.12.
            return self._alias(annotation)
        if annotation is Any:
            return AnyJson()
        if origin is None and isinstance(annotation, type):
            if annotation in SCALARS:
                return SCALARS[annotation]
            if issubclass(annotation, Flag):
                raise self._mistake("a Flag's combinations cannot be listed; use a list of a plain Enum")
            if issubclass(annotation, Enum):
                return self._choice(tuple(annotation))
            if is_payload_class(annotation):
                return self.record(annotation)
        return self._collection(origin or annotation, arguments, annotation)

    def _alias(self, alias: Any) -> Shape:
        if alias in self._unfinished:
            raise self._mistake(f"the alias {alias} contains itself; use a class that does, or Any")
        self._unfinished.add(alias)
        shape = self._shape(alias.__value__)
        self._unfinished.remove(alias)
        return shape

    def _collection(self, kind: Any, arguments: tuple[Any, ...], annotation: Any) -> Shape:
        if kind in (list, abc.Sequence, abc.MutableSequence):
            return ListOf(self._shape(arguments[0] if arguments else Any))
        if kind is tuple:
            if arguments and arguments[1:] != (...,):
                raise self._mistake(
                    "a tuple must be tuple[T, ...]; for a fixed set of members use a nested class"
                )
            return TupleOf(self._shape(arguments[0] if arguments else Any))
        if kind in (dict, abc.Mapping, abc.MutableMapping):
            if arguments and (len(arguments) != 2 or self._shape(arguments[0]) is not SCALARS[str]):
                raise self._mistake("a dict's keys must be str, as they are in JSON; use dict[str, T]")
            return DictOf(self._shape(arguments[1] if arguments else Any))
        if kind in (set, frozenset, abc.Set):
            raise self._mistake("a set has no order to write it in; use list[T] or tuple[T, ...]")
        name = annotation.__name__ if isinstance(annotation, type) else annotation
        raise self._mistake(f"{name} is not supported; {_SUPPORTED}")

    def _union(self, arguments: tuple[Any, ...]) -> Shape:
        members = [argument for argument in arguments if argument is not NoneType]
        if len(members) == 1:
            shape = self._shape(members[0])
        elif all(typing.get_origin(member) is Literal for member in members):
            shape = self._choice(tuple(option for member in members for option in typing.get_args(member)))
        else:
            raise self._mistake(
                "the only union supported is T | None; use an optional field for each type, or Any"
            )
        return Nullable(shape) if len(members) < len(arguments) else shape

    def _choice(self, members: tuple[Any, ...]) -> Shape:
        options: dict[str, object] = {}
        for member in members:
            if member is None:
                continue
            option = option_of(member)
            if not isinstance(option, Option):
                raise self._mistake("a Literal may hold only text, numbers, booleans, enum members and None")
            if options.setdefault(option_text(option), member) != member:
                raise self._mistake(
                    f"two of its choices would both be written as {option_text(option)}; change one"
                )
        if not options:
            raise self._mistake("it has nothing to choose from; give it at least one value")
        return Nullable(Choice(options)) if None in members else Choice(options)
