"""What a step's recording keeps of a model call, beside its reply."""

from collections.abc import Awaitable, Callable, Sequence
from itertools import takewhile
from typing import Any

import attrs

from xmlpipeline.models.chat import NamedSchema, Turn
from xmlpipeline.models.job import Job


@attrs.frozen
class ModelCallFunction:
    """The function of a model call's `once`. It can say what the model would be asked, without a call."""

    key: str
    job: Job
    tools: Sequence[NamedSchema]
    turns: Sequence[Turn]
    """The job's own, without its history."""
    call: Callable[["ModelCallFunction"], Awaitable[Any]]

    async def __call__(self) -> Any:
        return await self.call(self)

    def prompt(self) -> dict[str, Any]:
        """In no provider's words, and with only the turns that have come since the model last spoke."""
        job, answer = self.job, self.job.answer.schema
        new = [*takewhile(lambda turn: turn.role != "assistant", reversed(self.turns))][::-1]
        return {
            "model": job.model,
            "system": job.system,
            "tools": [{"name": t.name, "description": t.description, "schema": t.schema} for t in self.tools],
            "answer": None if answer is None or job.answer.prose else answer.schema,
            "remembers": job.checkpoint is not None,
            "turns": [_turn(turn) for turn in new],
        }


def _turn(turn: Turn) -> dict[str, Any]:
    more = {"failed": turn.failed, "files": [file.label for file in turn.files]}
    return {"role": turn.role, "text": turn.text, **{key: value for key, value in more.items() if value}}
