"""What the API answers. A field that a newer server adds is no error, and can be found in `raw`."""

from collections.abc import Iterator, Mapping, Sequence
from datetime import datetime
from functools import cache
from typing import Any, Generic, TypeVar, cast

import attrs

from xmlpipeline.client.wire import BAD_REPLY, ClientError
from xmlpipeline.introspection import fields_of


@attrs.frozen(kw_only=True)
class ApiObject:
    """A JSON object of the API, with its known keys as fields."""

    raw: Mapping[str, Any] = attrs.field(repr=False, eq=False)
    """The JSON object as it came."""


R = TypeVar("R", bound=ApiObject)


@cache
def _json_keys(cls: type) -> dict[str, str]:
    return {field.name: field.metadata.get("key", field.name) for field in fields_of(cls)}


def read(cls: type[R], raw: Any) -> R:
    try:
        known = {name: raw[key] for name, key in _json_keys(cast(type, cls)).items() if key in raw}
        return cls(**{**known, "raw": raw})
    except (TypeError, ValueError) as error:
        raise ClientError(BAD_REPLY, f"the answer is not a valid {cls.__name__}: {error}") from None


def _time(text: str) -> datetime:
    return datetime.fromisoformat(text)


@attrs.frozen(kw_only=True)
class Usage(ApiObject):
    """The model calls, tokens and cost of an agent or a thread."""

    input_tokens: int
    output_tokens: int
    total_tokens: int
    calls: int
    estimated_calls: int
    cached_input_tokens: int = 0
    reasoning_tokens: int = 0
    cost: float | None = attrs.field(default=None, converter=attrs.converters.optional(float))
    """Dollars, for the calls that have a price. None if it is unknown."""
    unpriced_calls: int = 0


def _usage(raw: Any) -> Usage:
    return read(Usage, raw)


@attrs.frozen(kw_only=True)
class Status(ApiObject):
    """The state and the totals of the whole organism."""

    name: str
    status: str
    uptime_seconds: int
    agent_count: int
    active_threads: int
    total_messages: int


@attrs.frozen(kw_only=True)
class Agent(ApiObject):
    """An agent, with what it is doing now."""

    id: str
    name: str
    description: str
    is_agent: bool
    peers: Sequence[str]
    payload_type: str
    state: str
    paused: bool
    current_thread: str | None
    queue_depth: int
    last_activity: datetime | None = attrs.field(converter=attrs.converters.optional(_time))
    usage: Usage = attrs.field(converter=_usage)


@attrs.frozen(kw_only=True)
class Message(ApiObject):
    """One message of a thread. `payload` is its JSON view, with secrets masked."""

    id: str
    thread_id: str
    parent_id: str | None
    sender: str = attrs.field(metadata={"key": "from"})
    to: str
    payload_type: str
    payload: Any
    timestamp: datetime = attrs.field(converter=_time)
    status: str
    seq: int
    error: str | None = None
    inject_id: str | None = None
    """The injected message that it stems from."""
    due_at: datetime | None = attrs.field(default=None, converter=attrs.converters.optional(_time))
    """When a delayed message is to be delivered."""
    handled: bool = False
    """It is a dead letter whose asker went on."""
    by: str | None = None
    """Who injected it: a key's name or a token's subject. Or the end user whose thread started its work."""


@attrs.frozen(kw_only=True)
class Step(ApiObject):
    """What a message's handler did. Its parts are JSON values, as docs/recordings.md describes them."""

    thread_id: str
    message_id: str
    sender: str = attrs.field(metadata={"key": "from"})
    to: str
    payload: Any
    status: str
    recorded: bool
    """False if its recording is not kept, so that only its messages are known."""
    attempt: int
    attempts: Sequence[Mapping[str, Any]]
    """Those that failed, each with its `error` and `traceback`."""
    calls: Sequence[Mapping[str, Any]]
    instructions: Sequence[Mapping[str, Any]]
    sent: Sequence[Mapping[str, Any]]
    error: str | None = None
    approval: Mapping[str, Any] | None = None
    state: Mapping[str, Any] | None = None
    answer: Any = None
    started: Sequence[Mapping[str, Any]] = ()
    state_changes: Sequence[Mapping[str, Any]] = ()
    tag_changes: Mapping[str, str | None] = attrs.field(factory=dict)


def _messages(raw: Sequence[Any]) -> Sequence[Message]:
    return [read(Message, each) for each in raw]


@attrs.frozen(kw_only=True)
class Decision(ApiObject):
    """What became of a message that was held for approval."""

    id: str
    """The held message's."""
    agent: str
    decision: str
    """`approve`, `deny`, `edit` or `withdrawn`."""
    by: str | None
    reason: str | None
    timestamp: datetime = attrs.field(converter=_time)


