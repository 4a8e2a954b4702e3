"""Routes that read recordings. They need an operator, since the result of a `once` may hold anything."""

from xmlpipeline.recording import steps
from xmlpipeline.recording.format import StepDetail, ThreadExport
from xmlpipeline.server.agentserver.base import V1, api
from xmlpipeline.web.grants import Role
from xmlpipeline.web.routing import Call


@api.route("GET", V1 + "/threads/{id}/steps/{message_id}", role=Role.OPERATOR)
async def get_step(call: Call, id: str, message_id: str) -> StepDetail:
    """What a message's handler did: its failures, its state, and each of its calls with the outcome."""
    return await steps.show_step(call.pump, id, message_id)


@api.route("GET", V1 + "/threads/{id}/export", role=Role.OPERATOR)
async def export_thread(call: Call, id: str) -> ThreadExport:
    """A thread's recording, which `xmlpipeline replay` runs as a test."""
    return await steps.export_thread(call.pump, id)
