"""What the journal holds. Times are whole microseconds since the epoch, and are set at commit."""

import itertools
import random
import time
from collections.abc import Mapping, Sequence
from datetime import UTC, datetime, timedelta
from functools import lru_cache
from typing import Any, ClassVar, Generic, Literal, NamedTuple, TypeVar

import attrs
import orjson

from xmlpipeline.journal.memos import Memo

T = TypeVar("T")

ThreadStatus = Literal["active", "completed", "error", "killed"]
MessageStatus = Literal[
    "scheduled", "queued", "held", "done", "failed", "dropped", "denied", "replaced", "dismissed"
]

NO_TAGS: Mapping[str, str] = {}

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_MICROSECOND = timedelta(microseconds=1)
# Apart from the `random` module's own generator, which a handler may seed.
_random_bits = random.Random().getrandbits
_id_numbers = itertools.count(_random_bits(32))
_RANDOM = 0xFFFF_0FFF_3FFF_FFFF_FFFF_FFFF
_VERSION_8 = 0x8000_8000_0000_0000_0000


def new_id() -> str:
    """A version 8 UUID: eight digits that count up from a random start, and the rest random.

    Clients that show only those eight can tell ids apart. A process's ids also sort together, so an index
    on them grows in one place. Their order means nothing.
    """
    b = ((next(_id_numbers) & 0xFFFF_FFFF) << 96 | _random_bits(96) & _RANDOM | _VERSION_8).to_bytes(16)
    return f"{b[:4].hex()}-{b[4:10].hex('-', 2)}-{b[10:].hex()}"


def now() -> int:
    return time.time_ns() // 1000


def to_micros(moment: datetime) -> int:
    return (moment - _EPOCH) // _MICROSECOND


def to_iso(micros: int) -> str:
    return (_EPOCH + micros * _MICROSECOND).isoformat(timespec="microseconds")[:-6] + "Z"


@lru_cache(maxsize=1024)
def agent_of(address: str) -> str:
    """`worker` for `worker/3`."""
    return address.partition("/")[0]


@attrs.frozen(cache_hash=True)
class Progress:
    """How far a message has got. A message that is `done` keeps nothing else."""

    status: MessageStatus
    attempt: int = 1
    failures: int = 0
    crashes: int = 0
    """Deaths of the process in a row during which its step is known to have been running."""
    approved: bool = False
    error: str | None = None
    handled: bool = False
    """It is a dead letter whose asker went on. The journal sets this, and the next."""
    queued_after: int = 0
    """The newest seq when it joined the queue, if that was after a delay, an approval or a failure."""
    due_at: int = 0
    """Until a delayed message joins the queue, the time at which it is to."""
    exempt: bool = False
    """Its agent's approval function has said that it need not be held."""


APPROVED, EXEMPT = 1, 2
"""The bits of the column `approved`."""

QUEUED = Progress("queued")
DONE = Progress("done")


@attrs.define(eq=False, weakref_slot=False)
class Message:
    """One entry of the history, which is also the `message` event. Its row never changes."""

    kind: ClassVar[str] = "message"

    id: str
    thread_id: str
    parent_id: str | None
    sender: str
    recipient: str
    payload_type: str
    view: str
    """The payload as JSON text, with secret fields masked."""
    xml: str
    """The form of record, secrets and all. Empty where a query was not asked for XML."""
    shown_xml: str | None
    progress: Progress
    """As it was when the message was made or read."""
    ask_step: str | None = None
    """The message whose step waits for the answer to this one, and the memo that the answer goes to."""
    ask_key: str | None = None
    seq: int = 0
    at: int = 0
    inject_id: str = ""
    """The id of the inject that it stems from; its own, if it is one."""
    by: str = ""
    """Who injected it, if known. On one from an agent, the end user whose thread started this work."""
    frame: Any = None
    """A place to keep a rendering, so that many watchers share one."""

    @property
    def agents(self) -> Sequence[str]:
        return agent_of(self.sender), agent_of(self.recipient)

    @property
    def size(self) -> int:
        return len(self.view) + len(self.xml)


@attrs.define(eq=False, weakref_slot=False)
class Event:
    """Anything else that watchers are told. A live event is not journalled, and its `seq` stays 0."""

    kind: str
    thread_id: str | None
    agents: Sequence[str]
    """The agents that it concerns."""
    fields: Mapping[str, Any]
    """JSON values."""
    seq: int = 0
    at: int = 0
    size: int = 0
    frame: Any = None


