"""What a model remembers from one step to the next."""

from collections.abc import Sequence

from xmlpipeline.journal import Effects, Record
from xmlpipeline.models import stored_files
from xmlpipeline.models.chat import Turn
from xmlpipeline.models.context_window import turn_tokens
from xmlpipeline.models.loop import step_chain
from xmlpipeline.models.stored import deserialize
from xmlpipeline.pump import Context, System

KIND = "conversation"
PAGE_SIZE = 32

_UNFINISHED = Turn("assistant", "(No answer has been given to that message so far.)")


class Conversation:
    """A model's history, kept in the journal.

    A step's turns are one record, which is removed together with that step's thread. Until the step has
    succeeded, each of its rounds of tool calls is a record, so that a failure does not hide what they did.
    """

    def __init__(self, ctx: Context, name: str | None = None) -> None:
        """With no `name`, the conversation is this actor's own."""
        self._ctx = ctx
        self._name = name or f"{ctx.thread_id} {ctx.name}"
        self._checkpoints: set[str] = set()
        self._stored_files: set[str] = set()

    async def load(self, model: str) -> list[Turn]:
        """The turns so far; of a long conversation, only enough of its end to fill the model's window."""
        room = max(alias.spec.context_window for alias in step_chain(self._ctx, model))
        journal = System(self._ctx).journal
        steps: dict[str, list[Turn]] = {}
        threads: dict[str, str] = {}
        read = 0
        while room > 0 or any(turns[0].role != "user" for turns in steps.values()):
            page = await journal.records(
                KIND, parent=self._name, newest_first=True, limit=PAGE_SIZE, offset=read
            )
            read += len(page)
            for record in page:
                turns = [deserialize(Turn, turn) for turn in record.data["turns"]]
                unfinished = record.data.get("unfinished")
                if unfinished != self._ctx.message_id:  # A repeat of a step has its own turns again.
                    steps.setdefault(unfinished or record.id, [_UNFINISHED] if unfinished else [])[:0] = turns
                    threads |= {file.digest: record.thread_id or "" for turn in turns for file in turn.files}
                    room -= sum(map(turn_tokens, turns))
            if len(page) < PAGE_SIZE:
                break
        history = [turn for turns in reversed(steps.values()) for turn in turns]
        return await stored_files.load(journal, history, threads)

    def checkpoint(self, iteration: int, turns: Sequence[Turn]) -> Effects:
        """For a job's `checkpoint`."""
        record = self._record(f"{self._ctx.message_id}.{iteration}", turns, unfinished=self._ctx.message_id)
        self._checkpoints.add(record.id)
        return Effects([record, *self._files(turns)])

    def save(self, turns: Sequence[Turn]) -> None:
        """Add this step's turns, when the step commits. A second call replaces those of the first."""
        records = [self._record(self._ctx.message_id, turns), *self._files(turns)]
        replaced = [(KIND, record_id) for record_id in sorted(self._checkpoints)]
        System(self._ctx).on_commit(Effects(records, replaced))

    def _files(self, turns: Sequence[Turn]) -> list[Record]:
        """A record for each file that this step has not stored yet."""
        files = {f.digest: f for turn in turns for f in turn.files if f.digest not in self._stored_files}
        self._stored_files.update(files)
        return [stored_files.record(self._ctx.thread_id, file) for file in files.values()]

    def _record(self, key: str, turns: Sequence[Turn], **more: str) -> Record:
        data = {"turns": [turn.to_json() for turn in turns], **more}
        return Record(KIND, f"{key} {self._name}", data, self._name, thread_id=self._ctx.thread_id)
