"""What is wrong with a configuration, and where."""

import re
from collections.abc import Iterable

import attrs

from xmlpipeline.errors import Invalid, Problem, suggestion


@attrs.frozen
class Place:
    """A line and a column of a file, counted from 1; or, with no line, a path such as `agents[0].name`."""

    source: str
    line: int = 0
    column: int = 0

    def __str__(self) -> str:
        return f"{self.source}:{self.line}:{self.column}" if self.line else self.source


@attrs.define
class Mistake(Exception):
    """One thing that is wrong. With no `place`, it is wherever the value being read is."""

    problem: str
    place: Place | None = None


class Reported(Exception):
    """A value could not be read, and the reasons are already on record."""


class ConfigError(Invalid):
    """The configuration has mistakes. `details` has them in file order, and `str()` has one a line."""

    def __init__(self, source: str, details: Iterable[Problem]) -> None:
        details = tuple(details)
        count = "1 mistake" if len(details) == 1 else f"{len(details)} mistakes"
        super().__init__(f"{source} has {count}", details)

    def __str__(self) -> str:
        return "\n".join([f"{self.message}:", *(f"  {problem}" for problem in self.details)])


class Suggester:
    """`suggestion`, on a budget: a thousand mistakes among a thousand names would take quadratic time."""

    def __init__(self) -> None:
        self._comparisons_left = 20_000

    def __call__(self, word: str, known: Iterable[str]) -> str:
        if self._comparisons_left <= 0:
            return ""
        candidates = list(known)
        self._comparisons_left -= len(candidates)
        return suggestion(word, candidates)


_WORD = re.compile(r"[^\s:=@]{1,80}")
_TOKEN = re.compile(r"^sk[-_]|(?=[A-Za-z]*[0-9])[A-Za-z0-9]{16}")


def quoted(word: str) -> str:
    """A name from the file, for a message. Text that may be a misplaced secret is left out."""
    if not word or (_WORD.fullmatch(word) and not _TOKEN.search(word)):
        return repr(word)
    return "(not shown)"
