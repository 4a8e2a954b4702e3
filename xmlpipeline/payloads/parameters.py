"""The payload type whose fields are a function's parameters."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import attrs

from xmlpipeline.errors import Problem
from xmlpipeline.introspection import ABSENT, TypeInfo, is_pydantic_field
from xmlpipeline.payloads.base import PayloadType
from xmlpipeline.payloads.classes import Compiler
from xmlpipeline.payloads.compiled import StructPayloadType
from xmlpipeline.payloads.constraints import description_in
from xmlpipeline.payloads.containers import Nullable
from xmlpipeline.payloads.problems import Mismatch, TooDeep
from xmlpipeline.payloads.structs import Field, SparseStruct, entry_getter


@attrs.frozen
class Parameter:
    """A parameter that a message gives a value for."""

    name: str
    type: TypeInfo
    default: Any = ABSENT
    description: str = ""


class _Arguments(SparseStruct):
    """Defaults are filled in, so that the journal and an approver see what the function will be given."""

    def __init__(self, name: str, description: str, factories: Mapping[str, Callable[[], Any]]) -> None:
        super().__init__(name, description)
        self._factories = factories

    def build(self, values: dict[str, Any], problems: list[Problem], levels: int) -> Any:
        for field in self.fields:
            if field.name not in values and field.has_default and not problems:
                factory = self._factories.get(field.name)
                try:
                    values[field.name] = field.shape.validate(
                        factory() if factory else field.default, levels - 1
                    )
                except (Mismatch, TooDeep):
                    continue  # A marker for "not given", which the function supplies itself.
        return super().build(values, problems, levels)


def parameters_type(
    name: str, parameters: Sequence[Parameter], ref: str, description: str = ""
) -> PayloadType:
    """The type whose root element is `name`. Raises `SchemaError`, whose message starts with a parameter."""
    compiler = Compiler("")
    factories = {
        each.name: each.default.default_factory for each in parameters if is_pydantic_field(each.default)
    }
    struct = _Arguments(name, description, factories)
    struct.set_fields([_field(compiler, parameter) for parameter in parameters])
    return StructPayloadType(struct, ref, warnings=compiler.warnings)


def _field(compiler: Compiler, parameter: Parameter) -> Field:
    name, info, default = parameter.name, parameter.type, parameter.default
    optional = default is not ABSENT
    if is_pydantic_field(default):  # `count: int = Field(1, gt=0)`
        info, optional = info.with_extras(default), not default.is_required()
        default = default.default if optional and default.default_factory is None else ABSENT
    with compiler.at(name):
        shape = compiler.shape(info)
    if default is None and not shape.nullable:  # `note: str = None`
        shape = Nullable(shape)
    return Field(
        name, shape, entry_getter(name), optional, default, description_in(info) or parameter.description
    )
