"""Routes that control work under way. Each answers once its change is on disk."""

from typing import Annotated, Any, Literal

import attrs
import trio

from xmlpipeline.payloads import parse_xml
from xmlpipeline.pump import Decision
from xmlpipeline.reloading.dry_run import RefusedMessage
from xmlpipeline.server.agentserver.base import V1, api
from xmlpipeline.server.calls import ServerCall
from xmlpipeline.web.audit import Action
from xmlpipeline.web.codec import OMIT_NONE
from xmlpipeline.web.grants import Role
from xmlpipeline.web.json_types import Length
from xmlpipeline.web.limits import max_xml_nodes
from xmlpipeline.web.routing import Call, run_parser

MAX_MESSAGE_IDS = 1000


@attrs.frozen
class Killed:
    thread_id: str
    status: Literal["killed"] = "killed"


@attrs.frozen
class Erased:
    thread_id: str
    status: Literal["erased"] = "erased"


@attrs.frozen
class DeadLetterChoice:
    message_ids: Annotated[list[str] | None, Length(1, MAX_MESSAGE_IDS), "Only these, and their causes"] = (
        None
    )


@attrs.frozen
class Retried:
    thread_id: str
    message_ids: Annotated[list[str], "The dead letters that were queued again"]


@attrs.frozen
class Dismissed:
    thread_id: str
    message_ids: Annotated[list[str], "The dead letters that were set aside"]


@attrs.frozen
class Unscheduled:
    thread_id: str
    message_id: str
    status: Literal["dropped"] = "dropped"


@attrs.frozen
class Signal:
    value: Any = None


@attrs.frozen
class Signalled:
    thread_id: str
    name: str
    delivered: Annotated[bool, "False if no step was waiting, and the value is kept for the next"]


@attrs.frozen
class Paused:
    agent: str
    paused: bool


@attrs.frozen
class Verdict:
    decision: Decision
    payload: Annotated[Any, "With `edit`: what to deliver instead"] = None
    xml: Annotated[str | None, "With `edit`: the same as XML text, in place of `payload`"] = None
    reason: Annotated[str | None, Length(0, 2000), "Kept with the decision. A denied asker is told it"] = None

    def __attrs_post_init__(self) -> None:
        if self.payload is not None and self.xml is not None:
            raise ValueError("give `payload` or `xml`, not both")
        if (self.decision == "edit") != (self.payload is not None or self.xml is not None):
            raise ValueError("`edit` needs a payload, and no other decision takes one")


@attrs.frozen
class Decided:
    id: str
    decision: Decision
    message_id: Annotated[str, "After `edit`, the message that replaces the held one"]


@attrs.frozen
class ReloadQuery:
    dry_run: Annotated[bool, "Change nothing, and say what a reload would change and refuse"] = False


@attrs.frozen
class Changes:
    """What a reload did, or would do. The first three list agents, and the last four are a dry run's."""

    added: list[str]
    removed: list[str]
    changed: list[str]
    sources_changed: bool
    needs_restart: list[str]
    would_break: Annotated[list[RefusedMessage] | None, "The oldest 1,000", OMIT_NONE] = None
    would_break_total: Annotated[int | None, OMIT_NONE] = None
    checked: Annotated[int | None, "Unfinished messages that were tried", OMIT_NONE] = None
    unchecked: Annotated[int | None, "Those that there was no time for", OMIT_NONE] = None


@attrs.frozen
class Stopping:
    status: Literal["stopping"] = "stopping"


@api.route("POST", V1 + "/threads/{id}/kill", role=Role.OPERATOR, action=Action("thread.kill", "{id}"))
async def kill_thread(call: Call, id: str) -> Killed:
    """Cancel a thread's running steps and drop its mail."""
    await call.pump.kill(id)
    return Killed(id)


@api.route("DELETE", V1 + "/threads/{id}", role=Role.ADMIN, action=Action("thread.erase", "{id}"))
async def erase_thread(call: ServerCall, id: str) -> Erased:
    """Erase a thread that has ended, with all that it holds. It cannot be undone."""
    await call.organism.erase(id)
    return Erased(id)


