"""Validates JSON values against a schema from outside: here, or in a process that has a time limit.

A `pattern`, or `anyOf`s that refer to each other, can take hours over a short value. A thread would not do
for those: it cannot be stopped, and `re` holds the interpreter's lock.
"""

import json
import re
import signal
import sys
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import trio
from jsonschema import Draft202012Validator, SchemaError
from jsonschema.validators import validator_for
from referencing.exceptions import Unresolvable

from xmlpipeline.errors import Invalid, Problem
from xmlpipeline.models.chat import JsonSchema
from xmlpipeline.models.json_schema import process

CPU_TIMEOUT = 5.0
WALL_TIMEOUT = 60.0
MAX_PROCESSES = 4


def raise_problems(problems: Iterable[Sequence[str]]) -> None:
    """Raise `Invalid` if there is any path with its problem."""
    if found := [Problem(path, problem) for path, problem in problems]:
        raise Invalid("the value does not match its schema", found)


def check_schema(schema: JsonSchema) -> None:
    """Raise `Invalid` if `schema` is not a JSON Schema."""
    try:
        validator_for(schema, default=Draft202012Validator).check_schema(dict(schema))
    except SchemaError as error:
        problem = Problem(error.json_path.removeprefix("$").removeprefix("."), error.message)
        raise Invalid(f"not a JSON Schema: {problem}", [problem]) from None
    except (RecursionError, TypeError, AttributeError):
        raise Invalid("not a JSON Schema") from None


def checkable(schema: Any) -> Any:
    """A copy without what only its author can check: patterns that Python lacks, and outside `$ref`s."""
    if isinstance(schema, list):
        return [checkable(item) for item in schema]
    if not isinstance(schema, Mapping):
        return schema
    copy = {key: value if key in ("const", "enum") else checkable(value) for key, value in schema.items()}
    if isinstance(pattern := copy.get("pattern"), str) and not _compiles(pattern):
        del copy["pattern"]
    if isinstance(reference := copy.get("$ref"), str) and not reference.startswith("#"):
        del copy["$ref"]
    return copy


def _compiles(pattern: str) -> bool:
    try:
        re.compile(pattern)
    except (re.error, OverflowError):
        return False
    return True


def validate(schema: JsonSchema, value: Any) -> None:
    """Raise `Invalid` if `value` does not match. This has no time limit, so it is for quick schemas."""
    try:
        raise_problems(process.find_problems(schema, value))
    except (Unresolvable, RecursionError) as error:
        raise Invalid(f"the schema has a $ref that cannot be followed: {error}") from None


class SubprocessValidator:
    """Validates each value in a process of its own, which has a time limit."""

    def __init__(self) -> None:
        self._limiter = trio.CapacityLimiter(MAX_PROCESSES)

    async def problems(self, schema: JsonSchema, value: Any) -> list[list[str]] | str:
        """Each path with its problem, or else why there is no telling. Either can be journalled."""
        async with self._limiter:
            with trio.move_on_after(WALL_TIMEOUT):
                ended = await trio.run_process(
                    [sys.executable, "-P", process.__file__],
                    stdin=json.dumps([schema, value, CPU_TIMEOUT]).encode(),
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
        return f"it took over {CPU_TIMEOUT:g}s; look for a pattern that backtracks, or nested anyOf"
