"""Structs whose values are instances of a class, and so pass through its converters and validators."""

from collections.abc import Callable, Collection, Sequence
from importlib import import_module
from types import SimpleNamespace
from typing import Any

import attrs

from xmlpipeline.errors import Problem
from xmlpipeline.introspection import ABSENT
from xmlpipeline.payloads.escaping import excerpt
from xmlpipeline.payloads.facets import flattened, requirement
from xmlpipeline.payloads.problems import Mismatch, TooDeep, join_path
from xmlpipeline.payloads.secret import holds_secrets, without_values
from xmlpipeline.payloads.structs import Field, Struct

UNSTABLE = (
    "changes each time the class is built from it, so it could not arrive as it was sent; "
    "make its converters, validators and hooks leave a converted value alone"
)


class ClassStruct(Struct):
    """The shape of a class. Its constructor builds every value, exactly as when read from the journal."""

    def __init__(self, cls: type, name: str, description: str) -> None:
        self.cls = cls
        super().__init__(name, description)

    def set_fields(self, fields: Sequence[Field]) -> None:
        super().set_fields(fields)
        self._rewrites = _rewrites(self.cls, fields)
        self._validate_plan = [(field.name, field.get, field.shape.validate) for field in fields]
        keywords = {field.name: field.keyword for field in fields}
        self._keywords = keywords if any(name != keyword for name, keyword in keywords.items()) else None

    def validate(self, value: Any, levels: int) -> Any:
        if type(value) is not self.cls:
            return super().validate(value, levels)
        if levels <= 0 and self.fields:
            raise TooDeep
        values = {}
        problems: list[Problem] = []
        for name, get, validate in self._validate_plan:
            try:
                values[name] = validate(get(value), levels - 1)
            except Mismatch as mismatch:
                problems += mismatch.under(name)
            except AttributeError:
                problems.append(Problem(name, "is not set"))
        return self.build(values, problems, levels)

    def build(self, values: dict[str, Any], problems: list[Problem], levels: int) -> Any:
        if problems:
            raise Mismatch(problems + self._field_problems(values))
        instance = self._construct(values)
        if self._rewrites or len(values) < len(self.fields):
            return self._check_rewritten(instance, values, levels)
        return instance

    def _construct(self, values: dict[str, Any]) -> Any:
        keywords = self._keywords
        try:
            return self.cls(**(values if keywords is None else {keywords[k]: v for k, v in values.items()}))
        except Exception as error:
            if hasattr(self.cls, "__pydantic_validator__"):  # One of pydantic's dataclasses.
                secret = {field.name for field in self.fields if holds_secrets(field.shape)}
                raise Mismatch(
                    pydantic_problems(error, [values.get(name) for name in secret], secret)
                ) from None
            problems = self._field_problems(values) or [Problem("", self._describe(error, values))]
            raise Mismatch(problems) from None

    def _check_rewritten(self, instance: Any, values: dict[str, Any], levels: int) -> Any:
        """Check what defaults, converters and hooks put in, and that a rebuild would keep it."""
        changed = self._changed(instance, values)
        if not changed:
            return instance
        problems: list[Problem] = []
        for field in changed:
            try:
                values[field.name] = field.shape.validate(field.get(instance), levels - 1)
            except Mismatch as mismatch:
                problems += [
                    Problem(found.path, f"{found.problem} (as set by {self.name} itself)")
                    for found in mismatch.under(field.name)
                ]
        if problems:
            raise Mismatch(problems)
        instance = self._construct(values)
        if unstable := self._changed(instance, values):
            raise Mismatch([Problem(field.name, UNSTABLE) for field in unstable])
        return instance

    def _changed(self, instance: Any, values: dict[str, Any]) -> list[Field]:
        return [
            field for field in self.fields if not same(field.get(instance), values.get(field.name, ABSENT))
        ]

    def _field_problems(self, values: dict[str, Any]) -> list[Problem]:
        """Each field's converter and validators in turn: a constructor stops at the first, and names none."""
        known = [
            (each.attribute, each.name) for each in self.fields if each.attribute and each.name in values
        ]
        stub = SimpleNamespace(**{attribute.name: values[name] for attribute, name in known})
        return [
            Problem(name, problem)
            for attribute, name in known
            for problem in self._validator_errors(attribute, values[name], stub, values)
        ]

    def _validator_errors(
        self, attribute: "attrs.Attribute[Any]", value: Any, stub: object, values: dict[str, Any]
    ) -> list[str]:
        converter: Callable[[Any], Any] | None = attribute.converter  # type: ignore[assignment]
        if isinstance(converter, attrs.Converter):
            return []  # It may need the half-built instance; the constructor's own error will do.
        try:
            value = value if converter is None else converter(value)
        except Exception as error:
            return [self._describe(error, values)]
        errors = []
        for validator in flattened(attribute.validator) if value is not None else ():
            try:
                validator(stub, attribute, value)
            except AttributeError:
                continue  # It needs more of the instance than the stand-in has.
            except Exception as error:
                errors.append(requirement(validator) or self._describe(error, values))
        return errors

    def _describe(self, error: Exception, values: dict[str, Any]) -> str:
        # attrs' validators pass the attribute and the value as further arguments.
        message = error.args[0] if error.args and isinstance(error.args[0], str) else str(error)
        if not isinstance(error, ValueError | TypeError) or not message:
            message = f"{type(error).__name__}: {message}".removesuffix(": ")
        secret = [field for field in self.fields if holds_secrets(field.shape)]
        hidden = [values.get(field.name, field.default) for field in secret]
        return excerpt(without_values(message, hidden), 500)


def pydantic_problems(
    error: Exception, hidden: Sequence[Any] = (), secret: Collection[str] = ()
) -> list[Problem]:
    """pydantic's errors without the input that it quotes. No path leads into a field that is `secret`."""
    if not isinstance(error, import_module("pydantic").ValidationError):
        return [Problem("", excerpt(without_values(f"{type(error).__name__}: {error}", hidden), 500))]
    problems = []
    for each in error.errors(include_url=False, include_input=False):
        path = ""
        for step in each["loc"][:1] if each["loc"] and each["loc"][0] in secret else each["loc"]:
            path = join_path(path, f"[{step}]" if isinstance(step, int) else excerpt(step))
        message = "is required" if each["type"] == "missing" else each["msg"].removeprefix("Value error, ")
        message = message.replace("Input should", "must", 1)
        problems.append(Problem(path, excerpt(without_values(message, hidden), 500)))
    return problems


def _rewrites(cls: type, fields: Sequence[Field]) -> bool:
    """Whether the constructor could store something other than its arguments."""
    if any(hasattr(cls, hook) for hook in ("__post_init__", "__attrs_post_init__", "__attrs_init__")):
        return True
    code = getattr(cls.__init__, "__code__", None)  # type: ignore[misc]
    if code is None or not code.co_filename.startswith(("<attrs generated", "<string>")):
        return True
    return any(each.attribute is not None and each.attribute.converter is not None for each in fields)


def same(stored: Any, given: Any) -> bool:
    if stored is given:
        return True
    if isinstance(stored, list | tuple) and isinstance(given, list | tuple):
        return len(stored) == len(given) and all(map(same, stored, given))
    return type(stored) is type(given) and bool(stored == given)
