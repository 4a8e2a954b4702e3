"""The changes that share one commit."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import orjson
import trio

from xmlpipeline.journal.driver import Connection, JournalError
from xmlpipeline.journal.recordings import NewPart, NewRecording
from xmlpipeline.journal.rows import Effects, Event, Message, Progress, Record, Start, Thread, Usage
from xmlpipeline.journal.traces import TracedInject

T = TypeVar("T")


class Batch:
    """One transaction's changes. What is put in between two checkpoints is written together or not at all.

    In the tables of values, the last change of a key wins and None removes it.
    """

    def __init__(self) -> None:
        self.events: list[Message | Event] = []
        """New messages and events, in the order in which they get their `seq`."""
        self.threads: dict[Thread, Event | None] = {}
        """Each changed thread; a new one with the event that announces it."""
        self.joined: list[tuple[str, Thread]] = []
        """Agents that are new to a thread, other than the console."""
        self.progress: dict[Message, Progress] = {}
        self.requeued: dict[Message, int] = {}
        """Older messages that join a queue, each with how many of `events` come before."""
        self.handled: dict[str, dict[tuple[str, str], bool]] = {}
        """By thread, then by step and memo key: whether the dead letter of that ask is handled."""
        self.memos: dict[tuple[str, str, str], str | None] = {}
        self.states: dict[tuple[str, str], str | None] = {}
        self.signals: dict[tuple[str, str], str | None] = {}
        self.tags: dict[tuple[Thread, str], str | None] = {}
        self.starts: list[Start] = []
        self.traced: list[TracedInject] = []
        self.records: dict[tuple[str, str], tuple[Record, str] | None] = {}
        self.recordings: dict[Message, NewRecording] = {}
        self.recording_parts: dict[tuple[str, str, str], NewPart] = {}
        """By thread, step and name."""
        self.usage: list[tuple[str, Usage]] = []
        self.jobs: list[Callable[[Connection], object]] = []
        """Further work for the same transaction."""
        self.callbacks: list[Callable[[], object]] = []
        """What to do, in order, as soon as the batch is on disk."""
        self.ended = False
        """Whether it is on disk, or never will be."""
        self._subjects: dict[Callable[[Any], object], list[Any]] = {}
        self._error: JournalError | None = None
        self._ended = trio.Event()

    def apply(self, effects: Effects) -> None:
        """Add records and events. If one is not JSON, raises TypeError and adds nothing."""
        effects = effects.copied()
        self.records.update(dict.fromkeys(effects.removed))
        self.records.update(((r.kind, r.id), (r, to_json(r.data))) for r in effects.records)
        self.events += effects.events

    def after_commit(self, action: Callable[[T], object], subject: T) -> None:
        """Call `action(subject)` after the commit. Unlike a partial, this leaves the collector no work."""
        if (subjects := self._subjects.get(action)) is None:
            subjects = self._subjects[action] = []
            self.callbacks.append(partial(_call_on_each, action, subjects))
        subjects.append(subject)

    @property
    def size(self) -> int:
        """Roughly how many bytes it adds to the journal."""
        values = [*self.memos.values(), *self.states.values(), *self.signals.values()]
        values += [entry[1] for entry in self.records.values() if entry]
        return sum(event.size + 500 for event in self.events) + sum(len(value or "") for value in values)

    def end(self, error: JournalError | None = None) -> None:
        self.ended, self._error = True, error
        self._ended.set()

    async def committed(self) -> None:
        """Return once it is on disk; raise `JournalError` if it never will be."""
        await self._ended.wait()
        if self._error is not None:
            raise JournalError(self._error.message)


def _call_on_each(action: Callable[[T], object], subjects: list[T]) -> None:
    for subject in subjects:
        action(subject)


def to_json(value: object) -> str:
    return orjson.dumps(value).decode()
