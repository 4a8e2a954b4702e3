"""Builds one attrs value from another that has most of its fields, such as a reply from a record."""

from typing import TypeVar

import attrs

T = TypeVar("T", bound=attrs.AttrsInstance)


def copy_as(cls: type[T], source: object, /, **given: object) -> T:
    """A `cls` with the `given` fields. Each other one is the attribute of `source` that has its name."""
    names = [field.name for field in attrs.fields(cls) if field.name not in given]
    return cls(**{name: getattr(source, name) for name in names}, **given)
