"""The payload type whose fields are a function's parameters."""

from collections.abc import Sequence
from typing import Any

import attrs

from xmlpipeline.errors import Problem
from xmlpipeline.introspection import ABSENT, TypeInfo
from xmlpipeline.payloads.base import PayloadType
from xmlpipeline.payloads.classes import Compiler
from xmlpipeline.payloads.compiled import StructPayloadType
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

    def build(self, values: dict[str, Any], problems: list[Problem], levels: int) -> Any:
        for field in self.fields:
            if field.name not in values and field.default is not ABSENT:
                try:
                    values[field.name] = field.shape.validate(field.default, levels - 1)
                except (Mismatch, TooDeep):
                    continue  # A marker for "not given", which the function supplies itself.
        return super().build(values, problems, levels)


def parameters_type(
    name: str, parameters: Sequence[Parameter], ref: str, description: str = ""
) -> PayloadType:
    """The type whose root element is `name`. Raises `SchemaError`, whose message starts with a parameter."""
    compiler = Compiler("")
    struct = _Arguments(name, description)
    struct.set_fields([_field(compiler, parameter) for parameter in parameters])
    return StructPayloadType(struct, ref)


def _field(compiler: Compiler, parameter: Parameter) -> Field:
    name, default = parameter.name, parameter.default
    with compiler.at(name):
        shape = compiler.shape(parameter.type)
    if default is None and not shape.nullable:  # `note: str = None`
        shape = Nullable(shape)
    return Field(name, shape, entry_getter(name), default is not ABSENT, default, parameter.description)
