"""What an end user may reach, for the routes that are open to the role `user`.

Each function takes any caller's grant, and limits only a user's. What a user may not reach is refused in
the words used for what does not exist.
"""

import attrs

from xmlpipeline.errors import NotFound
from xmlpipeline.journal import DONE, NO_TAGS, Message, Progress, Thread, agent_of, users
from xmlpipeline.journal.waiting import CANCELLED, InjectOutcome
from xmlpipeline.pump import Injection, Receipt, StreamPump, WaitUntil
from xmlpipeline.pump.engine import no_such_thread
from xmlpipeline.settings import AgentSpec
from xmlpipeline.web.errors import forbidden
from xmlpipeline.web.grants import Grant

NOT_HANDLED = "the message could not be handled"
"""Ends a user's wait for a reply that will not come, which the thread's status need not show."""


def find_agent(pump: StreamPump, grant: Grant, address: str) -> AgentSpec:
    """The agent at `name` or `name/key`. For a user there are only the public ones."""
    if grant.user is not None:
        spec = pump.registry.agents.get(name := agent_of(address))
        if spec is None or not spec.public:
            raise NotFound(f"there is no public agent {name[:100]!r}")
    return pump.registry.find(address)


def may_see(grant: Grant, thread: Thread) -> bool:
    return grant.user is None or grant.user == thread.subject


async def find_thread(pump: StreamPump, grant: Grant, thread_id: str) -> Thread:
    """A thread that the caller may see. Whose it is never changes, so the answer stays good."""
    thread = await pump.journal.thread(thread_id)
    if thread is None or not may_see(grant, thread):
        raise no_such_thread(thread_id)
    return thread


async def inject_as(
    pump: StreamPump, grant: Grant, injection: Injection, *, key: str | None = None, large: bool = False
) -> Receipt:
    """Inject in the caller's name. A user's thread, thread key and idempotency key are their own."""
    if grant.user is not None:
        find_agent(pump, grant, injection.to)
        if injection.tags:
            raise forbidden("the role user sets no tags; a handler can, with ctx.tag")
        if injection.after is not None or injection.at is not None:  # They would use up limits.max_scheduled.
            raise forbidden("the role user delays no messages; a handler can, with ctx.send")
    injection = attrs.evolve(injection, subject=grant.user or "", by=grant.name)
    return await pump.inject(injection, key=key, large=large)


async def outcome_as(
    pump: StreamPump, grant: Grant, receipt: Receipt, timeout: float, until: WaitUntil = "end"
) -> InjectOutcome:
    """`StreamPump.outcome` of the caller's own inject. A user is not told why anything failed."""
    found = await pump.outcome(receipt, timeout, until)
    if grant.user is None:
        return found
    thread = attrs.evolve(found.thread, error=None, tags=NO_TAGS)
    error = found.error
    if error != CANCELLED:
        error = NOT_HANDLED if error and until == "reply" else None
    return InjectOutcome(thread, [as_seen_by_user(reply) for reply in found.replies], error, found.no_reply)


async def cancel_as(pump: StreamPump, grant: Grant, thread_id: str) -> list[str]:
    """`StreamPump.cancel` in the caller's name. A user gets the ids of the injects whose work was dropped."""
    if grant.user is None:
        return await pump.cancel(thread_id, by=grant.name)
    await find_thread(pump, grant, thread_id)
    dropped = set(await pump.cancel(thread_id, by=grant.name))
    return await pump.journal.read(users.injects_of, thread_id, dropped) if dropped else []


def as_seen_by_user(message: Message) -> Message:
    """A user's inject or a reply, without its error and without the inner message that led to it."""
    if message.parent_id is not None:
        return attrs.evolve(message, parent_id=message.inject_id, progress=DONE, by="", frame=None)
    progress = Progress(message.progress.status, due_at=message.progress.due_at)
    return attrs.evolve(message, progress=progress, frame=None)
