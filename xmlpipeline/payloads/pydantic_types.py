"""The shapes of pydantic's models, and of the other types that only pydantic can read.

pydantic is imported here only once a user's type has shown that it is loaded.
"""

import typing
from collections.abc import Callable, Mapping, Sequence
from importlib import import_module
from typing import Any

from xmlpipeline.errors import Problem
from xmlpipeline.introspection import ABSENT, TypeInfo, field_values, given_values, input_names, type_info
from xmlpipeline.payloads.containers import AnyJson, DictOf, Wrapper
from xmlpipeline.payloads.instances import UNSTABLE, pydantic_problems, same
from xmlpipeline.payloads.problems import Mismatch, TooDeep, Unreadable, expected, key_step
from xmlpipeline.payloads.scalars import SCALARS
from xmlpipeline.payloads.secret import holds_secrets
from xmlpipeline.payloads.shape import JsonSchema, Shape
from xmlpipeline.payloads.structs import Field, SparseStruct, entry_getter

EXTRAS = "extra-fields"
"""The element that holds the undeclared fields of a model with `extra="allow"`."""

_READS_RAW_INPUT = ("before", "wrap", "plain")
_RAW_VALIDATORS = ("BeforeValidator", "WrapValidator", "PlainValidator")
_SCALAR_KINDS = {"string": str, "integer": int, "number": float, "boolean": bool}


