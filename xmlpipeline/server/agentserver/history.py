"""Routes that read history: threads, messages, and the tokens that they cost."""

from datetime import datetime
from typing import Annotated, Literal, get_args

import attrs

from xmlpipeline import journal
from xmlpipeline.journal import MessageStatus, ThreadStatus, links, to_iso, to_micros
from xmlpipeline.pump.labels import parse_tag
from xmlpipeline.server.agentserver import views
from xmlpipeline.server.agentserver.base import V1, Selector, TagPairs, api
from xmlpipeline.web.errors import forbidden
from xmlpipeline.web.grants import Role
from xmlpipeline.web.json_types import Length
from xmlpipeline.web.paging import MAX_PAGE_SIZE, Limit, Offset
from xmlpipeline.web.routing import Call
from xmlpipeline.web.usage import Usage, total_usage
from xmlpipeline.web.users import as_seen_by_user, find_thread

MAX_SEARCH_LENGTH = 200

WithXml = Annotated[bool, "Give each message's envelope too"]


@attrs.frozen
class ListQuery:
    limit: Limit = 50
    offset: Offset = 0
    agent: Annotated[str | None, "Only those in which this agent takes part"] = None
    since: Annotated[datetime | None, "Only those made at or after this time"] = None
    until: Annotated[datetime | None, "Only those made before this time"] = None

    def with_status(self, status: str | None) -> journal.Query:
        since, until = (to_micros(moment) if moment else None for moment in (self.since, self.until))
        return journal.Query(
            status=status, agent=self.agent, since=since, until=until, limit=self.limit, offset=self.offset
        )


@attrs.frozen
class ThreadsQuery(ListQuery):
    status: ThreadStatus | None = None
    key: Annotated[Selector | None, "Only those with this `thread_key`"] = None
    user: Annotated[Selector | None, "Only those that this end user began"] = None
    tag: Annotated[TagPairs, "Only those with this tag, as `name:value`. May be repeated"] = attrs.field(
        factory=list
    )

    q: Annotated[
        str | None,
        Length(1, MAX_SEARCH_LENGTH),
        "Only those with this text in their key, a tag or an injected payload, in any letter case",
    ] = None

    def __attrs_post_init__(self) -> None:
        if self.q is not None and self.q.isspace():
            raise ValueError("q: must not be empty")

    def with_status(self, status: str | None) -> journal.Query:
        tags = [parse_tag(text) for text in self.tag]
        return attrs.evolve(super().with_status(status), key=self.key, user=self.user, tags=tags)


@attrs.frozen
class ThreadMessagesQuery(ListQuery):
    xml: WithXml = False
    status: Annotated[Literal[MessageStatus, ThreadStatus] | None, "Of the message, or of its thread"] = None

    @property
    def filters(self) -> journal.Query:
        if self.status in get_args(ThreadStatus):
            return attrs.evolve(self.with_status(None), thread_status=self.status)
        return self.with_status(self.status)


@attrs.frozen
class MessagesQuery(ThreadMessagesQuery):
    thread_id: Annotated[Selector | None, "Only those of this thread"] = None

    @property
    def filters(self) -> journal.Query:
        return attrs.evolve(super().filters, thread_id=self.thread_id)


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
    threads: list[views.Thread]
    searched_back_to: Annotated[
        str | None, "Set if `q` ran out of time: older threads were not searched. Give it as `until` to go on"
    ] = None


@attrs.frozen
class Messages(Page):
    messages: list[views.Message]


@attrs.frozen
class DeadLetters(Page):
    dead_letters: list[views.Message]


@attrs.frozen
class Approvals(Page):
    approvals: list[views.Message]


@attrs.frozen
class ApprovalDecision:
    id: Annotated[str, "Of the message that was held"]
    agent: str
    decision: Literal["approve", "deny", "edit", "withdrawn"]
    by: str | None
    reason: str | None
    timestamp: views.Timestamp

    @classmethod
    def of(cls, event: journal.Event) -> "ApprovalDecision":
        said, at = event.fields, to_iso(event.at)
        return cls(said["id"], said["agent"], said["decision"], said.get("by"), said.get("reason"), at)


@attrs.frozen
class ThreadDetail(views.Thread):
    waiting_for: Annotated[list[str], "The signals that its steps are waiting for"]
    started_by: Annotated[list[str], "The threads that started work in it with `ctx.start`; at most 1,000"]
    started: Annotated[list[str], "The threads in which it started work; at most 1,000"]
    messages: Annotated[list[views.Message], "Oldest first, and at most 1,000"]
    decisions: Annotated[list[ApprovalDecision], "On its held messages, oldest first; at most 1,000"]
    divergences: Annotated[
        list[views.Divergence], "Its `replay_diverged` events, oldest first; at most 1,000"
    ]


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


async def _thread_messages(
    call: Call, thread_id: str, query: journal.Query, xml: bool
) -> journal.Page[journal.Message]:
    user = call.grant.user
    page = await call.pump.journal.thread_messages(thread_id, attrs.evolve(query, user=user), xml=xml)
    return page if user is None else journal.Page([as_seen_by_user(each) for each in page.items], page.total)


