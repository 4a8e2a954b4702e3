"""Takes type annotations and classes apart, for every reader that builds values from them.

It says what was written, and judges nothing: each reader refuses what it cannot hold, in its own words.
It imports nothing of the runtime, so the client may use it.
"""

import ast
import dataclasses
import enum
import inspect
import sys
import textwrap
import typing
from collections import abc
from itertools import pairwise
from types import NoneType, SimpleNamespace, UnionType
from typing import Annotated, Any, Final, Literal, TypeGuard, TypeVar, Union

import attrs

T = TypeVar("T")

ABSENT: Any = object()
"""Stands for no value, where None is a value."""

Kind = Literal["union", "literal", "enum", "sequence", "set", "mapping", "struct", "other"]
"""A struct is a class with declared fields. Scalars, `Any` and all that is not understood are `other`."""

_COLLECTIONS: tuple[tuple[tuple[Any, ...], Kind, type], ...] = (
    ((list, abc.Sequence, abc.MutableSequence), "sequence", list),
    ((tuple,), "sequence", tuple),
    ((set, frozenset, abc.Set), "set", frozenset),
    ((dict, abc.Mapping, abc.MutableMapping), "mapping", dict),
)


class RecursiveAlias(TypeError):
    """A `type` alias contains itself. The argument is the alias."""


@attrs.frozen
class TypeInfo:
    """An annotation, seen through `Annotated`, `Final`, `NewType` and `type` aliases."""

    kind: Kind
    cls: Any
    """The class that holds a collection's values; for any other kind, the annotation itself."""
    args: tuple["TypeInfo", ...] = ()
    """The members of a union but for None, or the types in a collection's brackets."""
    choices: tuple[Any, ...] = ()
    """The values of a `Literal`, or the members of an enum."""
    optional: bool = False
    """It is a union that includes None."""
    fixed_length: bool = False
    """It is a tuple with a type for each position, as against `tuple[T, ...]`."""
    extras: tuple[Any, ...] = ()
    """What `Annotated` adds, from the inside out."""

    def extra(self, cls: type[T]) -> T | None:
        """The outermost of the extras that is a `cls`."""
        return next((each for each in reversed(self.extras) if isinstance(each, cls)), None)


def type_info(annotation: Any, aliases: tuple[Any, ...] = ()) -> TypeInfo:
    """Parse `annotation` down to its structs, which it does not enter. `aliases` are those around it."""
    origin, args = typing.get_origin(annotation), typing.get_args(annotation)
    if origin is Annotated or origin is Final:
        inner = type_info(args[0], aliases)
        return attrs.evolve(inner, extras=inner.extras + args[1:])
    if isinstance(annotation, typing.NewType):
        return type_info(annotation.__supertype__, aliases)
    if type(annotation).__name__ == "TypeAliasType":  # The `type` statement of Python 3.12.
        if annotation in aliases:
            raise RecursiveAlias(annotation)
        return type_info(annotation.__value__, (*aliases, annotation))
    if origin is Union or origin is UnionType:
        members = tuple(type_info(each, aliases) for each in args if each is not NoneType)
        return TypeInfo("union", annotation, members, optional=NoneType in args)
    if origin is Literal:
        return TypeInfo("literal", annotation, choices=args)
    if isinstance(annotation, enum.EnumType):
        return TypeInfo("enum", annotation, choices=tuple(annotation))
    for spellings, kind, cls in _COLLECTIONS:
        if (origin or annotation) in spellings:
            args = args or ((str, Any) if kind == "mapping" else (Any, ...))
            members = tuple(type_info(each, aliases) for each in args if each is not ...)
            return TypeInfo(kind, cls, members, fixed_length=cls is tuple and args[1:] != (...,))
    return TypeInfo("struct" if is_struct(annotation) else "other", annotation)


def resolve_annotation(annotation: Any, scope: dict[str, Any]) -> TypeInfo:
    """Parse one annotation, whose quoted names are in `scope`. Raises what evaluating them raises."""
    holder = SimpleNamespace(__annotations__={"value": annotation})
    return type_info(typing.get_type_hints(holder, {}, scope, include_extras=True)["value"])