class ModelStruct(SparseStruct):
    """The shape of a pydantic model, which builds every value. Fields that were never set stay unset.

    Each field is checked by its shape first, so nothing is coerced. Only a validator that asks to see the
    input as it came is given what does not fit.
    """

    def __init__(self, cls: Any, name: str, description: str) -> None:
        self.cls = cls
        self._extra = cls.model_config.get("extra")
        decorators = cls.__pydantic_decorators__
        hooks = [*decorators.model_validators.values(), *decorators.root_validators.values()]
        self._reads_raw = any(hook.info.mode in _READS_RAW_INPUT for hook in hooks)
        spellings = [input_names(cls, attribute) for attribute in cls.model_fields]
        self._names = {other: names[0] for names in spellings for other in names}
        computed = cls.model_computed_fields
        self._computed = {*computed, *(each.alias for each in computed.values())}
        self._raw_fields: set[str] = set()
        has_paths = any(
            hasattr(each.validation_alias, "convert_to_aliases") for each in cls.model_fields.values()
        )
        self._options = {"by_name": True} if has_paths else {}
        super().__init__(name, description)

    def note_validators(self, attribute: str, name: str, info: TypeInfo) -> None:
        """Find out whether one of a field's validators reads its raw input."""
        decorators = self.cls.__pydantic_decorators__
        hooks = [
            each.info for each in (*decorators.field_validators.values(), *decorators.validators.values())
        ]
        declared = any(hook.mode in _READS_RAW_INPUT and {attribute, "*"} & {*hook.fields} for hook in hooks)
        if declared or _has_raw_validator(info):
            self._raw_fields.add(name)

    def set_fields(self, fields: Sequence[Field]) -> None:
        self._declared = {field.name: field for field in fields}
        extras = Field(EXTRAS, DictOf(AnyJson()), entry_getter(EXTRAS), has_default=True)
        super().set_fields([*fields, extras] if self._extra == "allow" else fields)

    def validate(self, value: Any, levels: int) -> Any:
        given = self._input(value)
        if given is None:
            if not self._reads_raw or value is None or isinstance(value, Unreadable):
                raise expected(f"an object with the fields of {self.name}", value)
            return self._settled(self._construct(value), {}, levels)
        if levels <= 0 and self.fields:
            raise TooDeep
        values, raw, problems = self._check(given, levels)
        if problems:
            raise Mismatch(problems + self._other_problems(values | raw))
        return self._settled(self._construct(values | raw), values, levels)

    def _input(self, value: Any) -> Mapping[Any, Any] | None:
        if isinstance(value, Mapping):
            renamed = {self._names.get(key, key): item for key, item in value.items()}
            if len(renamed) < len(value):
                raise Mismatch("gives a field under two of its names")
            if self._extra == "allow" and isinstance(renamed.get(EXTRAS), Mapping):
                return {**renamed.pop(EXTRAS), **renamed}
            return renamed if renamed.keys() != value.keys() else value
        # By name, since a reload makes the class anew.
        if type(value).__qualname__ == self.cls.__qualname__ and hasattr(value, "model_fields_set"):
            return given_values(value)
        if (values := field_values(value)) is None:
            return None
        names = {field.keyword: name for name, field in self._declared.items()}
        return {names.get(key, key): item for key, item in values.items()}

    def _check(
        self, given: Mapping[Any, Any], levels: int
    ) -> tuple[dict[str, Any], dict[str, Any], list[Problem]]:
        """The values that fit, those that a validator is to see as they are, and the problems of the rest."""
        values: dict[str, Any] = {}
        raw: dict[str, Any] = {}
        problems: list[Problem] = []
        for name, field in self._declared.items():
            if (member := given.get(name, ABSENT)) is not ABSENT:
                try:
                    values[name] = field.shape.validate(member, levels - 1)
                except Mismatch as mismatch:
                    if (self._reads_raw or name in self._raw_fields) and not isinstance(member, Unreadable):
                        raw[name] = member
                    else:
                        problems += mismatch.under(name)
            elif not field.has_default and field.shape.nullable:
                values[name] = None
            elif field.required and not self._reads_raw:
                problems.append(Problem(name, "is required"))
        if self._reads_raw or self._extra == "allow":
            raw |= {key: item for key, item in given.items() if key not in self._declared}
        elif self._extra != "ignore":
            problems += [each for each in self._unknown_fields(given) if each.path not in self._computed]
        return values, raw, problems

    def _construct(self, values: Any) -> Any:
        try:
            # A copy, since a validator may change what it is given.
            return self.cls.model_validate(dict(values) if type(values) is dict else values, **self._options)
        except Exception as error:
            secret = {name for name, field in self._declared.items() if holds_secrets(field.shape)}
            hidden = (
                [values.get(name) for name in secret] if isinstance(values, dict) else [values] * bool(secret)
            )
            raise Mismatch(pydantic_problems(error, hidden, secret)) from None

    def _other_problems(self, values: dict[str, Any]) -> list[Problem]:
        """What the model has against the fields that fit, so that all problems are reported together."""
        try:
            self._construct(values)
        except Mismatch as mismatch:
            return [
                each for each in mismatch.problems if each.path.partition(".")[0].partition("[")[0] in values
            ]
        return []

    def _settled(self, instance: Any, values: dict[str, Any], levels: int) -> Any:
        """Check what validators and factories put in, and that reading it from the journal would keep it."""
        held = given_values(instance)
        changed = self._changed(held, values, levels)
        if not changed:
            return instance
        values = held | changed
        try:
            instance = self._construct(values)
        except Mismatch as mismatch:
            raise Mismatch(
                [Problem(each.path, f"{UNSTABLE} ({each.problem})") for each in mismatch.problems]
            ) from None
        unstable = [
            Problem(name, UNSTABLE)
            for name, item in self._changed(given_values(instance), values, levels).items()
            if name not in values or self._text(name, item) != self._text(name, values[name])
        ]
        if unstable:
            raise Mismatch(unstable)
        return instance

    def _changed(self, held: dict[str, Any], values: dict[str, Any], levels: int) -> dict[str, Any]:
        changed = {}
        problems: list[Problem] = []
        for name, item in held.items():
            if not same(item, values.get(name, ABSENT)):
                try:
                    changed[name] = self._shape_of(name).validate(
                        item, levels - 1 - (name not in self._declared)
                    )
                except Mismatch as mismatch:
                    problems += mismatch.under(key_step(name))
        if problems:
            raise Mismatch(problems)
        return changed

    def _shape_of(self, name: str) -> Shape:
        return self._declared[name].shape if name in self._declared else AnyJson()

    def _text(self, name: str, item: Any) -> str | None:
        return None if item is None else self._shape_of(name).xml(item, None)

    def xml(self, value: Any, secrets: list[str] | None) -> str:
        extras = {EXTRAS: value.model_extra} if value.model_extra else {}
        return super().xml(given_values(value) | extras, secrets)

    def view(self, value: Any) -> str:
        given, any_json = given_values(value), AnyJson()
        members = []
        for name, field in self._declared.items():
            if name in given:
                text = "null" if given[name] is None else field.shape.view(given[name])
            elif (default := _default_view(field, getattr(value, field.keyword))) is not None:
                text = default
            else:
                continue
            members.append(f"{any_json.view(name)}:{text}")
        members += [f"{any_json.view(k)}:{any_json.view(v)}" for k, v in (value.model_extra or {}).items()]
        return f"{{{','.join(members)}}}"

    def object_schema(self, definitions: dict[str, JsonSchema]) -> JsonSchema:
        schema = super().object_schema(definitions)
        if self._extra == "allow":
            del schema["properties"][EXTRAS]
            schema["additionalProperties"] = True
        return schema

    def example(self, within: tuple[Shape, ...]) -> Any:
        return {name: item for name, item in super().example(within).items() if name != EXTRAS}


def _default_view(field: Field, default: Any) -> str | None:
    """None for a default that does not fit its field, as in `x: int = None`: pydantic does not check it."""
    try:
        checked = field.shape.validate(default, 8)
    except (Mismatch, TooDeep):
        return None
    return "null" if checked is None else field.shape.view(checked)


