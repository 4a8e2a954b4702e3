"""Checks a task's answers against its output schema. That comes from a client, so there is a time limit."""

import json
from typing import Any

from xmlpipeline.errors import Invalid
from xmlpipeline.models import AnswerFormat
from xmlpipeline.models.chat import NamedSchema
from xmlpipeline.models.json_schema.validation import SubprocessValidator, raise_problems
from xmlpipeline.patterns.kernel import Context, System


class Uncheckable(Exception):
    """The fault is the schema's, so the model is not asked again."""


class OutputCheck:
    """The loop reads an answer without awaiting, so each reply goes through `examine` first."""

    def __init__(self, ctx: Context, schema: str) -> None:
        self._ctx = ctx
        self._checker = System(ctx).service(SubprocessValidator)
        self._shape = NamedSchema("answer", json.loads(schema))
        self._problems: list[list[str]] | None = None
        self.answer = AnswerFormat(self._shape, self._verdict)

    async def examine(self, iteration: int, reply: str) -> None:
        self._problems = None
        try:
            value, _ = AnswerFormat(self._shape).read(reply)
        except Invalid:
            return  # The loop finds the same fault, and tells the model.
        found = await self._ctx.once(f"check {iteration}", self._checker.problems, self._shape.schema, value)
        if isinstance(found, str):
            raise Uncheckable(f"its answer could not be checked against outputSchema: {found}")
        self._problems = found

    def _verdict(self, value: Any) -> Any:
        assert self._problems is not None
        raise_problems(self._problems)
        return value
