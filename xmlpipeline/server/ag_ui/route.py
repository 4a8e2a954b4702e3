"""The AG-UI route: its request, and the inject that is made of it."""

from contextlib import suppress
from functools import partial
from typing import Annotated, Any, Literal

import attrs

from xmlpipeline.errors import Invalid, Malformed
from xmlpipeline.journal import ThreadKey, labels
from xmlpipeline.payloads import parse_json
from xmlpipeline.payloads.plain_text import sole_text_field
from xmlpipeline.pump import Injection
from xmlpipeline.server.ag_ui.run import WATCHED, Run
from xmlpipeline.server.ag_ui.transcript import Entry, Transcript
from xmlpipeline.server.agentserver.base import V1
from xmlpipeline.server.calls import ServerCall
from xmlpipeline.settings import AgentSpec
from xmlpipeline.web.audit import INJECTS
from xmlpipeline.web.codec import Codec
from xmlpipeline.web.errors import coded_error
from xmlpipeline.web.grants import Role
from xmlpipeline.web.json_types import Length
from xmlpipeline.web.limits import max_json_values
from xmlpipeline.web.routing import Api, run_parser
from xmlpipeline.web.sse import EventStream, EventWriter
from xmlpipeline.web.users import find_agent, inject_as

# The protocol adds fields without a new version, and asks that unknown ones are passed over.
api = Api("AG-UI", prefixes=[], error=coded_error, codec=Codec(camel_case=True, ignore_unknown=True))

Key = Annotated[str, Length(1, 200)]


@attrs.frozen
class ChatMessage:
    id: str
    role: str
    content: Annotated[Any, "Text, or a list of text parts"] = None

    @property
    def text(self) -> str | None:
        """None if it has anything but text."""
        match self.content:
            case str(text):
                return text
            case list(parts) if all(_is_text_part(part) for part in parts):
                return "\n".join(part["text"] for part in parts)
        return None


@attrs.frozen
class RunAgentInput:
    thread_id: Annotated[Key, "A thread key"]
    run_id: Annotated[Key, "An idempotency key"]
    messages: Annotated[list[ChatMessage], "The last one, if it is the user's, is the payload"]


@attrs.frozen
class RunOptions:
    if_busy: Annotated[Literal["queue", "cancel", "refuse"], "As in an inject"] = "queue"


@api.route("POST", f"{V1}/agents/{{name}}/ag-ui", role=Role.OPERATOR, users=True, action=INJECTS)
async def run_agent(call: ServerCall, name: str, query: RunOptions, body: RunAgentInput) -> EventStream:
    """Send the user's last message to an agent, and stream the answer as AG-UI 1.0 events.

    With no new message, nothing is sent: the stream restores the chat from the
    journal, and follows the turn that is under way. A user may chat with `public` agents.
    """
    spec = find_agent(call.pump, call.grant, name)
    chat = [message for message in body.messages if message.role in ("user", "assistant")]
    injection = None
    if chat and chat[-1].role == "user":
        limit = max_json_values(call.pump.registry.spec)
        payload = await run_parser(lambda _: _payload(spec, chat[-1], limit), call.data)
        injection = Injection(name, payload, thread_key=body.thread_id, if_busy=query.if_busy)
    held = [Entry(m.id, "user" if m.role == "user" else "assistant", m.text or "") for m in chat]
    return EventStream(partial(_produce, call, body, injection, held))


async def _produce(
    call: ServerCall, body: RunAgentInput, injection: Injection | None, held: list[Entry], writer: EventWriter
) -> None:
    pump, ids = call.pump, {"threadId": body.thread_id, "runId": body.run_id}
    run = Run(call.organism, writer, call.grant, ids, Transcript(held))
    try:
        key = ThreadKey(call.grant.user or "", body.thread_id)
        thread_id = (await pump.journal.read(labels.named_threads, [key])).get(key)
        if injection is not None and thread_id is not None and await run.was_restored(thread_id, held[-1]):
            injection = None
        with pump.watch(None, WATCHED) as watcher:
            if injection is not None:
                receipt = await inject_as(pump, call.grant, injection, key=body.run_id, large=call.large)
                await run.follow(watcher, receipt.thread_id, receipt)
            elif thread_id is not None:
                await run.follow(watcher, thread_id, None)
            else:
                await run.empty()
    except Exception as error:
        await run.fail(error)


def _payload(spec: AgentSpec, message: ChatMessage, max_values: int) -> object:
    if (text := message.text) is None:
        raise Invalid("the user's message must be text; images, audio and documents are not taken")
    if (field := sole_text_field(spec.payload)) is not None:
        return {field: text}
    with suppress(Malformed):
        if isinstance(payload := parse_json(text, zeros=True, max_values=max_values), dict):
            return payload
    raise Invalid(f"the payload of {spec.name} is not one text field, so the message must be a JSON object")


def _is_text_part(part: Any) -> bool:
    return isinstance(part, dict) and part.get("type") == "text" and isinstance(part.get("text"), str)
