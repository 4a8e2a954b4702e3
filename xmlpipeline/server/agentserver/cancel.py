"""The route that stops a thread's present work. The socket's command does the same."""

from typing import Annotated

import attrs

from xmlpipeline.pump import StreamPump
from xmlpipeline.server.agentserver.base import V1, api
from xmlpipeline.web.audit import Action
from xmlpipeline.web.grants import Grant, Role
from xmlpipeline.web.routing import Call


@attrs.frozen
class CancelledWork:
    thread_id: str
    message_ids: Annotated[list[str], "Those that were dropped; none if the thread was not busy"]


async def cancel_as(pump: StreamPump, grant: Grant, thread_id: str) -> CancelledWork:
    return CancelledWork(thread_id, await pump.cancel(thread_id, by=grant.name))


@api.route("POST", V1 + "/threads/{id}/cancel", role=Role.OPERATOR, action=Action("thread.cancel", "{id}"))
async def cancel_thread(call: Call, id: str) -> CancelledWork:
    """Stop what a thread has held, queued or running. It keeps its state and its delayed messages."""
    return await cancel_as(call.pump, call.grant, id)
