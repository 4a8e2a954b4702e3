"""The ways in which a request can be refused. Each says whose fault it is, and none changed anything."""

import unicodedata
from collections.abc import Iterable, Sequence
from difflib import get_close_matches
from typing import ClassVar

import attrs

MAX_PROBLEMS = 20


@attrs.frozen
class Problem:
    """One thing that is wrong, and where: `path` reads like `items[2].price`."""

    path: str
    problem: str

    def __str__(self) -> str:
        return f"{self.path}: {self.problem}" if self.path else self.problem


class Refusal(Exception):
    """A request that was not carried out. `code` is the API's name for the reason."""

    code: ClassVar[str]

    def __init__(self, message: str, details: Iterable[Problem] = ()) -> None:
        super().__init__(message)
        self.message = message
        self.details = tuple(details)


class Malformed(Refusal):
    """The input cannot be read at all, or is not of the request's shape."""

    code = "MALFORMED"


class NotFound(Refusal):
    """The thing that the request names does not exist."""

    code = "NOT_FOUND"


class Conflict(Refusal):
    """The thing exists, but its state does not allow this."""

    code = "CONFLICT"


class TooLarge(Refusal):
    """The input is over a limit of size."""

    code = "TOO_LARGE"


class Invalid(Refusal):
    """The input was read, and fails its schema."""

    code = "INVALID"


class Full(Refusal):
    """A limit is reached for now; the same request may succeed later."""

    code = "FULL"


class Unavailable(Refusal):
    """The journal cannot be reached, or the organism is stopping."""

    code = "UNAVAILABLE"


def validation_error(path: str, problem: str) -> Malformed:
    return validation_errors([Problem(path, problem)])


def validation_errors(problems: Sequence[Problem]) -> Malformed:
    shown = problems[:MAX_PROBLEMS]
    return Malformed("; ".join(str(problem) for problem in shown), shown)


def suggestion(word: str, known: Iterable[str], cutoff: float = 0.6) -> str:
    """The tail of an error message that offers the nearest known word in any letter case, or nothing."""
    by_folded = {_folded(each): each for each in known}
    close = get_close_matches(_folded(word[:100]), by_folded, n=1, cutoff=cutoff)
    return f"; did you mean {by_folded[close[0]]!r}?" if close else ""


def _folded(word: str) -> str:
    return unicodedata.normalize("NFKC", word).casefold()