def _decisions(raw: Sequence[Any]) -> Sequence[Decision]:
    return [read(Decision, each) for each in raw]


@attrs.frozen(kw_only=True)
class Thread(ApiObject):
    """A thread: an injected message and all that followed from it."""

    id: str
    status: str
    participants: Sequence[str]
    message_count: int
    created_at: datetime = attrs.field(converter=_time)
    last_activity: datetime = attrs.field(converter=_time)
    error: str | None
    dead_letters: int | None = None
    """How many are neither handled nor dismissed. None from a server that is too old to say."""
    usage: Usage = attrs.field(converter=_usage)
    messages: Sequence[Message] = attrs.field(default=(), converter=_messages)
    """Oldest first. Empty in a list of threads, as are the next four."""
    decisions: Sequence[Decision] = attrs.field(default=(), converter=_decisions)
    waiting_for: Sequence[str] = ()
    started_by: Sequence[str] = ()
    started: Sequence[str] = ()
    key: str | None = None
    user: str | None = None
    """The end user who began it."""
    title: str = ""
    tags: Mapping[str, str] = attrs.field(factory=dict)
    waiting_on: Sequence[str] = ()
    """Any of `approval`, `signal` and `timer`."""


@attrs.frozen(kw_only=True)
class Injected(ApiObject):
    """The answer to an inject: its ids and, after a wait, the replies."""

    thread_id: str
    message_id: str
    status: str | None = None
    """The thread's, after a wait: `active` if the time ran out."""
    error: str | None = None
    replies: Sequence[Message] = attrs.field(default=(), converter=_messages)
    no_reply: bool = False
    """With `wait_until="reply"`: the inject's own work has ended, with neither a reply nor an error."""


@attrs.frozen(kw_only=True)
class RefusedMessage(ApiObject):
    """An unfinished message that today's files would refuse."""

    thread_id: str
    message_id: str
    to: str
    status: str
    begun: bool
    """Its step has asked, waited or called `once`."""
    reason: str


def _refused(raw: Any) -> list[RefusedMessage]:
    return [read(RefusedMessage, each) for each in raw]


@attrs.frozen(kw_only=True)
class Changes(ApiObject):
    """What a reload did, or would do. The last four are a dry run's."""

    added: Sequence[str]
    removed: Sequence[str]
    changed: Sequence[str]
    sources_changed: bool
    needs_restart: Sequence[str]
    would_break: Sequence[RefusedMessage] = attrs.field(default=(), converter=_refused)
    """The oldest 1,000."""
    would_break_total: int = 0
    checked: int = 0
    unchecked: int = 0
    """How many unfinished messages there was no time for."""


@attrs.frozen(kw_only=True)
class AuditEntry(ApiObject):
    """One act of steering: who did what, and to what."""

    at: datetime = attrs.field(converter=_time)
    by: str | None
    action: str
    target: str | None
    detail: str | None
    confirmed: bool
    """Whether it is known to have succeeded."""


@attrs.frozen(kw_only=True)
class Schedule(ApiObject):
    """A schedule of the organism's file, and how it stands."""

    name: str
    to: str
    cron: str | None
    timezone: str | None
    every: float | None
    """In seconds."""
    paused: bool
    next_at: datetime | None = attrs.field(converter=attrs.converters.optional(_time))
    last_at: datetime | None = attrs.field(converter=attrs.converters.optional(_time))
    last_thread_id: str | None
    last_status: str | None


@attrs.frozen(kw_only=True)
class Event(ApiObject):
    """One event of the live stream. The fields that are peculiar to its kind are in `raw`."""

    kind: str = attrs.field(metadata={"key": "event"})
    seq: int | None = None
    """Of a journalled event, or of `connected`: where `events(since=...)` can resume."""
    thread_id: str | None = None

    @property
    def message(self) -> Message | None:
        return read(Message, self.raw["message"]) if self.kind == "message" else None


@attrs.frozen(kw_only=True)
class Page(ApiObject, Generic[R]):
    """Part of a list, newest first. `total` counts the whole."""

    items: Sequence[R]
    total: int

    @property
    def searched_back_to(self) -> datetime | None:
        """Set if a search ran out of time before it got to older threads. Pass it as `until` to go on."""
        return _time(text) if (text := self.raw.get("searched_back_to")) else None

    def __iter__(self) -> Iterator[R]:
        return iter(self.items)

    def __len__(self) -> int:
        return len(self.items)
