"""A program that checks one value against a JSON Schema, and dies if that takes too much processor time.

It reads `[schema, value, seconds]` and writes `[[path, problem], ...]`. It imports nothing of xmlpipeline,
so that it starts quickly.
"""

import json
import signal
import sys
from itertools import islice
from typing import Any

from jsonschema import Draft202012Validator
from jsonschema.validators import validator_for
from referencing import Registry

MAX_PROBLEMS = 10
MAX_PROBLEM_LENGTH = 1000


def find_problems(schema: Any, value: Any) -> list[tuple[str, str]]:
    """The first few faults of `value`, each as a path and a problem. A `$ref` is never fetched."""
    validator = validator_for(schema, default=Draft202012Validator)(schema, registry=Registry())
    errors = islice(validator.iter_errors(value), MAX_PROBLEMS)
    return [(error.json_path.removeprefix("$").removeprefix("."), error.message) for error in errors]


def main() -> None:
    schema, value, seconds = json.load(sys.stdin)
    if sys.platform != "win32":
        signal.setitimer(signal.ITIMER_PROF, seconds)  # Which also ends it if the server has been killed.
    json.dump([(path, text[-MAX_PROBLEM_LENGTH:]) for path, text in find_problems(schema, value)], sys.stdout)


if __name__ == "__main__":
    main()