@attrs.frozen
class FieldInfo:
    """A field that a struct's constructor takes."""

    cls: type
    name: str
    keyword: str
    """The constructor's name for it."""
    annotation: Any
    """As written, so perhaps in quotes. None if there is none."""
    required: bool
    default: Any
    """ABSENT also where a factory makes the default."""
    metadata: abc.Mapping[Any, Any]
    attribute: "attrs.Attribute[Any] | None" = None
    """attrs' own description, with the converter and the validator."""

    @property
    def owner(self) -> type:
        """The class, `cls` or a base of it, in which the field is written."""
        return next(
            (base for base in self.cls.__mro__ if self.name in inspect.get_annotations(base)), self.cls
        )

    def resolve(self, known: abc.Iterable[type] = ()) -> TypeInfo:
        """The parsed annotation. Quoted names are looked up where they were written, then among `known`."""
        owner = self.owner
        # Two organisms may each have a module of this name; the loader marks a class with its own.
        loaded = getattr(sys.modules.get(owner.__module__), "__dict__", {})
        module = vars(owner).get("__module_namespace__") or loaded
        nested = {key: value for key, value in vars(owner).items() if isinstance(value, type)}
        scope = {**{cls.__name__: cls for cls in known}, **module, **nested, owner.__name__: owner}
        return resolve_annotation(self.annotation, scope)


def is_struct(candidate: object) -> TypeGuard[type]:
    """Whether this is an attrs class or a dataclass."""
    return isinstance(candidate, type) and (attrs.has(candidate) or dataclasses.is_dataclass(candidate))


def is_model(candidate: object) -> TypeGuard[type]:
    """Whether this is a pydantic model. There is none until the user's code has imported pydantic."""
    base = getattr(sys.modules.get("pydantic.main"), "BaseModel", None)
    return base is not None and isinstance(candidate, type) and base in candidate.__mro__


def is_payload_class(candidate: object) -> bool:
    """Whether this is a class with declared fields that a user may describe a payload with."""
    return is_struct(candidate) or is_model(candidate)


def fields_of(cls: Any) -> abc.Iterator[FieldInfo]:
    """The fields of a struct, in their order."""
    for each in attrs.fields(cls) if attrs.has(cls) else ():
        if each.init:
            required = each.default is attrs.NOTHING
            default = ABSENT if required or isinstance(each.default, attrs.Factory) else each.default  # type: ignore[arg-type]
            yield FieldInfo(cls, each.name, each.alias, each.type, required, default, each.metadata, each)
    for field in () if attrs.has(cls) else dataclasses.fields(cls):
        if field.init:
            default = ABSENT if field.default is dataclasses.MISSING else field.default
            required = default is ABSENT and field.default_factory is dataclasses.MISSING
            yield FieldInfo(cls, field.name, field.name, field.type, required, default, field.metadata)


def field_values(value: object) -> dict[str, Any] | None:
    """The fields of a struct's instance, by their public names; None for any other value."""
    cls = type(value)
    if attrs.has(cls):
        return {public_name(each): getattr(value, each.name, None) for each in attrs.fields(cls) if each.init}
    if dataclasses.is_dataclass(cls):
        return {each.name: getattr(value, each.name, None) for each in dataclasses.fields(cls) if each.init}
    return None


def public_name(attribute: "attrs.Attribute[Any]") -> str:
    """An attrs field's name; for a private one, the name that its constructor takes."""
    return attribute.alias if attribute.name.startswith("_") and attribute.alias else attribute.name


def field_docstrings(cls: type) -> dict[str, str]:
    """The docstrings under a class's fields, by name and each on one line. Empty if there is no source."""
    try:
        [definition] = ast.parse(textwrap.dedent(inspect.getsource(cls))).body
    except OSError:
        return {}
    assert isinstance(definition, ast.ClassDef)
    found = {}
    for pair in pairwise(definition.body):
        match pair:
            case ast.AnnAssign(target=ast.Name(id=name)), ast.Expr(value=ast.Constant(value=str(text))):
                found[name] = " ".join(text.split())
    return found
