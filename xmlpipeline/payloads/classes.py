"""Compiles a payload class into a payload type: a shape for each annotation in it."""

import inspect
import typing
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from enum import Flag
from importlib import import_module
from operator import attrgetter, methodcaller
from typing import Any

from xmlpipeline.introspection import (
    ABSENT,
    FieldInfo,
    RecursiveAlias,
    TypeInfo,
    fields_of,
    input_names,
    is_model,
    is_payload_class,
    is_pydantic_field,
    is_root_model,
    is_typed_dict,
    public_name,
    type_info,
    unsubscripted,
)
from xmlpipeline.payloads.base import PayloadType
from xmlpipeline.payloads.compiled import StructPayloadType
from xmlpipeline.payloads.constraints import description_in, rules_of, with_rules
from xmlpipeline.payloads.containers import (
    AnyJson,
    DictOf,
    FrozenSetOf,
    IterableOf,
    KeyedDict,
    ListOf,
    Nullable,
    SetOf,
    TupleOf,
)
from xmlpipeline.payloads.instances import ClassStruct
from xmlpipeline.payloads.names import element_name, ref_of
from xmlpipeline.payloads.parsing import MAX_DEPTH
from xmlpipeline.payloads.problems import SchemaError
from xmlpipeline.payloads.pydantic_types import Adapted, Boxed, ModelStruct, secret_content
from xmlpipeline.payloads.scalars import SCALARS, Choice, Option, option_of, option_text
from xmlpipeline.payloads.secret import holds_secrets, is_secret_mark, masked
from xmlpipeline.payloads.shape import Shape
from xmlpipeline.payloads.standard_types import STANDARD_TYPES
from xmlpipeline.payloads.structs import DictStruct, Field, Struct, entry_getter
from xmlpipeline.payloads.tuples import FixedTuple, NamedTupleOf
from xmlpipeline.payloads.unions import Member, Union

PAYLOAD_CLASSES = "an attrs class, a dataclass, a pydantic model or a TypedDict"

_SUPPORTED = (
    "use str, int, float, bool, bytes, Decimal, date, datetime, time, timedelta, UUID, Path, an enum, "
    f"a Literal, Any, {PAYLOAD_CLASSES}, or a union, list, tuple, set or dict of these"
)
_ENCODED = ("EncodedBytes", "EncodedStr", "Json")


def class_type(cls: Any) -> PayloadType:
    """Compile `cls`, or raise `SchemaError`. Each call compiles anew; a `TypeCatalog` remembers."""
    if is_root_model(cls):
        raise SchemaError(f"{cls.__name__} is a RootModel, which has no fields; make it a field of a model")
    if not is_payload_class(cls):
        name = cls.__qualname__ if isinstance(cls, type) else f"a {type(cls).__name__}"
        raise SchemaError(f"{name} is not a payload class; use {PAYLOAD_CLASSES}")
    compiler = Compiler(cls.__name__)
    return StructPayloadType(compiler.struct(cls), ref_of(cls), cls, compiler.warnings)


def class_shape(cls: type) -> Struct:
    return Compiler(cls.__name__).struct(cls)


def _description(cls: type) -> str:
    generic = vars(cls).get("__pydantic_generic_metadata__", {}).get("origin")
    text = inspect.cleandoc((generic or cls).__doc__ or "")
    # A dataclass with no docstring is given its signature as one, defaults and all.
    return "" if text == cls.__name__ or text.startswith(f"{cls.__name__}(") else text


