"""The route that stops a thread's present work. The socket's command does the same."""

from typing import Annotated

import attrs

from xmlpipeline.server.agentserver.base import V1, api
from xmlpipeline.web.audit import Action
from xmlpipeline.web.grants import Role
from xmlpipeline.web.routing import Call
from xmlpipeline.web.users import cancel_as


@attrs.frozen
class CancelledWork:
    thread_id: str
    message_ids: Annotated[list[str], "Those that were dropped; none if the thread was not busy"]


@api.route(
    "POST",
    V1 + "/threads/{id}/cancel",
    role=Role.OPERATOR,
    users=True,
    action=Action("thread.cancel", "{id}"),
)
async def cancel_thread(call: Call, id: str) -> CancelledWork:
    """Stop what a thread has held, queued or running. It keeps its state and its delayed messages.

    A user may cancel their own. Their `message_ids` are those of the injects whose work was stopped.
    """
    return CancelledWork(id, await cancel_as(call.pump, call.grant, id))
