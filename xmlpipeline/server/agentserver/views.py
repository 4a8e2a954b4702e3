"""The organism, its agents, threads and messages as the API shows them, and how each is made."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Annotated, Any, Literal

import attrs
import orjson

from xmlpipeline import journal
from xmlpipeline.journal import (
    NO_TAGS,
    MessageStatus,
    ThreadStatus,
    dead_letters,
    labels,
    reads,
    to_iso,
    users,
    waiting,
)
from xmlpipeline.journal.driver import Connection
from xmlpipeline.journal.waiting import WaitingOn
from xmlpipeline.organism import Organism
from xmlpipeline.payloads import write_envelope
from xmlpipeline.pump import AgentState, StreamPump
from xmlpipeline.settings import AgentSpec
from xmlpipeline.web.codec import OMIT_NONE
from xmlpipeline.web.ids import agent_id
from xmlpipeline.web.usage import Usage, total_usage

Timestamp = Annotated[str, "ISO 8601, in UTC"]


@attrs.frozen
class OrganismInfo:
    name: str
    status: Annotated[Literal["running", "degraded", "stopping"], "`degraded`: the journal cannot write"]
    uptime_seconds: int
    agent_count: int
    active_threads: int
    total_messages: int


@attrs.frozen
class Agent:
    id: Annotated[str, "A UUID derived from the name"]
    name: str
    description: str
    is_agent: bool
    peers: Sequence[str]
    handoffs: Annotated[Sequence[str] | None, "The agents to which it may hand off", OMIT_NONE]
    payload_class: str | None
    payload_type: str
    state: AgentState
    paused: bool
    current_thread: str | None
    queue_depth: int
    last_activity: Timestamp | None
    usage: Usage


@attrs.frozen
class Thread:
    id: str
    key: Annotated[str | None, "The `thread_key` that it was made with"]
    user: Annotated[str | None, "The end user who began it"]
    title: Annotated[str, "One line, drawn from its first message"]
    tags: Mapping[str, str]
    status: ThreadStatus
    waiting_on: Sequence[WaitingOn]
    participants: Sequence[str]
    message_count: int
    created_at: Timestamp
    last_activity: Timestamp
    error: str | None
    dead_letters: Annotated[int, "How many of its messages failed, and are neither handled nor dismissed"]
    usage: Usage


@attrs.frozen
class Divergence:
    """A repeated step that took another course than its earlier run."""

    message_id: str
    agent: str
    difference: str
    strict: Annotated[bool, "Whether that made its message a dead letter"]
    timestamp: Timestamp


@attrs.frozen
class Message:
    id: str
    thread_id: str
    parent_id: str | None
    inject_id: Annotated[str, "The injected message that it stems from; itself, if it is one"]
    from_: str
    to: str
    payload_type: str
    payload: Any
    timestamp: Timestamp
    status: MessageStatus
    seq: int
    by: Annotated[str | None, "Who injected it, or the end user whose thread started its work", OMIT_NONE] = (
        None
    )
    due_at: Annotated[Timestamp | None, "When a delayed message is to be delivered", OMIT_NONE] = None
    error: Annotated[str | None, "Why it failed, or was dropped or denied", OMIT_NONE] = None
    handled: Annotated[bool | None, "Of a dead letter: whether its asker went on", OMIT_NONE] = None
    asker_id: Annotated[str | None, "Of a dead letter: the message whose step asked it", OMIT_NONE] = None
    xml: Annotated[str | None, "The envelope, with `?xml=true`", OMIT_NONE] = None


def listed_agents(pump: StreamPump, *, builtin: bool = False) -> list[AgentSpec]:
    return [spec for spec in pump.registry.agents.values() if builtin or not spec.builtin]


def show_organism(organism: Organism, totals: journal.Totals) -> OrganismInfo:
    status: Literal["running", "degraded", "stopping"] = "running"
    if organism.stopping.is_set():
        status = "stopping"
    elif organism.pump.trouble:
        status = "degraded"
    return OrganismInfo(
        name=organism.spec.name,
        status=status,
        uptime_seconds=int(organism.uptime),
        agent_count=len(listed_agents(organism.pump)),
        active_threads=totals.active_threads,
        total_messages=totals.messages,
    )


def show_agent(pump: StreamPump, spec: AgentSpec, usage: Iterable[journal.Usage]) -> Agent:
    status = pump.status(spec.name)
    return Agent(
        id=agent_id(spec.name),
        name=spec.name,
        description=spec.description,
        is_agent=spec.is_agent,
        peers=spec.peers,
        handoffs=spec.handoffs or None,
        payload_class=spec.payload_class,
        payload_type=spec.payload.name,
        state=status.state,
        paused=status.paused,
        current_thread=status.current_thread,
        queue_depth=status.queue_depth,
        last_activity=to_iso(status.last_activity) if status.last_activity else None,
        usage=total_usage([row for row in usage if row.agent == spec.name]),
    )


async def show_agents(pump: StreamPump, *, builtin: bool = False) -> list[Agent]:
    usage = await pump.journal.usage()
    return [show_agent(pump, spec, usage) for spec in listed_agents(pump, builtin=builtin)]


async def show_threads(
    pump: StreamPump, threads: Sequence[journal.Thread], user: str | None = None
) -> list[Thread]:
    """With `user`, as that end user sees their own."""
    if user is not None:
        return await pump.journal.read(_show_to_user, threads, user)
    ids = [thread.id for thread in threads]
    active = [thread.id for thread in threads if thread.status == "active"]
    usages, unhandled, titles, waiting_on = await pump.journal.read(
        lambda db: (
            [reads.usage(db, each) for each in ids],
            dead_letters.unhandled_counts(db, ids),
            labels.titles(db, ids),
            waiting.waiting_on(db, active),
        )
    )
    return [
        Thread(
            id=thread.id,
            key=thread.key,
            user=thread.subject or None,
            title=titles.get(thread.id, ""),
            tags=thread.tags,
            status=thread.status,
            waiting_on=waiting_on.get(thread.id, ()),
            participants=thread.participants,
            message_count=thread.message_count,
            created_at=to_iso(thread.created_at),
            last_activity=to_iso(thread.last_activity),
            error=thread.error,
            dead_letters=unhandled.get(thread.id, 0),
            usage=total_usage(usage),
        )
        for thread, usage in zip(threads, usages, strict=True)
    ]


def _show_to_user(db: Connection, threads: Sequence[journal.Thread], user: str) -> list[Thread]:
    titles = labels.titles(db, [thread.id for thread in threads])
    summaries = [users.summary(db, thread.id, user) for thread in threads]
    return [
        Thread(
            id=thread.id,
            key=thread.key,
            user=user,
            title=titles.get(thread.id, ""),
            tags=NO_TAGS,
            status=thread.status,
            waiting_on=(),
            participants=seen.participants,
            message_count=seen.message_count,
            created_at=to_iso(thread.created_at),
            last_activity=to_iso(seen.last_activity or thread.created_at),
            error=None,
            dead_letters=0,
            usage=total_usage([]),
        )
        for thread, seen in zip(threads, summaries, strict=True)
    ]


def show_divergence(event: journal.Event) -> Divergence:
    said = event.fields
    return Divergence(said["message_id"], said["agent"], said["difference"], said["strict"], to_iso(event.at))


def show_message(message: journal.Message, *, xml: bool = False) -> Message:
    timestamp = to_iso(message.at)
    failed = message.progress.status == "failed"
    envelope = None
    if xml:
        envelope = write_envelope(
            id=message.id,
            thread_id=message.thread_id,
            sender=message.sender,
            to=message.recipient,
            timestamp=timestamp,
            parent_id=message.parent_id,
            payload_xml=message.shown_xml or message.xml,
        )
    return Message(
        id=message.id,
        thread_id=message.thread_id,
        parent_id=message.parent_id,
        inject_id=message.inject_id,
        from_=message.sender,
        to=message.recipient,
        payload_type=message.payload_type,
        payload=orjson.Fragment(message.view),
        timestamp=timestamp,
        status=message.progress.status,
        seq=message.seq,
        by=message.by or None,
        due_at=to_iso(message.progress.due_at) if message.progress.due_at else None,
        error=message.progress.error,
        handled=message.progress.handled if failed else None,
        asker_id=message.ask_step if failed else None,
        xml=envelope,
    )
