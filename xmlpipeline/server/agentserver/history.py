"""What has happened: threads, messages, and the tokens that they cost."""

from datetime import datetime
from typing import Annotated

import attrs

from xmlpipeline import journal
from xmlpipeline.errors import NotFound
from xmlpipeline.journal import MessageStatus, ThreadStatus, to_micros
from xmlpipeline.server.agentserver.base import V1, api
from xmlpipeline.server.agentserver.records import (
    Message,
    Thread,
    Usage,
    show_message,
    show_threads,
    total_usage,
)
from xmlpipeline.server.calls import ServerCall
from xmlpipeline.web.grants import Role
from xmlpipeline.web.paging import MAX_PAGE_SIZE, Limit, Offset

WithXml = Annotated[bool, "Give each message's envelope too"]


@attrs.frozen
class ListQuery:
    limit: Limit = 50
    offset: Offset = 0
    agent: Annotated[str | None, "Only those in which this agent takes part"] = None
    since: Annotated[datetime | None, "Only those made at or after this time"] = None

    def with_status(self, status: str | None) -> journal.Query:
        since = to_micros(self.since) if self.since else None
        return journal.Query(
            status=status, agent=self.agent, since=since, limit=self.limit, offset=self.offset
        )


@attrs.frozen
class ThreadsQuery(ListQuery):
    status: ThreadStatus | None = None


@attrs.frozen
class LettersQuery(ListQuery):
    xml: WithXml = False


@attrs.frozen
class MessagesQuery(LettersQuery):
    status: MessageStatus | None = None


@attrs.frozen
class ThreadQuery:
    xml: WithXml = False


@attrs.frozen
class Page:
    total: int
    limit: int
    offset: int


@attrs.frozen
class Threads(Page):
    threads: list[Thread]


@attrs.frozen
class Messages(Page):
    messages: list[Message]


@attrs.frozen
class DeadLetters(Page):
    dead_letters: list[Message]


@attrs.frozen
class Approvals(Page):
    approvals: list[Message]


@attrs.frozen
class ThreadDetail(Thread):
    waiting_for: Annotated[list[str], "The signals that its steps are waiting for"]
    messages: Annotated[list[Message], "Oldest first, and at most 1,000"]


@attrs.frozen
class UsageQuery:
    thread_id: str | None = None


@attrs.frozen
class ModelUsage(Usage):
    agent: str
    model: str


@attrs.frozen
class UsageReport(Usage):
    breakdown: list[ModelUsage]


async def _find_thread(call: ServerCall, thread_id: str) -> journal.Thread:
    thread = await call.organism.journal.thread(thread_id)
    if thread is None:
        raise NotFound(f"there is no thread {thread_id[:100]!r}")
    return thread


async def _messages(
    call: ServerCall, query: LettersQuery, status: MessageStatus | None
) -> tuple[int, list[Message]]:
    page = await call.organism.journal.messages(query.with_status(status), xml=query.xml)
    return page.total, [show_message(message, xml=query.xml) for message in page.items]


@api.route("GET", f"{V1}/threads", role=Role.VIEWER)
async def list_threads(call: ServerCall, query: ThreadsQuery) -> Threads:
    """Threads, newest first."""
    page = await call.organism.journal.threads(query.with_status(query.status))
    return Threads(page.total, query.limit, query.offset, await show_threads(call.organism, page.items))


@api.route("GET", V1 + "/threads/{id}", role=Role.VIEWER)
async def get_thread(call: ServerCall, id: str, query: ThreadQuery) -> ThreadDetail:
    """One thread, with its messages."""
    store = call.organism.journal
    [thread] = await show_threads(call.organism, [await _find_thread(call, id)])
    # No more than were counted, so that the two agree although the thread goes on.
    counted = journal.Query(limit=min(thread.message_count, MAX_PAGE_SIZE))
    page = await store.thread_messages(id, counted, xml=query.xml)
    return ThreadDetail(
        **attrs.asdict(thread, recurse=False),
        waiting_for=await store.waits(id) if thread.status == "active" else [],
        messages=[show_message(message, xml=query.xml) for message in page.items],
    )


@api.route("GET", V1 + "/threads/{id}/messages", role=Role.VIEWER)
async def list_thread_messages(call: ServerCall, id: str, query: MessagesQuery) -> Messages:
    """A thread's messages, oldest first."""
    await _find_thread(call, id)
    page = await call.organism.journal.thread_messages(id, query.with_status(query.status), xml=query.xml)
    messages = [show_message(message, xml=query.xml) for message in page.items]
    return Messages(page.total, query.limit, query.offset, messages)


@api.route("GET", f"{V1}/messages", role=Role.VIEWER)
async def list_messages(call: ServerCall, query: MessagesQuery) -> Messages:
    """The messages of all threads, newest first."""
    total, messages = await _messages(call, query, query.status)
    return Messages(total, query.limit, query.offset, messages)


@api.route("GET", f"{V1}/dead-letters", role=Role.VIEWER)
async def list_dead_letters(call: ServerCall, query: LettersQuery) -> DeadLetters:
    """The messages whose steps failed for good, newest first."""
    total, messages = await _messages(call, query, "failed")
    return DeadLetters(total, query.limit, query.offset, messages)


@api.route("GET", f"{V1}/approvals", role=Role.VIEWER)
async def list_approvals(call: ServerCall, query: LettersQuery) -> Approvals:
    """The messages that wait for a decision, newest first."""
    total, messages = await _messages(call, query, "held")
    return Approvals(total, query.limit, query.offset, messages)


@api.route("GET", f"{V1}/usage", role=Role.VIEWER)
async def get_usage(call: ServerCall, query: UsageQuery) -> UsageReport:
    """Tokens by agent and model: of one thread, or of all that there have ever been."""
    if query.thread_id:
        await _find_thread(call, query.thread_id)
    rows = await call.organism.journal.usage(query.thread_id or "")
    breakdown = [
        ModelUsage(**attrs.asdict(total_usage([row])), agent=row.agent, model=row.model) for row in rows
    ]
    return UsageReport(**attrs.asdict(total_usage(rows)), breakdown=breakdown)
