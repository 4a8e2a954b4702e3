"""Routes that inject messages: as JSON or XML, one or a batch."""

from functools import partial
from typing import Annotated, Any

import attrs

from xmlpipeline.errors import Malformed
from xmlpipeline.journal import ThreadStatus
from xmlpipeline.payloads import parse_xml, read_envelope
from xmlpipeline.pump import Injection, Receipt, StreamPump
from xmlpipeline.server.agentserver.base import V1, api
from xmlpipeline.server.agentserver.views import Message, show_message
from xmlpipeline.settings.specs import CONSOLE
from xmlpipeline.web.audit import INJECTS
from xmlpipeline.web.codec import OMIT_NONE
from xmlpipeline.web.grants import Role
from xmlpipeline.web.json_types import Length, Range, is_storable
from xmlpipeline.web.routing import Call, run_parser

DEFAULT_WAIT = 300.0
MAX_WAIT = 3600

Wait = Annotated[float | bool, Range(0, MAX_WAIT), "Seconds to wait for the thread to end; `true` is 300"]

Replies = Annotated[list[Message] | None, "With `wait`: what has reached the console since", OMIT_NONE]
_KEY = "Idempotency-Key"
_HEADERS = {_KEY: "A repeat with the same key gets the same ids, and changes nothing"}


@attrs.frozen
class NewMessage:
    to: Annotated[str, Length(1)]
    payload: Annotated[Any, "Checked against the schema of `to`"]
    thread_id: Annotated[str | None, "The thread to add it to; left out, a new one"] = None

    @property
    def injection(self) -> Injection:
        return Injection(self.to, self.payload, self.thread_id or None)


@attrs.frozen
class InjectRequest(NewMessage):
    wait: Wait = False


@attrs.frozen
class InjectQuery:
    to: Annotated[str | None, "For an XML body that is not an envelope"] = None
    thread_id: Annotated[str | None, "For an XML body that is not an envelope"] = None
    wait: Wait = False


@attrs.frozen
class Accepted:
    thread_id: str
    message_id: str


@attrs.frozen
class Injected(Accepted):
    status: Annotated[ThreadStatus | None, "With `wait`; `active` if the time ran out", OMIT_NONE] = None
    error: Annotated[str | None, OMIT_NONE] = None
    replies: Replies = None


@attrs.frozen
class BatchRequest:
    messages: Annotated[list[NewMessage], Length(1), "At most 1,000"]


@attrs.frozen
class BatchAccepted:
    messages: list[Accepted]


async def outcome(pump: StreamPump, receipt: Receipt, wait: float | bool) -> Injected:
    if wait is False:
        return Injected(receipt.thread_id, receipt.message_id)
    thread = await pump.finished(receipt.thread_id, DEFAULT_WAIT if wait is True else wait)
    replies = await pump.journal.replies(thread.id, receipt.seq, CONSOLE)
    shown = [show_message(reply) for reply in replies]
    return Injected(thread.id, receipt.message_id, thread.status, thread.error, shown)


def _from_xml(query: InjectQuery, charset: str | None, data: bytes) -> Injection:
    root = parse_xml(data, charset, comments=True)
    if query.to is not None:
        return Injection(query.to, root, query.thread_id)
    envelope = read_envelope(root)
    if envelope is None:
        raise Malformed("say whom the XML is for: add ?to=NAME, or send a whole <envelope>")
    if not is_storable(envelope.thread_id or ""):
        raise Malformed("thread_id: must not hold a NUL or a lone surrogate")
    return Injection(envelope.to, envelope.payload, envelope.thread_id or query.thread_id)


@api.route("POST", f"{V1}/inject", role=Role.OPERATOR, xml_body=True, headers=_HEADERS, action=INJECTS)
async def inject(call: Call, query: InjectQuery, body: InjectRequest | None) -> Injected:
    """Send a message to an agent. The answer comes once it is on disk."""
    wait = query.wait if body is None or body.wait is False else body.wait
    if body is None:
        injection = await run_parser(partial(_from_xml, query, call.charset), call.data)
    elif query.to is None and query.thread_id is None:
        injection = body.injection
    else:
        raise Malformed("a JSON request gives `to` and `thread_id` in its body, not in the query")
    receipt = await call.pump.inject(injection, key=call.header(_KEY), large=call.large)
    return await outcome(call.pump, receipt, wait)


@api.route("POST", f"{V1}/inject/batch", role=Role.OPERATOR, headers=_HEADERS, action=INJECTS)
async def inject_batch(call: Call, body: BatchRequest) -> BatchAccepted:
    """Send several messages in one commit: all of them, or none."""
    injections = [message.injection for message in body.messages]
    receipts = await call.pump.inject_all(injections, key=call.header(_KEY), large=call.large)
    return BatchAccepted([Accepted(receipt.thread_id, receipt.message_id) for receipt in receipts])
