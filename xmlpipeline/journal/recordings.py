"""Recordings: what a step has recorded, kept after it has ended. How they are written, and removed.

A step has one row in `recordings`, and one in `recording_parts` for each failed attempt and each model call,
which are written as they happen. The names of `Recording`'s fields are part of the journal's format.
"""

import json
import zlib
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import Any, Literal

import attrs

from xmlpipeline.journal import changes, memos, shared_parts
from xmlpipeline.journal.driver import Connection, change_among, insert
from xmlpipeline.journal.memos import Abandoned, Memo, Published, Raised, Reply, Returned, State, Value
from xmlpipeline.journal.rows import Message
from xmlpipeline.journal.shared_parts import to_text

Redact = Callable[[str], str]
"""Masks the config's secrets in JSON text. A key that is replaced later would no longer be known."""

End = Literal["returned", "raised"]

ATTEMPT = "attempt "
"""With its number, the name of a failed attempt's part. A model call's is the key of its `once`."""

_SAVE_RECORDINGS = """
INSERT INTO recordings (thread_id, step_id, at, actor, state, value) VALUES {rows}
ON CONFLICT (thread_id, step_id) DO UPDATE SET at = excluded.at, state = excluded.state,
    value = excluded.value"""

_SAVE_PARTS = """
INSERT INTO recording_parts (thread_id, step_id, name, at, value) VALUES {rows}
ON CONFLICT (thread_id, step_id, name) DO UPDATE SET at = excluded.at, value = excluded.value"""


@attrs.frozen
class Recording:
    """The last attempt of a step. Its messages are in the history, and are not repeated here."""

    memos: Mapping[str, Memo]
    attempt: int = 1
    end: End | None = None
    """What its handler did last. None if the step was stopped."""
    asked: bool = False
    """Whether another step was waiting for its answer."""
    answered: bool = False
    """Whether its last message is that answer."""
    tags_read: Mapping[str, str] | None = None
    tags_set: Mapping[str, str | None] | None = None
    delays: Sequence[float] = ()
    """The seconds by which its first messages, asks apart, are delayed."""
    starts: Sequence[Mapping[str, Any]] = ()
    """The arguments of each `ctx.start`, with the payload's view."""


@attrs.frozen
class NewRecording:
    recording: Recording
    states: tuple[str, str] | None
    """Its actor's state before and after, if the step looked at it."""
    redact: Redact


@attrs.frozen
class NewPart:
    objects: Mapping[str, Mapping[str, Any] | bytes]
    """By name, JSON objects or their texts. Nobody changes them."""
    redact: Redact

    @property
    def size(self) -> int:
        """Roughly the most bytes that it takes."""
        return sum(len(each) if isinstance(each, bytes) else 1000 for each in self.objects.values())


def calls_among(all_memos: Mapping[str, Memo]) -> dict[str, Memo]:
    """The memos of a handler's own calls, in the order in which it made them.

    What the runtime has published for a task is left out. The task went on only after that, so its previous
    outcome takes that place in the order.
    """
    calls: dict[str, Memo] = {}
    previous: dict[str | None, str] = {}
    for key, memo in sorted(all_memos.items(), key=lambda entry: entry[1].position):
        if isinstance(memo.state, Published):
            if (last := previous.get(memo.task)) and 0 < calls[last].order < memo.order and not memo.optional:
                calls[last] = attrs.evolve(calls[last], order=memo.order)
        elif not key.startswith(("mark:", "publish:")):
            calls[key], previous[memo.task] = memo, key
    return calls


def checksum(state: str) -> int:
    return zlib.crc32(state.encode())


def write(db: Connection, at: int, recordings: Mapping[Message, NewRecording]) -> None:
    rows = [
        (
            step.thread_id,
            step.id,
            at,
            step.recipient,
            _way_back(new.states),
            _encode(new.recording, new.redact),
        )
        for step, new in recordings.items()
    ]
    insert(db, _SAVE_RECORDINGS, rows)


def write_parts(db: Connection, at: int, parts: Mapping[tuple[str, str, str], NewPart]) -> None:
    rows = []
    for (thread_id, step_id, name), part in parts.items():
        objects = {k: json.loads(v) if isinstance(v, bytes) else v for k, v in part.objects.items()}
        packed = {key: shared_parts.pack(db, thread_id, each, part.redact) for key, each in objects.items()}
        rows.append((thread_id, step_id, name, at, to_text(packed)))
    insert(db, _SAVE_PARTS, rows)


def decode(text: str) -> Recording:
    known = attrs.fields_dict(Recording)
    fields = {name: value for name, value in json.loads(text).items() if name in known}
    stored = fields.pop("memos", {})
    return Recording({key: memos.from_fields(memo) for key, memo in stored.items()}, **fields)


def _encode(recording: Recording, redact: Redact) -> str:
    values = ((field, getattr(recording, field.name)) for field in attrs.fields(Recording))
    fields = {field.name: value for field, value in values if value != field.default}
    fields["memos"] = {
        key: attrs.evolve(memo, state=_kept(memo.state, redact), received=0)
        for key, memo in recording.memos.items()
    }
    return memos.encode(fields)


def _kept(state: State, redact: Redact) -> State:
    match state:
        case Reply(message_id=str()):
            return attrs.evolve(
                state, payload=state.payload and memos.StoredPayload(state.payload.ref, "", "")
            )
        case Returned(text) | Raised(text) | Value(text):
            return attrs.evolve(state, text=redact(text))
        case Abandoned():
            return Abandoned()
    return state


def _way_back(states: tuple[str, str] | None) -> str:
    """The checksum of the state that a step left, and the changes that lead from there to what it found.

    So each step's state can be had from its actor's present one, whatever has become of older recordings.
    """
    if states is not None:
        before, after = states
        with suppress(RecursionError):
            undo = [] if before == after else changes.between(json.loads(after), json.loads(before))
            return to_text([checksum(after), undo])
    return ""


def expired(db: Connection, before: int, limit: int) -> list[tuple[str, str]]:
    """The thread and the step of the oldest recordings from before the given moment."""
    sql = "SELECT thread_id, step_id FROM recordings WHERE at < ? ORDER BY at LIMIT ?"
    return [(thread_id, step_id) for thread_id, step_id in db.execute(sql, [before, limit])]


def remove(db: Connection, steps: Sequence[tuple[str, str]], before: int) -> None:
    """Remove these recordings, and the shared parts of threads in which no step is left to need them."""
    for step in steps:
        sql = "DELETE FROM recordings WHERE thread_id = ? AND step_id = ? AND at < ? RETURNING at"
        for (at,) in list(db.execute(sql, [*step, before])):
            db.execute("DELETE FROM recording_parts WHERE thread_id = ? AND step_id = ?", step)
            db.execute("UPDATE head SET recorded_after = ? WHERE recorded_after < ?", [at, at])
    sql = """DELETE FROM recording_parts WHERE thread_id IN {keys} AND NOT EXISTS (
        SELECT 1 FROM recording_parts p WHERE p.thread_id = recording_parts.thread_id AND p.step_id > '')"""
    change_among(db, sql, list({thread_id for thread_id, _ in steps}))
