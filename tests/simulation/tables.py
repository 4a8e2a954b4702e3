"""What is on disk, read from the SQL tables after each commit without the journal's help."""

import json

import attrs

from tests.simulation.trace import short

PENDING = ("scheduled", "queued", "held")

_MESSAGES = """
SELECT seq, id, thread_id, parent_id, sender, recipient, ask_step, inject_id, view
FROM messages WHERE seq > ?"""
_EVENTS = "SELECT seq, kind, thread_id, fields FROM events WHERE seq > ?"
_DELIVERIES = "SELECT seq, status, attempt, strikes, approved, handled, queued_after FROM deliveries"
_THREADS = "SELECT id, status, outcome, message_count, messages_spent, key, tags FROM threads ORDER BY seq"


@attrs.define(eq=False, repr=False)
class MessageRow:
    seq: int
    id: str
    thread_id: str
    parent_id: str | None
    sender: str
    recipient: str
    ask_step: str
    inject_id: str
    payload: dict
    created: int
    """The number of the commit that added it."""
    joined: int = 0
    """The number of the commit that last made it `queued`."""
    changed: int = 0
    """The number of the commit that last changed its status or its attempt."""
    status: str = "new"
    attempt: int = 1
    strikes: int = 0
    approved: bool = False
    handled: bool = False
    requeued: bool = False
    """It joined its queue later than it was made."""
    statuses: list[str] = attrs.field(factory=list)
    """Each that it has had."""

    @property
    def agent(self):
        return self.recipient.partition("/")[0]

    @property
    def actor(self):
        return self.thread_id, self.recipient

    @property
    def is_start(self):
        return self.parent_id is None and self.sender != "console"

    @property
    def job(self):
        return self.payload["job"]

    def __repr__(self):
        return f"#{self.seq}({self.job} to {self.recipient} in {short(self.thread_id)})"


@attrs.frozen
class EventRow:
    seq: int
    kind: str
    thread_id: str | None
    fields: dict


@attrs.frozen
class ThreadRow:
    id: str
    status: str
    outcome: str
    message_count: int
    messages_spent: int
    key: str | None
    tags: dict


@attrs.frozen
class Commit:
    """What one transaction changed."""

    messages: list[MessageRow]
    events: list[EventRow]
    moves: list[tuple[MessageRow, str]]
    """Each message whose status changed, with the one that it had: `new` if it did not exist."""
    threads_before: dict[str, ThreadRow]
    states_before: dict[tuple[str, str], str]

    def became(self, status):
        return [message for message, _ in self.moves if message.status == status]


class Tables:
    def __init__(self):
        self.commits = 0
        self.head = 0
        self.log = {}
        """Messages and events, by seq."""
        self.messages = {}
        self.threads = {}
        self.states = {}
        """JSON text, by thread and address."""
        self.memos = {}
        """The text of all of a step's memos, by message id. Checks only look for unique values in it."""
        self.signals = {}
        """The text of all the signals that a thread keeps unread."""
        self.paused = {}
        """When each paused agent was paused, in microseconds since the epoch."""
        self.starts = {}
        """The thread that it came from and its depth, by the id of each message that a handler started."""
        self._not_done = {}

    def pending(self):
        return [message for message in self._not_done.values() if message.status in PENDING]

    def with_status(self, status):
        return [message for message in self._not_done.values() if message.status == status]

    def of_thread(self, thread_id):
        return [message for message in self.messages.values() if message.thread_id == thread_id]

    def refresh(self, db):
        """Catch up with the transaction that has just been written, and return it as a `Commit`."""
        self.commits += 1
        after = [self.head]
        messages = [
            MessageRow(*row[:-1], json.loads(row[-1]), self.commits) for row in db.execute(_MESSAGES, after)
        ]
        events = [EventRow(*row[:-1], json.loads(row[-1])) for row in db.execute(_EVENTS, after)]
        commit = Commit(messages, events, self._moves(db, messages), self.threads, self.states)
        [(self.head,)] = db.execute("SELECT seq FROM head")
        self.log.update((entry.seq, entry) for entry in [*messages, *events])
        self.messages.update((message.id, message) for message in messages)
        self.threads = {
            row[0]: ThreadRow(*row[:-1], json.loads(row[-1] or "{}")) for row in db.execute(_THREADS)
        }
        states = db.execute("SELECT thread_id, actor, value FROM states WHERE thread_id <> ''")
        self.states = {(thread_id, actor): value for thread_id, actor, value in states}
        self.memos = dict(db.execute("SELECT step_id, group_concat(value) FROM memos GROUP BY step_id"))
        self.signals = dict(db.execute("SELECT thread_id, group_concat(value) FROM signals GROUP BY 1"))
        self.paused = dict(db.execute("SELECT id, created_at FROM records WHERE kind = 'pause'"))
        starts = db.execute("SELECT message_id, from_thread_id, depth FROM starts")
        self.starts = {row[0]: row[1:] for row in starts}
        return commit

    def _moves(self, db, new):
        rows = {row[0]: row[1:] for row in db.execute(_DELIVERIES)}
        messages = self._not_done | {seq: self.log[seq] for seq in rows if seq in self.log}
        messages |= {message.seq: message for message in new}
        moves = []
        for seq, message in messages.items():
            before, attempt = message.status, message.attempt
            message.status = "done"
            if seq in rows:
                message.status, message.attempt, message.strikes, *flags = rows[seq]
                message.approved, message.handled, message.requeued = map(bool, flags)
            if (message.status, message.attempt) != (before, attempt):
                message.changed = self.commits
            if message.status != before:
                moves.append((message, before))
                message.statuses.append(message.status)
                if message.status == "queued":
                    message.joined = self.commits
        self._not_done = {seq: message for seq, message in messages.items() if seq in rows}
        return moves
