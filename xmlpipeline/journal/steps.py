"""The SQL that reads steps: their messages, their recordings and memos, and the states that they found."""

import json
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

import attrs

from xmlpipeline.errors import TooLarge
from xmlpipeline.journal import changes, memos, reads, recordings, secret_fields
from xmlpipeline.journal.driver import Connection, chunks, marks, number, stream
from xmlpipeline.journal.memos import Memo, Reply
from xmlpipeline.journal.recordings import Recording
from xmlpipeline.journal.rows import Message, Thread
from xmlpipeline.journal.shared_parts import Unpacker

MAX_BYTES = 256 * 1024 * 1024
"""Of the messages and recordings that are read at once."""

_MESSAGES = f"{reads.message_columns(xml=True)} FROM {reads.WITH_PROGRESS} WHERE m.thread_id = ?"
_APPROVALS = "SELECT id, data FROM records WHERE thread_id = ? AND kind || '' = 'approval'"


@attrs.frozen
class Part:
    at: int
    objects: dict[str, dict[str, Any]]


@attrs.define
class StoredSteps:
    """Some or all of a thread's steps, as of one moment. The mappings are by a step's message id."""

    thread: Thread
    recorded_after: int
    messages: dict[str, Message] = attrs.field(factory=dict)
    """Oldest first. They include the answers, and every message of the thread that has a secret field."""
    recordings: dict[str, Recording] = attrs.field(factory=dict)
    memos: defaultdict[str, dict[str, Memo]] = attrs.field(factory=lambda: defaultdict(dict))
    parts: defaultdict[str, dict[str, Part]] = attrs.field(factory=lambda: defaultdict(dict))
    approvals: dict[str, dict[str, Any]] = attrs.field(factory=dict)
    states: dict[str, str] = attrs.field(factory=dict)
    """By actor, as they are now."""
    ways_back: defaultdict[str, list[tuple[str, str]]] = attrs.field(factory=lambda: defaultdict(list))
    """By actor, newest first: each step that looked at the state, and what it has recorded of that."""
    other_values: list[str] = attrs.field(factory=list)
    """With one step: the states and results of the whole thread, which say what in it is a secret."""
    size: int = 0

    def count(self, size: int) -> None:
        self.size += size
        if self.size > MAX_BYTES:
            raise TooLarge(
                f"thread {self.thread.id} has more than the {MAX_BYTES >> 20} MiB that can be read"
            )

    def earlier_states(self, actor: str) -> Iterator[tuple[str, Any, Any]]:
        """Newest first, each such step with the state before and after it, for as long as none is missing."""
        text = self.states.get(actor, "{}")
        for step_id, way_back in self.ways_back[actor]:
            left, undo = json.loads(way_back)
            if left != recordings.checksum(text):
                return
            after, before = json.loads(text), changes.applied(json.loads(text), undo)
            text = json.dumps(before, separators=(",", ":")) if undo else text
            yield step_id, before, after


def of_thread(db: Connection, thread_id: str) -> StoredSteps | None:
    """All of them, without the requests of their model calls."""
    if (found := _begin(db, thread_id)) is not None:
        _read_messages(db, found, "", [])
        _read_recorded(db, found, "", [])
        _read_parts(db, found, "AND step_id > ''", [], room_for_requests=0)
        _read_states(db, found, "", [])
    return found


def one_step(db: Connection, thread_id: str, step_id: str) -> StoredSteps | None:
    """One, with enough of its neighbours to make sense of it. A page of its newest requests is included."""
    if (found := _begin(db, thread_id)) is None:
        return None
    _read_messages(db, found, "AND m.id = ?", [step_id])
    if (message := found.messages.get(step_id)) is not None:
        family = [step_id, message.parent_id or step_id]
        related = "AND (m.id = ? OR m.parent_id IN (?, ?) OR m.shown_xml <> '')"
        _read_messages(db, found, related, [family[1], *family])
        _read_recorded(db, found, "AND step_id IN (?, ?)", family)
        _read_parts(db, found, "AND step_id = ?", [step_id], reads.PAGE_BYTES)
        _read_states(db, found, "AND actor = ?", [message.recipient])
        found.other_values, _ = secret_fields.stored_values(db, thread_id, reads.PAGE_BYTES)
        kept = found.recordings.get(step_id, Recording({})).memos
        states = [memo.state for memo in (*kept.values(), *found.memos[step_id].values())]
        for ids in chunks([s.message_id for s in states if isinstance(s, Reply) and s.message_id]):
            _read_messages(db, found, f"AND m.id IN {marks(len(ids))}", ids)
        found.messages = dict(sorted(found.messages.items(), key=lambda entry: entry[1].seq))
    return found


def _begin(db: Connection, thread_id: str) -> StoredSteps | None:
    if (thread := reads.thread(db, thread_id)) is None:
        return None
    found = StoredSteps(thread, number(db, "SELECT recorded_after FROM head"))
    found.approvals = {id_: json.loads(data) for id_, data in db.execute(_APPROVALS, [thread_id])}
    return found


def _read_messages(db: Connection, found: StoredSteps, where: str, values: Sequence[str]) -> None:
    rows = stream(db, f"{_MESSAGES} {where} ORDER BY m.seq", [found.thread.id, *values])
    for message in map(reads.to_message, rows):
        found.count(message.size + 500)
        found.messages[message.id] = message


def _read_recorded(db: Connection, found: StoredSteps, where: str, values: Sequence[str]) -> None:
    values = [found.thread.id, *values]
    for step_id, text in stream(
        db, f"SELECT step_id, value FROM recordings WHERE thread_id = ? {where}", values
    ):
        found.count(len(text))
        found.recordings[step_id] = recordings.decode(text)
    sql = f"SELECT step_id, key, value FROM memos WHERE thread_id = ? {where}"
    for step_id, key, text in stream(db, sql, values):
        found.count(len(text))
        found.memos[step_id][key] = memos.decode(key, text)


def _read_parts(
    db: Connection, found: StoredSteps, where: str, values: Sequence[str], room_for_requests: int
) -> None:
    unpack = Unpacker(db, found.thread.id)
    sql = f"SELECT step_id, name, at, value FROM recording_parts WHERE thread_id = ? {where} ORDER BY at DESC"
    for step_id, name, at, text in list(db.execute(sql, [found.thread.id, *values])):
        packed = json.loads(text)
        if unpack.size >= room_for_requests:
            packed.pop("request", None)
        found.parts[step_id][name] = Part(at, {key: unpack(each) for key, each in packed.items()})


def _read_states(db: Connection, found: StoredSteps, where: str, values: Sequence[str]) -> None:
    values = [found.thread.id, *values]
    for actor, text in stream(db, f"SELECT actor, value FROM states WHERE thread_id = ? {where}", values):
        found.states[actor] = text
    # Of an actor's steps that end in one commit, only the first can have changed the state.
    sql = f"""SELECT actor, step_id, state FROM recordings WHERE thread_id = ? AND state <> '' {where}
        ORDER BY at DESC, LENGTH(state)"""
    for actor, step_id, way_back in stream(db, sql, values):
        found.count(len(way_back))
        found.ways_back[actor].append((step_id, way_back))