@api.route("POST", V1 + "/threads/{id}/retry", role=Role.OPERATOR, action=Action("thread.retry", "{id}"))
async def retry_thread(call: Call, id: str, body: DeadLetterChoice) -> Retried:
    """Queue a thread's dead letters again, with fresh budgets: those named, or all that are not handled."""
    return Retried(id, await call.pump.retry(id, body.message_ids))


@api.route("POST", V1 + "/threads/{id}/dismiss", role=Role.OPERATOR, action=Action("thread.dismiss", "{id}"))
async def dismiss_dead_letters(call: Call, id: str, body: DeadLetterChoice) -> Dismissed:
    """Set a thread's dead letters aside for good: those named, or all, handled or not."""
    return Dismissed(id, await call.pump.dismiss(id, body.message_ids))


@api.route(
    "DELETE",
    V1 + "/threads/{id}/messages/{message_id}",
    role=Role.OPERATOR,
    action=Action("thread.unschedule", "{id}", "{message_id}"),
)
async def unschedule_message(call: Call, id: str, message_id: str) -> Unscheduled:
    """Drop a delayed message that is not yet due."""
    await call.pump.unschedule(id, message_id)
    return Unscheduled(id, message_id)


@api.route(
    "POST",
    V1 + "/threads/{id}/signals/{name}",
    role=Role.OPERATOR,
    action=Action("thread.signal", "{id}", "{name}"),
)
async def signal_thread(call: Call, id: str, name: str, body: Signal) -> Signalled:
    """Give a value to the step that waits for it with `ctx.wait_for`."""
    return Signalled(id, name, await call.pump.signal(id, name, body.value))


@api.route("POST", V1 + "/agents/{name}/pause", role=Role.OPERATOR, action=Action("agent.pause", "{name}"))
async def pause_agent(call: Call, name: str) -> Paused:
    """Let an agent's running steps finish, and start no more."""
    await call.pump.pause(name)
    return Paused(name, True)


@api.route("POST", V1 + "/agents/{name}/resume", role=Role.OPERATOR, action=Action("agent.resume", "{name}"))
async def resume_agent(call: Call, name: str) -> Paused:
    """Let a paused agent take its mail again."""
    await call.pump.resume(name)
    return Paused(name, False)


@api.route(
    "POST", V1 + "/approvals/{id}", role=Role.OPERATOR, action=Action("approval.{body.decision}", "{id}")
)
async def decide_approval(call: Call, id: str, body: Verdict) -> Decided:
    """Approve, deny or edit a message that is held."""
    payload = body.payload
    if (xml := body.xml) is not None:
        limit = max_xml_nodes(call.pump.registry.spec)
        payload = await run_parser(lambda _: parse_xml(xml, comments=True, max_nodes=limit), call.data)
    message_id = await call.pump.decide(
        id, body.decision, payload=payload, reason=body.reason, by=call.grant.name
    )
    return Decided(id, body.decision, message_id)


@api.route(
    "POST",
    f"{V1}/organism/reload",
    role=Role.ADMIN,
    action=Action("organism.reload", partial_statuses=(409,), unless=lambda given: given["query"].dry_run),
)
async def reload_organism(call: ServerCall, query: ReloadQuery) -> Changes:
    """Take up the file, its schemas and its handlers as they are now: all of them, or none."""
    if query.dry_run:
        found = attrs.asdict(await call.organism.dry_run_reload(), recurse=False)
        return Changes(**attrs.asdict(found.pop("changes")), **found)
    # A client that hangs up must not leave the new agents with the old mail unchecked.
    with trio.CancelScope(shield=True):
        changes = await call.organism.reload()
    return Changes(**attrs.asdict(changes))


@api.route(
    "POST", f"{V1}/organism/stop", role=Role.ADMIN, action=Action("organism.stop", needs_journal=False)
)
async def stop_organism(call: ServerCall) -> Stopping:
    """Begin to stop this node. Running steps get the grace period, and the rest stay queued."""
    call.organism.stop()
    return Stopping()
