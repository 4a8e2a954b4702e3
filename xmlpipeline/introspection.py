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
    ((set, abc.MutableSet), "set", set),
    ((frozenset, abc.Set), "set", frozenset),
    ((dict, abc.Mapping, abc.MutableMapping), "mapping", dict),
)


_KEY_MARKS = ("Required", "NotRequired", "ReadOnly")
_EMPTY_FACTORIES = (list, dict, set, frozenset, tuple)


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

    def with_extras(self, *extras: Any) -> "TypeInfo":
        return attrs.evolve(self, extras=self.extras + extras)


def type_info(annotation: Any, aliases: tuple[Any, ...] = ()) -> TypeInfo:
    """Parse `annotation` down to its structs, which it does not enter. `aliases` are those around it."""
    origin, args = typing.get_origin(annotation), typing.get_args(annotation)
    if origin is Annotated or origin is Final:
        return type_info(args[0], aliases).with_extras(*args[1:])
    if getattr(origin, "_name", None) in _KEY_MARKS:
        return type_info(args[0], aliases).with_extras(origin)
    if isinstance(annotation, TypeVar):  # No argument was given for it.
        limits = annotation.__constraints__ or (annotation.__bound__ or Any,)
        return type_info(Union[limits], aliases)  # noqa: UP007
    if isinstance(annotation, typing.NewType):
        return type_info(annotation.__supertype__, aliases)
    if type(alias := origin or annotation).__name__ == "TypeAliasType":  # Python 3.12's `type` statement.
        if (alias.__module__, alias.__name__) == ("pydantic.types", "JsonValue"):
            return TypeInfo("other", Any)
        if annotation in aliases:
            raise RecursiveAlias(annotation)
        value = _substituted(alias.__value__, dict(zip(alias.__type_params__, args, strict=False)))
        return type_info(value, (*aliases, annotation))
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
    return TypeInfo("struct" if is_payload_class(annotation) else "other", annotation)


def unsubscripted(annotation: Any) -> Any:
    """`Batch` for `Batch[Item]`, and any other annotation as it is."""
    return typing.get_origin(annotation) or annotation


def _substituted(annotation: Any, arguments: abc.Mapping[Any, Any]) -> Any:
    if isinstance(annotation, TypeVar):
        return arguments.get(annotation, annotation)
    variables = getattr(annotation, "__parameters__", ()) if typing.get_origin(annotation) else ()
    return annotation[tuple(arguments.get(each, each) for each in variables)] if variables else annotation


def _type_arguments(annotation: Any) -> dict[type, dict[Any, Any]]:
    """For a class and each generic base of it, what its type variables stand for."""
    cls = unsubscripted(annotation)
    own = dict(zip(getattr(cls, "__parameters__", ()), typing.get_args(annotation), strict=False))
    found = {cls: own}
    for base in vars(cls).get("__orig_bases__", cls.__bases__):
        if isinstance(unsubscripted(base), type) and unsubscripted(base) is not typing.Generic:
            found |= _type_arguments(_substituted(base, own))
    return found


def resolve_annotation(
    annotation: Any, scope: dict[str, Any], arguments: abc.Mapping[Any, Any] | None = None
) -> TypeInfo:
    """Parse one annotation, whose quoted names are in `scope`. Raises what evaluating them raises."""
    holder = SimpleNamespace(__annotations__={"value": annotation})
    hint = typing.get_type_hints(holder, {}, scope, include_extras=True)["value"]
    return type_info(_substituted(hint, arguments) if arguments else hint)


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
    arguments: abc.Mapping[type, dict[Any, Any]] = attrs.Factory(dict)
    """For `cls` and each of its bases, what the type variables stand for."""

    @property
    def owner(self) -> type:
        """The class, `cls` or a base of it, in which the field is written."""
        # A TypedDict repeats the annotations of its bases, which are not in its __mro__.
        bases = [*self.arguments][::-1] if is_typed_dict(self.cls) else self.cls.__mro__
        return next((base for base in bases if self.name in inspect.get_annotations(base)), self.cls)

    def resolve(self, known: abc.Iterable[type] = ()) -> TypeInfo:
        """The parsed annotation. Quoted names are looked up where they were written, then among `known`."""
        owner = self.owner
        # Two organisms may each have a module of this name; the loader marks a class with its own.
        loaded = getattr(sys.modules.get(owner.__module__), "__dict__", {})
        module = vars(owner).get("__module_namespace__") or loaded
        nested = {key: value for key, value in vars(owner).items() if isinstance(value, type)}
        scope = {**{cls.__name__: cls for cls in known}, **module, **nested, owner.__name__: owner}
        scope |= {each.__name__: each for each in getattr(owner, "__type_params__", ())}
        return resolve_annotation(self.annotation, scope, self.arguments.get(owner))


