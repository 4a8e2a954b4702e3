"""Fields whose values reach the handler and the journal, and nobody else."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from enum import Enum
from functools import cached_property
from typing import Annotated, Any, NewType, get_origin

from xmlpipeline.introspection import (
    TypeInfo,
    field_values,
    fields_of,
    is_model,
    is_typed_dict,
    type_info,
    unsubscripted,
)
from xmlpipeline.payloads.containers import Nullable, Wrapper
from xmlpipeline.payloads.problems import Mismatch
from xmlpipeline.payloads.shape import MASK, JsonSchema, Shape, reachable


class Mark(Enum):
    SECRET = "secret"


Secret = Annotated[str, Mark.SECRET]
"""Text that is shown as `***`. For a field of another type, write `Annotated[int, Secret]`."""


def is_secret_mark(extra: object) -> bool:
    """Whether one of `Annotated`'s extras makes a field secret, as in `Annotated[int, Secret]`."""
    if isinstance(cls := unsubscripted(extra), type) and hasattr(cls, "get_secret_value"):
        return True  # pydantic's `SecretStr` or its like, written as a mark.
    if isinstance(extra, NewType) or get_origin(extra) or type(extra).__name__ == "TypeAliasType":
        return _holds_marks(type_info(extra))
    return extra is Mark.SECRET


def _holds_marks(info: TypeInfo) -> bool:
    return any(map(is_secret_mark, info.extras)) or any(map(_holds_marks, info.args))


class Masked(Wrapper):
    """A secret of any shape: written in full to the journal, and as `***` wherever it is shown."""

    def validate(self, value: Any, levels: int) -> Any:
        try:
            return self.inner.validate(value, levels)
        except Mismatch as mismatch:
            if self.children or any(problem.path for problem in mismatch.problems):
                # The paths below would give away keys, and a nested validator may quote anything.
                raise Mismatch("does not fit its type (details are withheld: it is secret)") from None
            raise

    def xml(self, value: Any, secrets: list[str] | None) -> str:
        content = self.inner.xml(value, None)
        if secrets is None:
            return content
        for leaf in leaves(value):
            is_bytes = type(leaf) is bytes and not self.children
            secrets += [content, leaf.decode(errors="ignore")] if is_bytes else [str(leaf)]
        return MASK

    def view(self, value: Any) -> str:
        return f'"{MASK}"'

    def json_schema(self, definitions: dict[str, JsonSchema]) -> JsonSchema:
        return self.inner.json_schema(definitions) | {"writeOnly": True}


def masked(shape: Shape) -> Shape:
    """`shape` as a secret. That a secret is absent is no secret, so None still shows."""
    return Nullable(Masked(shape.inner)) if isinstance(shape, Nullable) else Masked(shape)


def holds_secrets(shape: Shape) -> bool:
    return any(isinstance(part, Masked) for part in reachable(shape))


def secret_fields(cls: Any) -> list[str]:
    """The fields of any class that are secret or hold secrets, but for those of other classes in it."""

    def is_secret(annotation: Callable[[], TypeInfo], written: object) -> bool:
        try:
            return _holds_marks(annotation())
        except Exception:  # It names something that only a type checker imports.
            return "Secret" in str(written)

    if is_model(cls):
        declared = cls.model_fields.items()  # type: ignore[attr-defined]
        return [n for n, f in declared if _holds_marks(type_info(f.annotation).with_extras(*f.metadata))]
    return [f.name for f in fields_of(cls) if f.metadata.get("secret") or is_secret(f.resolve, f.annotation)]


class TypedDicts:
    """Finds the secret fields of TypedDicts. Their values are plain dicts, which only their keys identify."""

    def __init__(self) -> None:
        self._secret_fields: dict[type, list[str]] = {}

    def secret_keys(self, value: Mapping[str, Any]) -> Iterator[str]:
        """Those that are secret in a loaded TypedDict which has all of its keys, or no others."""
        for cls in {cls for key in value for cls in self._by_key.get(key, ())}:
            declared = cls.__annotations__.keys()
            if value.keys() <= declared or declared <= value.keys():
                if cls not in self._secret_fields:
                    self._secret_fields[cls] = secret_fields(cls)
                yield from (key for key in self._secret_fields[cls] if key in value)

    @cached_property
    def _by_key(self) -> Mapping[str, list[type]]:
        found = defaultdict(list)
        for cls in filter(is_typed_dict, dict.__subclasses__()):
            for key in getattr(cls, "__annotations__", ()):
                found[key].append(cls)
        return found


def leaves(value: Any) -> Iterator[Any]:
    """The scalars in a checked value, but for None and booleans, which could not be hidden in any text."""
    if hasattr(value, "get_secret_value"):  # One of pydantic's.
        value = value.get_secret_value()
    members = value if isinstance(value, Mapping) else field_values(value)
    if members is not None:
        value = list(members.values())
    if isinstance(value, list | tuple | set | frozenset):
        for item in value:
            yield from leaves(item)
    elif value is not None and not isinstance(value, bool):
        yield value


def without_values(message: str, values: Iterable[Any]) -> str:
    """`message` with each of the values masked, as `str` or `repr` would have put it there."""
    forms = set()
    for leaf in leaves(list(values)):
        forms |= {str(leaf), repr(leaf)}
        if isinstance(leaf, str):
            forms |= {repr(leaf)[1:-1], leaf.strip()}
    for form in sorted(filter(None, forms), key=len, reverse=True):
        message = message.replace(form, MASK)
    return message