@attrs.define(eq=False, weakref_slot=False)
class Thread:
    """An injected message and all that it causes."""

    id: str
    status: ThreadStatus = "active"
    outcome: ThreadStatus = "completed"
    """The status that it will have when its work has ended."""
    error: str | None = None
    participants: list[str] = attrs.field(factory=list)
    message_count: int = 0
    messages_spent: int = 0
    """Since the latest inject, like the next two."""
    tokens_spent: int = 0
    nanodollars_spent: int = 0
    owner: str | None = None
    """None for an active thread that was left cleanly. On a shared journal, its lease says that instead."""
    seq: int = 0
    created_at: int = 0
    last_activity: int = 0
    pinned_to: str | None = None
    """The name of the only node that may run it."""
    key: str | None = None
    """The name that its first inject gave it."""
    subject: str = ""
    """The end user who began it, if one did."""
    tags: Mapping[str, str] = NO_TAGS
    """Replaced as a whole, and never changed in place."""


class ThreadKey(NamedTuple):
    """A caller's own name for a thread. Each subject has its own names."""

    subject: str
    name: str


class Start(NamedTuple):
    """An inject that a handler has made with `ctx.start`."""

    message_id: str
    thread_id: str
    from_thread_id: str
    depth: int
    """How many starts in a row have led to it, itself included."""


@attrs.frozen
class Node:
    """A process that serves the organism."""

    name: str
    started_at: int
    seen_at: int
    digest: str
    """Of its config, schemas and handlers."""
    threads: int
    """How many active threads it has."""
    here: bool
    """Whether it is the one that was asked."""


@attrs.frozen
class Record:
    """A document kept for a built-in agent, unique by kind and id.

    One that names a thread is removed with it, and is read together with that thread's status and error.
    """

    kind: str
    id: str
    data: Mapping[str, Any]
    parent: str = ""
    status: str = ""
    thread_id: str | None = None
    created_at: int = 0
    updated_at: int = 0
    thread_status: ThreadStatus | None = None
    thread_error: str | None = None
    thread_last_activity: int | None = None


@attrs.frozen
class Effects:
    """Changes that are to share a transaction with something else."""

    records: Sequence[Record] = ()
    removed: Sequence[tuple[str, str]] = ()
    """Records to remove, by kind and id."""
    events: Sequence[Event] = ()

    def copied(self) -> "Effects":
        """The same, sharing nothing with whoever made it. Raises TypeError if something is not JSON."""
        records = [attrs.evolve(r, data=orjson.loads(orjson.dumps(r.data))) for r in self.records]
        texts = [(e, orjson.dumps(e.fields)) for e in self.events]
        events = [attrs.evolve(e, fields=orjson.loads(text), size=len(text)) for e, text in texts]
        return Effects(records, tuple(self.removed), events)


@attrs.frozen
class Usage:
    """The tokens and the money that one agent has spent on one model."""

    agent: str
    model: str
    input_tokens: int
    output_tokens: int
    calls: int = 1
    estimated_calls: int = 0
    """How many of `calls` had their tokens estimated, because the provider reported none."""
    cached_input_tokens: int = 0
    reasoning_tokens: int = 0
    nanodollars: int = 0
    """The cost of the `priced_calls`."""
    priced_calls: int = 0
    user: str | None = None
    """In a charge, the end user against whose daily budget it counts."""

    @property
    def unpriced_calls(self) -> int:
        return self.calls - self.priced_calls

    @classmethod
    def total(cls, rows: Sequence["Usage"]) -> "Usage":
        """The sum of rows, which names no agent and no model."""
        figures = [field.name for field in attrs.fields(cls) if field.type is int]
        return cls("", "", user=None, **{name: sum(getattr(row, name) for row in rows) for name in figures})


@attrs.frozen
class Page(Generic[T]):
    items: Sequence[T]
    total: int


@attrs.frozen(kw_only=True)
class Query:
    """The filters of a list. `since` includes its own moment, and `until` does not."""

    status: str | None = None
    agent: str | None = None
    since: int | None = None
    until: int | None = None
    key: str | None = None
    """For threads, like the next."""
    tags: Sequence[tuple[str, str]] = ()
    """Names and values, of which a thread must have all."""
    thread_id: str | None = None
    """For messages, like the next."""
    thread_status: str | None = None
    user: str | None = None
    """Only the threads that this end user began; of a thread's messages, only those that they see."""
    limit: int = 50
    offset: int = 0


@attrs.define
class StoredThread:
    """All that is needed to go on with a thread."""

    thread: Thread
    messages: list[Message] = attrs.field(factory=list)
    memos: dict[str, dict[str, Memo]] = attrs.field(factory=dict)
    """By message id, then by key: what its step has done so far."""
    states: dict[str, str] = attrs.field(factory=dict)
    signals: dict[str, list[Any]] = attrs.field(factory=dict)
