"""What a model remembers from one step to the next."""

from collections.abc import Sequence

from xmlpipeline.journal import Effects, Record
from xmlpipeline.models.chat import Turn
from xmlpipeline.models.context_window import turn_tokens
from xmlpipeline.models.loop import step_chain
from xmlpipeline.models.stored import deserialize
from xmlpipeline.pump import Context, System

KIND = "conversation"
PAGE_SIZE = 32


class Conversation:
    """A model's history, kept in the journal.

    Each step's turns are written once, and are removed together with that step's thread.
    """

    def __init__(self, ctx: Context, name: str | None = None) -> None:
        """With no `name`, the conversation is this actor's own."""
        self._ctx = ctx
        self._name = name or f"{ctx.thread_id} {ctx.name}"

    async def load(self, model: str) -> list[Turn]:
        """The turns so far; of a long conversation, only enough of its end to fill the model's window."""
        room = max(alias.spec.context_window for alias in step_chain(self._ctx, model))
        journal = System(self._ctx).journal
        steps: list[list[Turn]] = []
        while room > 0:
            page = await journal.records(
                KIND, parent=self._name, newest_first=True, limit=PAGE_SIZE, offset=len(steps)
            )
            for record in page:
                steps.append([deserialize(Turn, turn) for turn in record.data["turns"]])
                room -= sum(map(turn_tokens, steps[-1]))
            if len(page) < PAGE_SIZE:
                break
        return [turn for turns in reversed(steps) for turn in turns]

    def save(self, turns: Sequence[Turn]) -> None:
        """Add this step's turns, when the step commits. A second call replaces those of the first."""
        ctx, data = self._ctx, {"turns": [turn.to_json() for turn in turns]}
        record = Record(KIND, f"{ctx.message_id} {self._name}", data, self._name, thread_id=ctx.thread_id)
        System(ctx).on_commit(Effects([record]))
