"""Checks JSON values against a schema from outside: here, or in a process that has a time limit.

A `pattern`, or `anyOf`s that refer to each other, can take hours over a short value. A thread would not do
for those: it cannot be stopped, and `re` holds the interpreter's lock.
"""

import json
import signal
import sys
from collections.abc import Iterable, Sequence
from itertools import islice
from pathlib import Path
from typing import Any

import trio
from jsonschema import Draft202012Validator, SchemaError
from jsonschema.validators import validator_for
from referencing import Registry
from referencing.exceptions import Unresolvable

from xmlpipeline.errors import Invalid, Problem
from xmlpipeline.models.chat import JsonSchema

MAX_PROBLEMS = 10
PROCESSOR_SECONDS = 5.0
WALL_SECONDS = 60.0
CHECKS_AT_ONCE = 4

_PROGRAM = str(Path(__file__).with_name("process.py"))


def raise_problems(problems: Iterable[Sequence[str]]) -> None:
    """Raise `Invalid` if there is any path with its problem."""
    if found := [Problem(path, problem) for path, problem in problems]:
        raise Invalid("the value does not match its schema", found)


class SchemaValidator:
    """Checks JSON values against a schema from outside. A `$ref` is never fetched."""

    def __init__(self, schema: JsonSchema) -> None:
        try:
            dialect = validator_for(schema, default=Draft202012Validator)
            dialect.check_schema(dict(schema))
        except SchemaError as error:
            problem = Problem(error.json_path.removeprefix("$").removeprefix("."), error.message)
            raise Invalid(f"not a JSON Schema: {problem}", [problem]) from None
        except (RecursionError, TypeError, AttributeError):
            raise Invalid("not a JSON Schema") from None
        self._validator = dialect(schema, registry=Registry())

    def __call__(self, value: Any) -> Any:
        try:
            errors = list(islice(self._validator.iter_errors(value), MAX_PROBLEMS))
        except (Unresolvable, RecursionError) as error:
            raise Invalid(f"the schema has a $ref that cannot be followed: {error}") from None
        raise_problems((e.json_path.removeprefix("$").removeprefix("."), e.message) for e in errors)
        return value


class SubprocessValidator:
    def __init__(self) -> None:
        self._limiter = trio.CapacityLimiter(CHECKS_AT_ONCE)

    async def problems(self, schema: JsonSchema, value: Any) -> list[list[str]] | str:
        """Each path with its problem, or else why there is no telling. Either can be journalled."""
        async with self._limiter:
            with trio.move_on_after(WALL_SECONDS):
                ended = await trio.run_process(
                    [sys.executable, "-P", _PROGRAM],
                    stdin=json.dumps([schema, value, PROCESSOR_SECONDS]).encode(),
                    capture_stdout=True,
                    capture_stderr=True,
                    check=False,
                    start_new_session=True,  # A Ctrl-C is for the server, and must not fail the check.
                )
                if ended.returncode == 0:
                    return list(json.loads(ended.stdout))
                if ended.returncode > 0:
                    return ended.stderr.decode(errors="replace").strip().rpartition("\n")[2][:500]
                if ended.returncode != -signal.SIGPROF:
                    return f"the check was ended by signal {-ended.returncode}"
        return f"it took over {PROCESSOR_SECONDS:g}s; look for a pattern that backtracks, or nested anyOf"
