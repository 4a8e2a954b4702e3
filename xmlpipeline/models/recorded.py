"""What a step's recording keeps of a model call, beside its reply."""

from collections.abc import Awaitable, Callable, Iterator, Sequence
from contextlib import contextmanager
from itertools import takewhile
from typing import Any

import attrs

from xmlpipeline.models.chat import NamedSchema, Turn
from xmlpipeline.models.job import Job
from xmlpipeline.models.providers.base import on_request
from xmlpipeline.pump import System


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

    @contextmanager
    def recorded(self, system: System, failures: Sequence[str]) -> Iterator[None]:
        """Record each request of the block as it is sent, in place of the one before."""
        sent: dict[str, bytes] = {}

        def record(body: bytes = b"") -> None:
            sent.update({"request": body} if body else {})
            system.record_part(self.key, prompt=self.prompt(), tries={"failures": [*failures]}, **sent)

        unset = on_request.set(record)
        try:
            yield
        finally:
            on_request.reset(unset)
            if failures or not sent:
                record()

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