def is_struct(candidate: object) -> TypeGuard[type]:
    """Whether this is an attrs class or a dataclass."""
    return isinstance(candidate, type) and (attrs.has(candidate) or dataclasses.is_dataclass(candidate))


def is_model(candidate: object) -> TypeGuard[type]:
    """Whether this is a pydantic model. There is none until the user's code has imported pydantic."""
    base = getattr(sys.modules.get("pydantic.main"), "BaseModel", None)
    return base is not None and isinstance(candidate, type) and base in candidate.__mro__


def is_root_model(candidate: object) -> bool:
    return is_model(candidate) and bool(getattr(candidate, "__pydantic_root_model__", False))


def is_pydantic_field(candidate: object) -> bool:
    """Whether this is what pydantic's `Field(...)` returns."""
    cls = getattr(sys.modules.get("pydantic.fields"), "FieldInfo", None)
    return cls is not None and isinstance(candidate, cls)


def is_typed_dict(candidate: object) -> bool:
    """`typing.is_typeddict` does not know those of typing_extensions."""
    return isinstance(candidate, type) and dict in candidate.__mro__ and hasattr(candidate, "__total__")


def is_payload_class(candidate: object) -> bool:
    """Whether this is a class with declared fields, or a generic one with its arguments."""
    cls = unsubscripted(candidate)
    return is_struct(cls) or is_typed_dict(cls) or (is_model(cls) and not is_root_model(cls))


def fields_of(annotation: Any) -> abc.Iterator[FieldInfo]:
    """The fields of an attrs class, a dataclass or a TypedDict, in their order."""
    arguments = _type_arguments(annotation)
    return (attrs.evolve(field, arguments=arguments) for field in _declared(unsubscripted(annotation)))


def _declared(cls: Any) -> abc.Iterator[FieldInfo]:
    for key, annotation in cls.__annotations__.items() if is_typed_dict(cls) else ():
        yield FieldInfo(cls, key, key, annotation, key in cls.__required_keys__, ABSENT, {})
    for each in attrs.fields(cls) if attrs.has(cls) else ():
        if each.init:
            required = each.default is attrs.NOTHING
            default = ABSENT if required or isinstance(each.default, attrs.Factory) else each.default  # type: ignore[arg-type]
            yield FieldInfo(cls, each.name, each.alias, each.type, required, default, each.metadata, each)
    for field in () if attrs.has(cls) or is_typed_dict(cls) else dataclasses.fields(cls):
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
    return _model_values(value, lambda name: True) if is_model(cls) else None


def given_values(instance: Any) -> dict[str, Any]:
    """The fields of a pydantic model's instance, but for those that it would fill in again by itself."""
    fields, given = type(instance).model_fields, instance.model_fields_set

    def is_given(name: str) -> bool:
        if name in given:
            return True
        factory, value = fields[name].default_factory, getattr(instance, name)
        default = factory() if factory in _EMPTY_FACTORIES else fields[name].default
        return type(value) is not type(default) or bool(value != default)

    return _model_values(instance, is_given)


def _model_values(instance: Any, wanted: abc.Callable[[str], bool]) -> dict[str, Any]:
    cls, held = type(instance), vars(instance)
    names = [name for name in cls.model_fields if name in held and wanted(name)]
    return {**(instance.model_extra or {}), **{input_names(cls, name)[0]: held[name] for name in names}}


def input_names(model: Any, attribute: str) -> list[str]:
    """The keys under which a pydantic model takes a field. The first is its name in XML and JSON."""
    alias, config = model.model_fields[attribute].validation_alias, model.model_config
    if alias is None or config.get("validate_by_alias") is False:
        return [attribute]
    names = [each for each in getattr(alias, "choices", [alias]) if isinstance(each, str)]
    by_name = not names or config.get("populate_by_name") or config.get("validate_by_name")
    return [*names, attribute] if by_name else names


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
