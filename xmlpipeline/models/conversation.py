"""What a model remembers from one step to the next."""

from collections.abc import Mapping, Sequence
from typing import Any

import attrs

from xmlpipeline.journal import Effects, Message, Record
from xmlpipeline.models import stored_files
from xmlpipeline.models.chat import Turn
from xmlpipeline.models.context_window import turn_tokens
from xmlpipeline.models.loop import NO_RESULT, step_chain
from xmlpipeline.models.stored import deserialize
from xmlpipeline.pump import Context, System

KIND = "conversation"
PAGE_SIZE = 32

_UNFINISHED = "(No answer has been given to that message so far.)"
_CANCELLED = "(I was interrupted here, before I had finished answering that message.)"
_NOT_RUN = "This call was cancelled before it began. It did not run."


@attrs.define
class _StoredStep:
    """One step's part of a conversation, put together from its records."""

    turns: list[Turn] = attrs.field(factory=list)
    ending: str = ""
    """What the model is made to say in place of an answer that it never gave."""
    task: Sequence[Turn] = ()
    """Stands for `turns` if it was cancelled before it had called a tool."""
    not_run: Sequence[str] = ()
    """The tool of each call that was cancelled before it began."""

    def add_earlier(self, data: Mapping[str, Any], turns: Sequence[Turn]) -> None:
        if data.get("cancelled"):
            self.ending, self.task, self.not_run = _CANCELLED, turns, data["not_run"]
        else:
            self.turns[:0] = turns
            self.ending = self.ending or (_UNFINISHED if data.get("unfinished") else "")

    @property
    def has_beginning(self) -> bool:
        return (self.turns or self.task)[0].role == "user"

    def whole(self, progress: Sequence[Turn]) -> list[Turn]:
        """Its turns. `progress` has the results and the text that came between a checkpoint and a cancel."""
        if not self.ending:
            return self.turns
        results = {turn.call_id: turn for turn in progress if turn.role == "tool"}
        turns = [results.get(turn.call_id, turn) for turn in self.turns or self.task]
        tools = {call.id: call.name for turn in turns for call in turn.calls}
        open_calls = {
            i: tools.get(t.call_id, "") for i, t in enumerate(turns) if t.failed and t.text == NO_RESULT
        }
        for index, tool in open_calls.items():
            # If only some calls of one tool had begun, there is no telling which.
            if self.not_run.count(tool) == [*open_calls.values()].count(tool):
                turns[index] = attrs.evolve(turns[index], text=_NOT_RUN)
        said = [turn.text for turn in progress if turn.role == "assistant"]
        return [*turns, Turn("assistant", "\n\n".join([*said, self.ending]))]


class Conversation:
    """A model's history, kept in the journal.

    A step's turns are one record, which is removed together with that step's thread. Until the step has
    succeeded, each of its rounds of tool calls is a record, so that a failure does not hide what they did.
    A cancel adds the task in its own commit, and the step adds its progress as it unwinds.
    """

    def __init__(self, ctx: Context, name: str) -> None:
        self._ctx = ctx
        self._name = name
        self._checkpoints: set[str] = set()
        self._stored_files: set[str] = set()

    async def load(self, model: str) -> list[Turn]:
        """The turns so far; of a long conversation, only enough of its end to fill the model's window."""
        room = max(alias.spec.context_window for alias in step_chain(self._ctx, model))
        journal = System(self._ctx).journal
        steps: dict[str, _StoredStep] = {}
        progress: dict[str, list[Turn]] = {}
        threads: dict[str, str] = {}
        read = 0
        while room > 0 or not all(step.has_beginning for step in steps.values()):
            page = await journal.records(
                KIND, parent=self._name, newest_first=True, limit=PAGE_SIZE, offset=read
            )
            read += len(page)
            for record in page:
                turns = [deserialize(Turn, turn) for turn in record.data["turns"]]
                unfinished = record.data.get("unfinished")
                if unfinished == self._ctx.message_id:  # A repeat of a step has its own turns again.
                    continue
                if record.data.get("progress"):
                    progress[record.data["unfinished"]] = turns
                else:
                    steps.setdefault(unfinished or record.id, _StoredStep()).add_earlier(record.data, turns)
                threads |= {file.digest: record.thread_id or "" for turn in turns for file in turn.files}
                room -= 0 if record.data.get("cancelled") else sum(map(turn_tokens, turns))
            if len(page) < PAGE_SIZE:
                break
        history = [turn for key in reversed(steps) for turn in steps[key].whole(progress.get(key, ()))]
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

    def save_progress(self, turns: Sequence[Turn]) -> None:
        """In a cancelled step, keep the results since the last checkpoint and the text so far."""
        step = self._ctx.message_id
        record = self._record(f"{step}.progress", turns, unfinished=step, progress=True)
        System(self._ctx).commit_while_cancelled(Effects([record, *self._files(turns)]))

    def _files(self, turns: Sequence[Turn]) -> list[Record]:
        """A record for each file that this step has not stored yet."""
        files = {f.digest: f for turn in turns for f in turn.files if f.digest not in self._stored_files}
        self._stored_files.update(files)
        return [stored_files.record(self._ctx.thread_id, file) for file in files.values()]

    def _record(self, key: str, turns: Sequence[Turn], **more: object) -> Record:
        return _record(self._name, self._ctx.thread_id, key, turns, **more)


def cancelled(name: str, message: Message, task: Turn, not_run: Sequence[str]) -> Effects:
    """Tells the conversation of this name that a message was cancelled, whether or not its step had begun."""
    more = {"unfinished": message.id, "cancelled": True, "not_run": not_run}
    record = _record(name, message.thread_id, f"{message.id}.cancelled", [task], **more)
    return Effects([record, *(stored_files.record(message.thread_id, file) for file in task.files)])


def _record(name: str, thread_id: str, key: str, turns: Sequence[Turn], **more: object) -> Record:
    data = {"turns": [turn.to_json() for turn in turns], **more}
    return Record(KIND, f"{key} {name}", data, name, thread_id=thread_id)
