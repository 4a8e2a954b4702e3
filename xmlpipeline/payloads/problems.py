"""The errors of payloads and their schemas. No message made here quotes a value: it may be a secret."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from xmlpipeline.errors import Invalid, Problem
from xmlpipeline.payloads.escaping import excerpt
from xmlpipeline.payloads.parsing import MAX_DEPTH

MAX_PROBLEMS = 100
_PROBLEMS_IN_MESSAGE = 5
_KINDS: tuple[tuple[Any, str], ...] = (
    (type(None), "null"),
    (bool, "a boolean"),
    (int, "an integer"),
    (float, "a number"),
    (str, "text"),
    (Mapping, "an object"),
    (list | tuple, "a list"),
)


class SchemaError(Exception):
    """A class, a set of fields or an XSD cannot describe a payload. The message says what to change.

    `field` is the path to the field at fault, where there is one.
    """

    def __init__(self, message: str, field: Iterable[str] = ()) -> None:
        super().__init__(message)
        self.field = tuple(field)


class Mismatch(Exception):
    """A value does not fit its shape. Paths are relative, and grow as the exception rises."""

    def __init__(self, problems: str | list[Problem]) -> None:
        self.problems = [Problem("", problems)] if isinstance(problems, str) else problems

    def under(self, step: str) -> list[Problem]:
        """The problems as the container sees them; `step` is a field's name or an index such as `[2]`."""
        return [Problem(join_path(step, found.path), found.problem) for found in self.problems]


class TooDeep(Exception):
    """A value is nested too deep. It ends the check at once: one that contains itself has no end."""

    problems = (Problem("", f"is nested more than {MAX_DEPTH} levels deep, or contains itself"),)


class Unreadable:
    """A placeholder for XML that held no value, so that it is reported with its path like any problem."""

    def __init__(self, problem: str) -> None:
        self.problem = problem


def join_path(head: str, tail: str) -> str:
    return f"{head}.{tail}" if head and tail and not tail.startswith("[") else head + tail


def key_step(key: str) -> str:
    """The step in a path that leads to a dict's entry."""
    return excerpt(key) if key.isidentifier() else f'["{excerpt(key)}"]'


def expected(wanted: str, value: object) -> Mismatch:
    if isinstance(value, Unreadable):
        return Mismatch(value.problem)
    found = next((name for kind, name in _KINDS if isinstance(value, kind)), type(value).__name__)
    return Mismatch(f"expected {wanted}, got {found}")


def invalid(type_name: str, problems: str | Sequence[Problem]) -> Invalid:
    """The refusal for these problems; text is one with the whole value. Its message is enough to act on."""
    problems = [Problem("", problems)] if isinstance(problems, str) else problems[:MAX_PROBLEMS]
    summary = "; ".join(str(problem) for problem in problems[:_PROBLEMS_IN_MESSAGE])
    if len(problems) > _PROBLEMS_IN_MESSAGE:
        summary += "; and more"
    return Invalid(f"not a valid {type_name}: {summary}", problems)
