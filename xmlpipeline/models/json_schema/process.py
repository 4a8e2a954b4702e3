"""A program that checks one value against a JSON Schema, and dies if that takes too much processor time.

It reads `[schema, value, seconds]` and writes `[[path, problem], ...]`. It imports nothing of xmlpipeline,
so that it starts quickly.
"""

import json
import signal
import sys
from itertools import islice

from jsonschema import Draft202012Validator
from jsonschema.validators import validator_for
from referencing import Registry

MOST_PROBLEMS = 10
LONGEST_PROBLEM = 1000


def main() -> None:
    schema, value, seconds = json.load(sys.stdin)
    if sys.platform != "win32":
        signal.setitimer(signal.ITIMER_PROF, seconds)  # Which also ends it if the server has been killed.
    validator = validator_for(schema, default=Draft202012Validator)(schema, registry=Registry())
    problems = [
        (error.json_path.removeprefix("$").removeprefix("."), error.message[-LONGEST_PROBLEM:])
        for error in islice(validator.iter_errors(value), MOST_PROBLEMS)
    ]
    json.dump(problems, sys.stdout)


if __name__ == "__main__":
    main()
