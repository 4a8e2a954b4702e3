"""Checks a task's answers against its output schema, in another process.

A schema comes from a client. A `pattern`, or `anyOf`s that refer to each other, can take hours over a short
answer, and a thread would not do: it cannot be stopped, and `re` holds the interpreter's lock.
"""

import json
import signal
import sys
from pathlib import Path
from typing import Any

import trio

from xmlpipeline.errors import Invalid, Problem
from xmlpipeline.models import Answer
from xmlpipeline.models.chat import Shape
from xmlpipeline.pump import Context

PROCESSOR_SECONDS = 5.0
WALL_SECONDS = 60.0
CHECKS_AT_ONCE = 4

_PROGRAM = str(Path(__file__).with_name("schema_process.py"))


class Uncheckable(Exception):
    """The fault is the schema's, so the model is not asked again."""


class OutputCheck:
    """The loop reads an answer without awaiting, so each reply goes through `examine` first."""

    def __init__(self, ctx: Context, schema: str, limiter: trio.CapacityLimiter) -> None:
        self._ctx = ctx
        self._limiter = limiter
        self._shape = Shape("answer", json.loads(schema))
        self._problems: list[Problem] | None = None
        self.answer = Answer(self._shape, self._verdict)

    async def examine(self, iteration: int, reply: str) -> None:
        self._problems = None
        try:
            value, _ = Answer(self._shape).read(reply)
        except Invalid:
            return  # The loop finds the same fault, and tells the model.
        found = await self._ctx.once(f"check {iteration}", self._run_program, value)
        if isinstance(found, str):
            raise Uncheckable(f"its answer could not be checked against outputSchema: {found}")
        self._problems = [Problem(path, problem) for path, problem in found]

    def _verdict(self, value: Any) -> Any:
        assert self._problems is not None
        if self._problems:
            raise Invalid("the value does not match its schema", self._problems)
        return value

    async def _run_program(self, value: Any) -> Any:
        """The problems, or else why there is no telling."""
        async with self._limiter:
            with trio.move_on_after(WALL_SECONDS):
                ended = await trio.run_process(
                    [sys.executable, "-P", _PROGRAM],
                    stdin=json.dumps([self._shape.schema, value, PROCESSOR_SECONDS]).encode(),
                    capture_stdout=True,
                    capture_stderr=True,
                    check=False,
                    start_new_session=True,  # A Ctrl-C is for the server, and must not fail the task.
                )
                if ended.returncode == 0:
                    return json.loads(ended.stdout)
                if ended.returncode > 0:
                    return ended.stderr.decode(errors="replace").strip().rpartition("\n")[2][:500]
                if ended.returncode != -signal.SIGPROF:
                    return f"the check was ended by signal {-ended.returncode}"
        return f"it took over {PROCESSOR_SECONDS:g}s; look for a pattern that backtracks, or nested anyOf"
