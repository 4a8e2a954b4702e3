"""Routes that inject messages: as JSON or XML, one or a batch."""

from datetime import datetime
from functools import partial
from typing import Annotated, Any

import attrs

from xmlpipeline.errors import Malformed
from xmlpipeline.journal import NO_TAGS, ThreadStatus
from xmlpipeline.payloads import parse_xml, read_envelope
from xmlpipeline.pump import IfBusy, Injection, Receipt, StreamPump, WaitUntil
from xmlpipeline.pump.inject import MAX_BATCH_SIZE
from xmlpipeline.pump.labels import parse_tag
from xmlpipeline.server.agentserver.base import V1, Selector, TagPairs, api
from xmlpipeline.server.agentserver.views import Message, show_message
from xmlpipeline.web.audit import INJECTS
from xmlpipeline.web.codec import OMIT_NONE
from xmlpipeline.web.grants import Grant, Role
from xmlpipeline.web.json_types import Length, Range, is_storable
from xmlpipeline.web.limits import max_xml_nodes
from xmlpipeline.web.routing import Call, run_parser
from xmlpipeline.web.users import inject_as, outcome_as

DEFAULT_WAIT = 300.0
MAX_WAIT = 3600

Wait = Annotated[float | bool, Range(0, MAX_WAIT), "Seconds to wait for the thread to end; `true` is 300"]

Until = Annotated[
    WaitUntil | None, "`reply` ends the wait at the first reply that this message causes, and implies `wait`"
]
ThreadKey = Annotated[str | None, "Your own name for the thread, which is found or made"]
After = Annotated[float | str | None, "Deliver it so much later: seconds, or text such as `3d`"]
At = Annotated[datetime | None, "Deliver it at this time"]
Busy = Annotated[
    IfBusy, "If the thread has work under way: wait behind it, cancel it, or be refused with 409"
]

Replies = Annotated[list[Message] | None, "With `wait`: what has reached the console since", OMIT_NONE]
_KEY = "Idempotency-Key"
_HEADERS = {
    _KEY: "A repeat with the same key gets the same ids, and changes nothing",
    "traceparent": "The W3C trace that the inject joins, if traces are on",
}


@attrs.frozen
class NewMessage:
    to: Annotated[str, Length(1)]
    payload: Annotated[Any, "Checked against the schema of `to`"]
    thread_id: Annotated[str | None, "The thread to add it to; left out, a new one"] = None
    thread_key: ThreadKey = None
    tags: Annotated[dict[str, str] | None, "Added to the thread's tags"] = None
    after: After = None
    at: At = None
    if_busy: Busy = "queue"

    def injection(self, by: str | None = None) -> Injection:
        return Injection(
            self.to,
            self.payload,
            self.thread_id or None,
            thread_key=self.thread_key,
            tags=self.tags or NO_TAGS,
            after=self.after,
            at=self.at,
            by=by,
            if_busy=self.if_busy,
        )


@attrs.frozen
class InjectRequest(NewMessage):
    wait: Wait = False
    wait_until: Until = None


@attrs.frozen
class InjectQuery:
    to: Annotated[str | None, "For an XML body that is not an envelope"] = None
    thread_id: Annotated[str | None, "For an XML body that is not an envelope"] = None
    thread_key: Annotated[Selector | None, "For an XML body"] = None
    tag: Annotated[TagPairs, "For an XML body: `name:value`. May be repeated"] = attrs.field(factory=list)
    after: Annotated[float | str | None, "For an XML body"] = None
    at: Annotated[datetime | None, "For an XML body"] = None
    if_busy: Annotated[IfBusy, "For an XML body"] = "queue"
    wait: Wait = False
    wait_until: Until = None


@attrs.frozen
class Accepted:
    thread_id: str
    message_id: str


@attrs.frozen
class Injected(Accepted):
    status: Annotated[ThreadStatus | None, "With `wait`; `active` if the time ran out", OMIT_NONE] = None
    error: Annotated[str | None, OMIT_NONE] = None
    replies: Replies = None
    no_reply: Annotated[
        bool | None, "With `wait_until: reply`: its own work has ended with no reply and no error", OMIT_NONE
    ] = None


@attrs.frozen
class BatchRequest:
    messages: Annotated[list[NewMessage], Length(1, MAX_BATCH_SIZE, too_large=True)]


@attrs.frozen
class BatchAccepted:
    messages: list[Accepted]


async def outcome(
    pump: StreamPump, grant: Grant, receipt: Receipt, wait: float | bool, until: WaitUntil | None
) -> Injected:
    if wait is False and until is None:
        return Injected(receipt.thread_id, receipt.message_id)
    timeout = DEFAULT_WAIT if isinstance(wait, bool) else wait
    found = await outcome_as(pump, grant, receipt, timeout, until or "end")
    shown = [show_message(reply) for reply in found.replies]
    status, no_reply = found.thread.status, found.no_reply or None
    return Injected(receipt.thread_id, receipt.message_id, status, found.error, shown, no_reply)


def _from_xml(query: InjectQuery, charset: str | None, max_nodes: int, data: bytes) -> Injection:
    root = parse_xml(data, charset, comments=True, max_nodes=max_nodes)
    tags = dict(map(parse_tag, query.tag)) or NO_TAGS
    injection = partial(
        Injection,
        thread_key=query.thread_key,
        tags=tags,
        after=query.after,
        at=query.at,
        if_busy=query.if_busy,
    )
    if query.to is not None:
        return injection(query.to, root, query.thread_id)
    envelope = read_envelope(root)
    if envelope is None:
        raise Malformed("say whom the XML is for: add ?to=NAME, or send a whole <envelope>")
    if not is_storable(envelope.thread_id or ""):
        raise Malformed("thread_id: must not hold a NUL or a lone surrogate")
    return injection(envelope.to, envelope.payload, envelope.thread_id or query.thread_id)


@api.route(
    "POST", f"{V1}/inject", role=Role.OPERATOR, users=True, xml_body=True, headers=_HEADERS, action=INJECTS
)
async def inject(call: Call, query: InjectQuery, body: InjectRequest | None) -> Injected:
    """Send a message to an agent. The answer comes once it is on disk.

    A user may send to `public` agents, in their own threads, and with no tags.
    """
    wait = query.wait if body is None or body.wait is False else body.wait
    if body is None:
        limit = max_xml_nodes(call.pump.registry.spec)
        injection = await run_parser(partial(_from_xml, query, call.charset, limit), call.data)
    elif query == InjectQuery(wait=query.wait, wait_until=query.wait_until):
        injection = body.injection()
    else:
        raise Malformed("a JSON request gives `to`, `thread_id` and the like in its body, not in the query")
    receipt = await inject_as(call.pump, call.grant, injection, key=call.header(_KEY), large=call.large)
    return await outcome(call.pump, call.grant, receipt, wait, (body and body.wait_until) or query.wait_until)


@api.route("POST", f"{V1}/inject/batch", role=Role.OPERATOR, headers=_HEADERS, action=INJECTS)
async def inject_batch(call: Call, body: BatchRequest) -> BatchAccepted:
    """Send several messages in one commit: all of them, or none."""
    injections = [message.injection(call.grant.name) for message in body.messages]
    receipts = await call.pump.inject_all(injections, key=call.header(_KEY), large=call.large)
    return BatchAccepted([Accepted(receipt.thread_id, receipt.message_id) for receipt in receipts])