def _has_raw_validator(info: TypeInfo) -> bool:
    extras = [each for extra in info.extras for each in getattr(extra, "metadata", [extra])]
    return any(type(each).__name__ in _RAW_VALIDATORS for each in extras) or any(
        map(_has_raw_validator, info.args)
    )


class Boxed(Wrapper):
    """An object that travels as the one value which it holds, as a `RootModel` or a `SecretStr` does."""

    def __init__(self, inner: Shape, cls: Any, unbox: Callable[[Any], Any]) -> None:
        super().__init__(inner)
        self._cls = cls
        self._unbox = unbox

    def validate(self, value: Any, levels: int) -> Any:
        if type(value).__qualname__ == self._cls.__qualname__ or isinstance(value, self._cls):
            value = self._unbox(value)
        content = self.inner.validate(value, levels)
        if content is None:
            return None
        box = self._box(content)
        if not same(held := self._unbox(box), content):
            box = self._box(content := self.inner.validate(held, levels))
            again = self.inner.validate(self._unbox(box), levels)
            if self.inner.xml(again, None) != self.inner.xml(content, None):
                raise Mismatch(UNSTABLE)
        return box

    def _box(self, content: Any) -> Any:
        try:
            return self._cls(content)
        except Exception as error:
            raise Mismatch(pydantic_problems(error, [content] if holds_secrets(self.inner) else [])) from None

    def xml(self, value: Any, secrets: list[str] | None) -> str:
        return self.inner.xml(self._unbox(value), secrets)

    def view(self, value: Any) -> str:
        return self.inner.view(self._unbox(value))


def secret_content(annotation: Any) -> TypeInfo | None:
    """The type that a `SecretStr`, a `SecretBytes` or a `Secret[T]` holds; None for any other annotation."""
    cls = typing.get_origin(annotation) or annotation
    names = {base.__name__ for base in getattr(cls, "__mro__", ()) if base.__module__ == "pydantic.types"}
    if names & {"SecretStr", "SecretBytes"}:
        return type_info(str if "SecretStr" in names else bytes)
    if "Secret" not in names:
        return None
    given = [typing.get_args(each) for each in (annotation, *getattr(cls, "__orig_bases__", ()))]
    return type_info(next((args[0] for args in given if args), Any))


class Adapted(Wrapper):
    """A type such as `HttpUrl` or `timedelta`, which travels as the JSON value that pydantic makes of it."""

    def __init__(self, annotation: Any) -> None:
        """Raises pydantic's own error if it cannot describe the type."""
        self._adapter = import_module("pydantic").TypeAdapter(annotation)
        schema = self._adapter.json_schema(mode="serialization")
        self._format = schema.get("format")
        kind = _SCALAR_KINDS.get(str(schema.get("type")))
        super().__init__(AnyJson() if kind is None else SCALARS[kind])
        self.nullable = not schema or schema.get("type") == "null"

    def _dump(self, value: Any) -> Any:
        return self._adapter.dump_python(value, mode="json", round_trip=True, by_alias=True)

    def validate(self, value: Any, levels: int) -> Any:
        if isinstance(value, Unreadable):
            raise Mismatch(value.problem)
        try:
            value = self._adapter.validate_python(value)
            copy = self._adapter.validate_python(self.inner.validate(self._dump(value), levels))
        except (Mismatch, TooDeep):
            raise
        except Exception as error:
            raise Mismatch(pydantic_problems(error)) from None
        if copy != value and any("__eq__" in vars(base) for base in type(value).__mro__[:-1]):
            raise Mismatch("is not the same once it has been written as JSON and read again")
        return copy

    def xml(self, value: Any, secrets: list[str] | None) -> str:
        return self.inner.xml(self._dump(value), secrets)

    def view(self, value: Any) -> str:
        return self.inner.view(self._dump(value))

    def json_schema(self, definitions: dict[str, JsonSchema]) -> JsonSchema:
        return self.inner.json_schema(definitions) | ({"format": self._format} if self._format else {})

    def example(self, within: tuple[Shape, ...]) -> Any:
        for candidate in (self.inner.example(within), *_EXAMPLES, None):
            try:
                return self._dump(self.validate(candidate, 8))
            except Mismatch:
                continue
        return self.inner.example(within)


_EXAMPLES = (
    *("https://example.com/", "ada@example.com", "192.0.2.1", "2001:db8::1", "PT1H", "09:30:00"),
    *("2999-01-31T09:30:00Z", "2999-01-31T09:30:00", "2000-01-31T09:30:00Z", "2999-01-31", "2000-01-31"),
)
"""For the types whose text has a form of its own: the first that is accepted is used."""