async def _having_status(call: Call, query: MessagesQuery, status: str) -> journal.Page[journal.Message]:
    if query.filters.status not in (None, status):
        return journal.Page([], 0)
    return await call.pump.journal.messages(attrs.evolve(query.filters, status=status), xml=query.xml)


def _page(
    page: journal.Page[journal.Message], query: ThreadMessagesQuery
) -> tuple[int, int, int, list[views.Message]]:
    """The fields of a `Page` of messages."""
    messages = [views.show_message(item, xml=query.xml) for item in page.items]
    return page.total, query.limit, query.offset, messages


@api.route("GET", f"{V1}/threads", role=Role.VIEWER, users=True)
async def list_threads(call: Call, query: ThreadsQuery) -> Threads:
    """Threads, newest first.

    A user gets their own, and may not filter by `agent`, `tag` or `q`, which ask about what is inside.
    """
    store, filters, back_to = call.pump.journal, query.with_status(query.status), None
    if (user := call.grant.user) is not None:
        if query.agent is not None or query.tag or query.q or query.user not in (None, user):
            raise forbidden("the role user filters its own threads by status, key, since and until alone")
        filters = attrs.evolve(filters, user=user)
    page: journal.Page[journal.Thread]
    if query.q is not None:
        page = await store.search(filters, query.q.strip(), call.pump.registry.redact)
        back_to = None if page.searched_back_to is None else to_iso(page.searched_back_to)
    else:
        page = await store.threads(filters)
    threads = await views.show_threads(call.pump, page.items, user)
    return Threads(page.total, query.limit, query.offset, threads, back_to)


@api.route("GET", V1 + "/threads/{id}", role=Role.VIEWER, users=True)
async def get_thread(call: Call, id: str, query: ThreadQuery) -> ThreadDetail:
    """One thread, with its messages.

    A user gets only their own: its status, their injects and the replies. The other fields are empty.
    """
    store, user = call.pump.journal, call.grant.user
    [thread] = await views.show_threads(call.pump, [await find_thread(call.pump, call.grant, id)], user)
    # No more than were counted, so that the two agree although the thread goes on.
    counted = journal.Query(limit=min(thread.message_count, MAX_PAGE_SIZE))
    page = await _thread_messages(call, id, counted, query.xml)
    messages = [views.show_message(message, xml=query.xml) for message in page.items]
    detail = ThreadDetail(
        **attrs.asdict(thread, recurse=False),
        waiting_for=[],
        started_by=[],
        started=[],
        messages=messages,
        decisions=[],
        divergences=[],
    )
    if user is not None:
        return detail
    decided = await store.thread_events(id, "approval_decided", limit=MAX_PAGE_SIZE)
    diverged = await store.thread_events(id, "replay_diverged", limit=MAX_PAGE_SIZE)
    started_by, started = await store.read(links.of_thread, id, MAX_PAGE_SIZE)
    return attrs.evolve(
        detail,
        waiting_for=await store.waits(id) if thread.status == "active" else [],
        started_by=started_by,
        started=started,
        decisions=[ApprovalDecision.of(event) for event in decided],
        divergences=[views.show_divergence(event) for event in diverged],
    )


@api.route("GET", V1 + "/threads/{id}/messages", role=Role.VIEWER, users=True)
async def list_thread_messages(call: Call, id: str, query: ThreadMessagesQuery) -> Messages:
    """A thread's messages, oldest first. A user gets their own injects, and the replies."""
    await find_thread(call.pump, call.grant, id)
    page = await _thread_messages(call, id, query.filters, query.xml)
    return Messages(*_page(page, query))


@api.route("GET", f"{V1}/messages", role=Role.VIEWER)
async def list_messages(call: Call, query: MessagesQuery) -> Messages:
    """The messages of all threads, newest first."""
    page = await call.pump.journal.messages(query.filters, xml=query.xml)
    return Messages(*_page(page, query))


@api.route("GET", f"{V1}/dead-letters", role=Role.VIEWER)
async def list_dead_letters(call: Call, query: MessagesQuery) -> DeadLetters:
    """The messages whose steps failed for good, handled or not, newest first."""
    page = await _having_status(call, query, "failed")
    return DeadLetters(*_page(page, query))


@api.route("GET", f"{V1}/approvals", role=Role.VIEWER)
async def list_approvals(call: Call, query: MessagesQuery) -> Approvals:
    """The messages that wait for a decision, newest first."""
    page = await _having_status(call, query, "held")
    return Approvals(*_page(page, query))


@api.route("GET", f"{V1}/usage", role=Role.VIEWER)
async def get_usage(call: Call, query: UsageQuery) -> UsageReport:
    """Tokens by agent and model: of one thread, or of all that there have ever been."""
    if query.thread_id:
        await find_thread(call.pump, call.grant, query.thread_id)
    rows = await call.pump.journal.usage(query.thread_id or "")
    breakdown = [
        ModelUsage(**attrs.asdict(total_usage([row])), agent=row.agent, model=row.model) for row in rows
    ]
    return UsageReport(**attrs.asdict(total_usage(rows)), breakdown=breakdown)
