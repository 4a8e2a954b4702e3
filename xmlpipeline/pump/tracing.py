"""Notes what has been committed, for `xmlpipeline.tracing` to make spans of later, off the event loop.

Nothing here runs unless traces are on. Ids are derived from message ids, so every node, before and after
a restart, gives a step the same span id and an inject the same trace id.
"""

from collections import deque
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from hashlib import blake2b
from typing import Any, Literal, NamedTuple

import trio

from xmlpipeline.journal import Batch, Event, Journal, Message, now, traces
from xmlpipeline.trace_context import TraceContext

MAX_QUEUED_CHARACTERS = 32 * 1024 * 1024
MAX_RETRIES_REMEMBERED = 10_000

caller: ContextVar[TraceContext | None] = ContextVar("caller", default=None)
"""The trace that this task's injects belong to."""

_ENDINGS = frozenset({"done", "failed", "dropped", "denied", "replaced"})
_NO_DETAILS: Mapping[str, Any] = {}

Kind = Literal["inject", "step", "ask", "attempt", "approval", "model"]


class Note(NamedTuple):
    """Something that has happened to a message or in its step. It will be one span."""

    kind: Kind
    message_id: str
    thread_id: str
    inject_id: str
    parent_id: str | None
    recipient: str
    seq: int
    start: int
    end: int
    error: str | None
    details: Mapping[str, Any]
    content: Mapping[str, Any]
    """Payloads and prompts, not yet masked. Empty unless they have been asked for."""
    size: int


@contextmanager
def called_from(context: TraceContext | None) -> Iterator[None]:
    """Put the block's injects into this trace."""
    unset = caller.set(context)
    try:
        yield
    finally:
        caller.reset(unset)


def span_id(*names: object) -> int:
    return int.from_bytes(blake2b(repr(names).encode(), digest_size=8).digest()) or 1


def new_trace(inject_id: str) -> TraceContext:
    """The trace of an inject that came with none."""
    return TraceContext(int.from_bytes(blake2b(inject_id.encode(), digest_size=16).digest()), 0)


async def context_of_step(journal: Journal, step: Message) -> TraceContext:
    """What an inject that a step makes goes under."""
    stored = await journal.read(traces.contexts, [step.inject_id])
    context = stored.get(step.inject_id) or new_trace(step.inject_id)
    return context._replace(span_id=span_id("step", step.id))


class TraceQueue:
    """Notes that wait to be exported. When it is full new ones are dropped, so the pump never waits."""

    def __init__(self, journal: Journal, *, limit: int, batch_size: int, with_content: bool) -> None:
        self.with_content = with_content
        self.dropped = 0
        self.has_batch = trio.Event()
        self._journal = journal
        self._limit = limit
        self._batch_size = min(batch_size, limit)
        self._notes: deque[Note] = deque()
        self._size = 0
        self._retried_at: dict[str, int] = {}
        """By id, when each dead letter was queued again."""

    def __len__(self) -> int:
        return len(self._notes)

    def now(self) -> int:
        return now() + self._journal.skew

    def take(self) -> list[Note]:
        """The oldest, up to a batch."""
        notes = [self._notes.popleft() for _ in range(min(self._batch_size, len(self._notes)))]
        self._size -= sum(note.size for note in notes)
        if len(self._notes) < self._batch_size:
            self.has_batch = trio.Event()
        return notes

    def committed(self, batch: Batch) -> None:
        at = batch.events[0].at if batch.events else self.now()
        passed_on: set[tuple[str | None, str | None]] = set()
        changed: dict[str, Message] = {}
        for event in batch.events:
            if isinstance(event, Event):
                if event.kind in ("step_retried", "approval_decided"):
                    changed = changed or {message.id: message for message in batch.progress}
                    self._note_event(event, changed)
            elif event.parent_id is None:
                self._add("inject", event, at, at, details={"sender": event.sender})
            elif event.ask_step:
                passed_on.add((event.parent_id, event.ask_step))
        for message in batch.requeued:
            if message.progress.status == "failed":
                self._retried_at[message.id] = at
                if len(self._retried_at) > MAX_RETRIES_REMEMBERED:
                    del self._retried_at[next(iter(self._retried_at))]
        for message, progress in batch.progress.items():
            if progress.status in _ENDINGS:
                answers = bool(message.ask_step) and (message.id, message.ask_step) not in passed_on
                self._note_ending(message, progress.status, progress.error, at, answers)

    def model_called(
        self,
        step: Message,
        start: int,
        error: str | None,
        details: Mapping[str, Any],
        content: Mapping[str, Any],
        size: int,
    ) -> None:
        """One request to a provider has ended."""
        self._add("model", step, start, self.now(), error, details, content, size)

    def _note_ending(self, message: Message, status: str, error: str | None, at: int, answers: bool) -> None:
        loaded = message.progress
        start = self._retried_at.pop(message.id, message.at)
        # After a restart, only the journal knows whether a message that rejoined its queue had failed.
        retried = loaded.status == "failed" or (None if loaded.queued_after and loaded.attempt > 1 else False)
        details = {
            "status": status,
            "retried": retried,
            "asker": message.ask_step,
            "payload_type": message.payload_type,
        }
        if self.with_content:
            self._add(
                "step", message, start, at, error, details, {"payload": message.view}, len(message.view)
            )
        else:
            self._add("step", message, start, at, error, details)
        if answers:
            self._add("ask", message, start, at, error, details)

    def _note_event(self, event: Event, changed: Mapping[str, Message]) -> None:
        fields = event.fields
        message = changed[fields["message_id" if event.kind == "step_retried" else "id"]]
        if event.kind == "step_retried":
            details = {"attempt": fields["attempt"] - 1}
            self._add("attempt", message, event.at, event.at, fields["error"], details)
        else:
            self._add("approval", message, message.at, event.at, details={"decision": fields["decision"]})

    def _add(
        self,
        kind: Kind,
        m: Message,
        start: int,
        end: int,
        error: str | None = None,
        details: Mapping[str, Any] = _NO_DETAILS,
        content: Mapping[str, Any] = _NO_DETAILS,
        size: int = 0,
    ) -> None:
        size += len(error or "")
        if len(self._notes) >= self._limit or self._size + size > MAX_QUEUED_CHARACTERS:
            self.dropped += 1
            return
        ids = m.id, m.thread_id, m.inject_id, m.parent_id
        self._notes.append(Note(kind, *ids, m.recipient, m.seq, start, end, error, details, content, size))
        self._size += size
        if len(self._notes) == self._batch_size or self._size > MAX_QUEUED_CHARACTERS // 4:
            self.has_batch.set()
