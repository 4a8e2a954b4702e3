"""A program that checks one value against a JSON Schema, and dies if that takes too much processor time.

It reads `[schema, value, seconds]` and writes `[[path, problem], ...]`. It imports nothing of xmlpipeline,
so that it starts quickly.
"""

import json
import signal
import sys
from collections.abc import Hashable, Iterator
from itertools import islice
from typing import Any

from jsonschema import Draft202012Validator, ValidationError
from jsonschema.validators import extend, validator_for
from referencing import Registry

MAX_PROBLEMS = 10
MAX_PROBLEM_LENGTH = 1000


def find_problems(schema: Any, value: Any) -> list[tuple[str, str]]:
    """The first few faults of `value`, each as a path and a problem. A `$ref` is never fetched."""
    draft = validator_for(schema, default=Draft202012Validator)
    linear: Any = extend(draft, {"uniqueItems": _unique_items})  # type: ignore[no-untyped-call]
    validator = linear(schema, registry=Registry())
    errors = islice(validator.iter_errors(value), MAX_PROBLEMS)
    return [(error.json_path.removeprefix("$").removeprefix("."), error.message) for error in errors]


def _unique_items(_validator: Any, wanted: Any, value: Any, _schema: Any) -> Iterator[ValidationError]:
    """The library compares every pair of items that it cannot sort."""
    if wanted and isinstance(value, list) and len(set(map(_hashable, value))) < len(value):
        yield ValidationError(f"{value!r} has non-unique elements")


def _hashable(value: Any) -> Hashable:
    if isinstance(value, dict):
        return frozenset((key, _hashable(inner)) for key, inner in value.items())
    if isinstance(value, list):
        return tuple(map(_hashable, value))
    # As text, because numbers can be chosen so that their hashes collide. In JSON 1.0 is 1, and true is not.
    return repr(int(value) if isinstance(value, float) and value.is_integer() else value)


def main() -> None:
    schema, value, seconds = json.load(sys.stdin)
    if sys.platform != "win32":
        signal.setitimer(signal.ITIMER_PROF, seconds)  # Which also ends it if the server has been killed.
    json.dump([(path, text[-MAX_PROBLEM_LENGTH:]) for path, text in find_problems(schema, value)], sys.stdout)


if __name__ == "__main__":
    main()
