"""The JSON values that stand for dates, decimals and the like, where no annotation says what they are."""

import json
from collections.abc import Mapping
from enum import Enum
from typing import Any

from xmlpipeline.payloads.parsing import MAX_DEPTH
from xmlpipeline.payloads.problems import Mismatch
from xmlpipeline.payloads.scalars import SCALARS, option_of
from xmlpipeline.payloads.standard_types import STANDARD_TYPES

_SHAPES = {**SCALARS, **STANDARD_TYPES}


def with_json_forms(value: Any, levels: int = MAX_DEPTH) -> Any:
    """`value`, with each scalar in its lists and dicts as a field of that type would show it.

    All else is left for validation to refuse. That includes instances, whose fields may be secret.
    """
    if isinstance(value, Enum):
        return option_of(value)
    if value is None or isinstance(value, str | int | float) or levels < 0:
        return value
    if isinstance(value, Mapping):
        return {key: with_json_forms(item, levels - 1) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [with_json_forms(item, levels - 1) for item in value]
    shape = next((_SHAPES[cls] for cls in type(value).__mro__ if cls in _SHAPES), None)
    try:
        return value if shape is None else json.loads(shape.view(shape.validate(value, 0)))
    except Mismatch:
        return value