class Compiler:
    """Makes the shapes of one payload type. Its errors start with `root`, and the path to the field."""

    def __init__(self, root: str) -> None:
        self._root = root
        self._structs: dict[Any, Struct] = {}
        self._unfinished: list[Any] = []
        self._path: list[str] = []
        self.warnings: list[str] = []
        """One for each constraint that will not be enforced."""

    def _located(self, text: str) -> str:
        return f"{'.'.join(filter(None, [self._root, *self._path]))}: {text}"

    def _error(self, reason: str) -> SchemaError:
        return SchemaError(self._located(reason), self._path)

    @contextmanager
    def at(self, name: str) -> Iterator[None]:
        self._path.append(name)
        yield
        self._path.pop()

    @property
    def _in_pydantic(self) -> bool:
        """Whether the field at hand is one of a class that pydantic validates."""
        return bool(self._unfinished) and hasattr(
            unsubscripted(self._unfinished[-1]), "__pydantic_validator__"
        )

    # Classes

    def struct(self, annotation: Any) -> Struct:
        """The shape of a payload class, which may be generic and have its arguments."""
        if (struct := self._structs.get(annotation)) is not None:
            if annotation in self._unfinished and struct.definition_name is None:
                taken = {other.definition_name for other in self._structs.values()}
                struct.definition_name = struct.name + (str(len(taken)) if struct.name in taken else "")
            return struct
        cls, name = unsubscripted(annotation), element_name(annotation)
        if [unsubscripted(each) for each in self._unfinished].count(cls) > MAX_DEPTH // 8:
            raise self._error(
                f"{cls.__name__} holds itself with ever longer arguments; give it the same ones"
            )
        if is_model(cls):
            if cls.__module__ == "pydantic.main" and cls.__name__ == "BaseModel":
                raise self._error("BaseModel has no fields; name your own model, or a union of models")
            self._complete(cls)
            struct = ModelStruct(cls, name, _description(cls))
        elif is_typed_dict(cls):
            struct = DictStruct(name, _description(cls))
        else:
            struct = ClassStruct(cls, name, _description(cls))
        self._structs[annotation] = struct
        self._unfinished.append(annotation)
        if isinstance(struct, ModelStruct):
            fields = [self._model_field(struct, attribute) for attribute in struct.cls.model_fields]
        else:
            fields = [self._field(struct, declared) for declared in fields_of(annotation)]
        self._unfinished.pop()
        if isinstance(struct, ClassStruct):
            self._require_constructor(cls, fields)
        struct.set_fields(fields)
        return struct

    def _require_constructor(self, cls: type, fields: list[Field]) -> None:
        try:
            inspect.signature(cls).bind(**{field.keyword: None for field in fields})
        except TypeError as error:
            raise self._error(
                f"{cls.__name__} cannot be built from its fields ({error}); make each argument a field"
            ) from None

    def _field(self, struct: Struct, declared: FieldInfo) -> Field:
        attribute = declared.attribute
        name = public_name(attribute) if attribute else declared.name
        with self.at(name):
            info = self._resolve(declared)
            if self._in_pydantic and is_pydantic_field(declared.default):
                info = info.with_extras(declared.default)
            shape = self.shape(info, attribute and attribute.validator)
            if declared.metadata.get("secret"):
                shape = masked(shape)
            has_converter = attribute is not None and attribute.converter is not None
            if declared.default is None and not shape.nullable and not has_converter:
                raise self._error(
                    "its default is None, which its type does not allow; add `| None` to the type"
                )
            required = declared.required
            if isinstance(struct, DictStruct):  # Its class cannot see these marks in a quoted annotation.
                required = typing.Required in info.extras or (
                    required and typing.NotRequired not in info.extras
                )
            if required or not isinstance(struct, DictStruct):
                self._require_end(struct, shape)
        return Field(
            name,
            shape,
            entry_getter(name) if isinstance(struct, DictStruct) else attrgetter(declared.name),
            not required,
            declared.default,
            str(declared.metadata.get("description") or description_in(info)),
            declared.metadata.get("example", ABSENT),
            declared.keyword,
            attribute,
        )

    def _require_end(self, struct: Struct, shape: Shape) -> None:
        if shape is struct:
            raise self._error(f"every {struct.name} would need another inside it; add `| None` to the type")

    def _resolve(self, field: FieldInfo) -> TypeInfo:
        if field.annotation is None:
            raise self._error(f"it has no type; annotate it, as in `{field.name}: str`")
        try:
            # Classes made in a function are in no module, but those met so far can still be found.
            return field.resolve(known=map(unsubscripted, self._structs))
        except RecursiveAlias as error:
            raise self._recursive_alias(error) from None
        except Exception as error:
            raise self._unresolved(error, field.owner) from None

    def _recursive_alias(self, error: RecursiveAlias) -> SchemaError:
        return self._error(f"the alias {error} contains itself; use a class that does, or Any")

    def _unresolved(self, error: Exception, owner: type) -> SchemaError:
        return self._error(
            f"its type cannot be resolved ({str(error).partition(chr(10))[0]}); define or import that name "
            f"at the top level of {owner.__module__}, outside `if TYPE_CHECKING`"
        )

    # pydantic

    def _complete(self, model: Any) -> None:
        """A model that names a class written after it is left unfinished until its first use."""
        try:
            known = {each.__name__: each for each in map(unsubscripted, self._structs)}
            model.__pydantic_complete__ or model.model_rebuild(_types_namespace=known)
        except Exception as error:
            raise self._unresolved(error, model) from None

    def _model_info(self, declared: Any) -> TypeInfo:
        try:
            return type_info(declared.annotation).with_extras(*declared.metadata)
        except RecursiveAlias as error:
            raise self._recursive_alias(error) from None

    def _model_field(self, struct: ModelStruct, attribute: str) -> Field:
        declared, name = struct.cls.model_fields[attribute], input_names(struct.cls, attribute)[0]
        with self.at(attribute):
            info = self._model_info(declared)
            shape = self.shape(info)
            if declared.is_required():
                self._require_end(struct, shape)
        struct.note_validators(attribute, name, info)
        has_value = not declared.is_required() and declared.default_factory is None
        to_json = import_module("pydantic_core").to_jsonable_python
        return Field(
            name,
            masked(shape) if declared.exclude else shape,
            entry_getter(name),
            not declared.is_required(),
            # An explicit None is written out, so that it can be told from a field that was never set.
            declared.default if has_value and declared.default is not None else ABSENT,
            declared.description or description_in(info),
            to_json(declared.examples[0], fallback=str) if declared.examples else ABSENT,
            attribute,
        )

    def _root_model(self, cls: Any) -> Shape:
        if cls in self._unfinished:
            raise self._error(f"the RootModel {cls.__name__} contains itself; use a model with fields")
        self._complete(cls)
        self._unfinished.append(cls)
        inner = self.shape(self._model_info(cls.model_fields["root"]))
        self._unfinished.pop()
        return Boxed(inner, cls, attrgetter("root"))

    # Annotations

    def shape(self, info: TypeInfo, validator: Any = None) -> Shape:
        """`validator` is that of the attrs field which has this annotation."""
        if info.kind == "union":
            shape = self._union(info, validator)
        elif (content := secret_content(info.cls)) is not None:
            inner = self.shape(content.with_extras(*info.extras))
            return masked(Boxed(inner, unsubscripted(info.cls), methodcaller("get_secret_value")))
        else:
            if any(type(extra).__name__ in _ENCODED for extra in info.extras) and self._in_pydantic:
                raise self._error("it would be decoded again each time it is read; use the plain type")
            rules, unknown = rules_of(info)
            if not self._in_pydantic:
                self.warnings += [self._located(f"{name} is not enforced") for name in unknown]
            shape = with_rules(self._bare_shape(info), rules, validator, enforce=not self._in_pydantic)
        return masked(shape) if any(map(is_secret_mark, info.extras)) else shape

    def _bare_shape(self, info: TypeInfo) -> Shape:
        match info.kind:
            case "struct":
                return self.struct(info.cls)
            case "enum" if issubclass(info.cls, Flag):
                raise self._error("a Flag's combinations cannot be listed; use a list of a plain Enum")
            case "enum" | "literal":
                return self._choice(info.choices)
            case "sequence" if info.fixed_length:
                return FixedTuple([self.shape(each) for each in info.args])
            case "sequence":
                return (TupleOf if info.cls is tuple else ListOf)(self.shape(info.args[0]))
            case "mapping":
                return self._mapping(info)
            case "set" if unsubscripted(info.args[0].cls).__hash__ is None:
                raise self._error("the members of a set must be hashable; freeze their class, or use list[T]")
            case "set":
                return (SetOf if info.cls is set else FrozenSetOf)(self.shape(info.args[0]))
        return self._other(info.cls)

    def _other(self, cls: Any) -> Shape:
        if cls is Any:
            return AnyJson()
        if isinstance(cls, type) and cls in SCALARS:
            return SCALARS[cls]
        if not self._in_pydantic:
            if isinstance(cls, type) and cls in STANDARD_TYPES:
                return STANDARD_TYPES[cls]
            if unsubscripted(cls) in (Iterable, Collection):
                return IterableOf(self.shape(type_info(next(iter(typing.get_args(cls)), Any))))
        if is_root_model(cls):
            return self._root_model(cls)
        if isinstance(cls, type) and issubclass(cls, tuple) and hasattr(cls, "_fields"):
            return self._named_tuple(cls)
        refusal = self._error(
            f"{cls.__name__ if isinstance(cls, type) else cls} is not supported; {_SUPPORTED}"
        )
        if not self._in_pydantic and not hasattr(cls, "__get_pydantic_core_schema__"):
            raise refusal
        try:
            return Adapted(cls)
        except Exception:
            raise refusal from None

    def _named_tuple(self, cls: Any) -> Shape:
        if cls in self._unfinished:
            raise self._error(f"the NamedTuple {cls.__name__} contains itself; use a dataclass")
        self._unfinished.append(cls)
        members = []
        for name in cls._fields:
            with self.at(name):
                field = FieldInfo(
                    cls, name, name, getattr(cls, "__annotations__", {}).get(name, Any), True, ABSENT, {}
                )
                members.append(self.shape(self._resolve(field)))
        self._unfinished.pop()
        return NamedTupleOf(cls, members)

    def _mapping(self, info: TypeInfo) -> Shape:
        keys = self.shape(info.args[0]) if len(info.args) == 2 else None
        if keys is SCALARS[str]:
            return DictOf(self.shape(info.args[1]))
        if keys is None or keys.children or keys.nullable or holds_secrets(keys):
            raise self._error("a dict's keys must be single values such as text or numbers; use dict[str, T]")
        return KeyedDict(keys, self.shape(info.args[1]))

    def _union(self, info: TypeInfo, validator: Any) -> Shape:
        # What is said of a union is said of each of its members.
        shared = [extra for extra in info.extras if not is_secret_mark(extra)]
        members = [each.with_extras(*shared) for each in info.args]
        if len(members) == 1:
            shape = self.shape(members[0], validator)
        elif all(each.kind == "literal" and not each.extras for each in info.args):
            choices = tuple(choice for each in members for choice in each.choices)
            shape = self.shape(TypeInfo("literal", info.cls, choices=choices, extras=tuple(shared)))
        else:
            shape = Union(self._members(members))
            if any(part.nullable for part in shape.parts()):
                return Nullable(shape)
        return Nullable(shape) if info.optional else shape

    def _members(self, infos: list[TypeInfo]) -> list[Member]:
        members: dict[str, Member] = {}
        for info in infos:
            name = "choice" if info.kind in ("literal", "union") else element_name(info.cls) or "value"
            tag = name if name not in members else f"{name}.{len(members) + 1}"
            cls = unsubscripted(info.cls)
            if info.kind == "literal" or is_typed_dict(cls):
                cls = type(info.choices[0]) if info.choices else dict
            members[tag] = Member(tag, self.shape(info), cls)
        return list(members.values())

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
