"""The client, with one method for each route of the API."""

import os
import uuid
from collections.abc import AsyncIterator, Mapping, Sequence
from contextlib import asynccontextmanager
from datetime import datetime, timedelta
from typing import Any, Literal
from urllib.parse import quote

import trio

from xmlpipeline.aio.methods import Hosted, with_asyncio
from xmlpipeline.client.events import EventStream
from xmlpipeline.client.parameters import iso_time, tag_pairs
from xmlpipeline.client.records import (
    Agent,
    AuditEntry,
    Changes,
    Event,
    Injected,
    Message,
    Page,
    R,
    Schedule,
    Status,
    Step,
    Thread,
    read,
)
from xmlpipeline.client.transport import Endpoint, Transport
from xmlpipeline.client.wire import ClientError, as_xml, dumps, member
from xmlpipeline.trace_context import TraceContext

DEFAULT_URL = "http://127.0.0.1:8765"

_MAX_WAIT = 300.0
"""The longest wait of one request. A longer one is made of several."""
_ERASURE_WAIT = 3600.0
"""An erasure writes the whole of a SQLite journal anew."""


@with_asyncio
class Client(Hosted, trio.abc.AsyncResource):
    """A client of a running organism, on trio or asyncio. Use it in `async with`; tasks may share one.

    A call that fails raises `ClientError`.
    `key` is an API key or a JWT, and `ca` a PEM file of the certificates to trust in place of the system's.
    Once the server has been reached, a call that is safe to repeat rides out a restart, a 429 or a 503
    for up to `patience` seconds. Raises `ValueError` for a URL, key or file that cannot be used.
    """

    def __init__(
        self,
        url: str = DEFAULT_URL,
        *,
        key: str | None = None,
        ca: str | os.PathLike[str] | None = None,
        patience: float = 30.0,
    ) -> None:
        super().__init__()
        self._endpoint = Endpoint.of(url, key, ca)
        self._transport = Transport(self._endpoint, patience)

    async def aclose(self) -> None:
        await self._transport.aclose()

    async def inject(
        self,
        to: str,
        payload: object,
        *,
        thread_id: str | None = None,
        thread_key: str | None = None,
        tags: Mapping[str, str] | None = None,
        after: float | str | timedelta | None = None,
        at: datetime | None = None,
        if_busy: Literal["queue", "cancel", "refuse"] = "queue",
        wait: float = 0,
        wait_until: Literal["end", "reply"] = "end",
        idempotency_key: str | None = None,
        traceparent: str | None = None,
    ) -> Injected:
        """Send a message, once however often the request is repeated. Returns when it is on disk.

        `payload` is made of JSON values, or is XML: `bytes`, an lxml element or a handler's document. With
        `wait`, which may be `math.inf`, the thread gets that many seconds to end, and the result has its
        status and replies. With `wait_until="reply"` the wait, of 300 seconds unless `wait` is given, ends at
        this message's own reply. `after` is seconds, a `timedelta`, or text such as `3d`. The inject joins
        the trace of `traceparent`, or else of the caller's current OpenTelemetry span.
        """
        if not wait >= 0:
            raise ClientError("MALFORMED", f"wait is a number of seconds from 0, not {wait}")
        if isinstance(after, timedelta):
            after = after.total_seconds()
        given = {"thread_key": thread_key, "after": after, "at": iso_time("at", at)}
        options = {name: value for name, value in given.items() if value is not None}
        if if_busy != "queue":
            options["if_busy"] = if_busy
        query: dict[str, Any] = {}
        pairs = tag_pairs(tags)
        if (xml := as_xml(payload)) is not None:
            payload = xml.encode()
        if isinstance(payload, bytes):
            body, query = payload, {"to": to, "thread_id": thread_id, "tag": pairs, **options}
        else:
            tagged = {"tags": dict(tags)} if tags else {}
            body = dumps({"to": to, "payload": payload, "thread_id": thread_id, **options, **tagged}).encode()
        if until_reply := wait_until != "end":
            query["wait_until"], wait = wait_until, wait or _MAX_WAIT
        key = str(uuid.uuid4()) if idempotency_key is None else idempotency_key
        if not (key.isascii() and key.isprintable() and key and key == key.strip()):
            raise ClientError("MALFORMED", "an idempotency key is printable ASCII, with no space at its ends")
        trace = TraceContext.parse(traceparent) or TraceContext.of_current_span()
        headers = {"Idempotency-Key": key, **(trace.headers() if trace else {})}
        deadline = trio.current_time() + wait
        while True:
            left = min(max(deadline - trio.current_time(), 0.001), _MAX_WAIT)
            answer = await self._transport.request(
                "POST",
                "inject",
                idempotent=True,
                query={**query, "wait": f"{left:.3f}" if wait > 0 else None},
                body=body,
                headers=headers,
                wait=left,
            )
            injected = read(Injected, answer)
            answered = until_reply and (injected.replies or injected.error or injected.no_reply)
            if answered or injected.status != "active" or trio.current_time() + 0.05 >= deadline:
                return injected
            await trio.sleep(0.05)  # A server that is stopping ends its waits early.

    @asynccontextmanager
    async def events(
        self,
        *,
        since: int | None = None,
        threads: Sequence[str] = (),
        agents: Sequence[str] = (),
        kinds: Sequence[str] = (),
    ) -> AsyncIterator[AsyncIterator[Event]]:
        """Every event from the start of the block on, or after `since`, that passes each filter given.

        The first is `connected`. A lost connection gives `disconnected`, is tried again for ever, and gives
        `connected` again; no journalled event is lost or doubled, unless a `gap` says so. Iterating raises
        `ClientError` if the credential stops being accepted.
        """
        if any(isinstance(names, str) for names in (threads, agents, kinds)):
            raise TypeError("threads, agents and kinds are lists of names")
        await self.threads(limit=1)  # With no key, the socket would wait for a login instead of refusing.
        selection = {"threads": threads, "agents": agents, "events": kinds}
        async with EventStream(self._endpoint, selection, since).open() as events:
            yield events

    async def status(self) -> Status:
        return read(Status, await self._transport.get("organism"))

    async def agents(self, *, builtin: bool = False, status: str | None = None) -> list[Agent]:
        """All of them, or those whose `state` is `status`."""
        answer = await self._transport.get("agents", builtin=builtin, status=status)
        return [read(Agent, each) for each in member(answer, "agents")]

    async def schema(self, agent: str) -> Mapping[str, Any]:
        """The JSON Schema of what the agent takes."""
        schema: Mapping[str, Any] = await self._transport.get(
            f"agents/{_segment(agent)}/schema", format="json"
        )
        return schema

    async def threads(
        self,
        *,
        status: str | None = None,
        agent: str | None = None,
        key: str | None = None,
        user: str | None = None,
        tags: Mapping[str, str] | None = None,
        q: str | None = None,
        since: datetime | None = None,
        until: datetime | None = None,
        limit: int = 50,
        offset: int = 0,
    ) -> Page[Thread]:
        """Those that pass every filter given, newest first. The times go by when a thread was made.

        `q` is text to search for. If that runs out of time, the page has `searched_back_to`.
        """
        if key == "":  # In a URL that would be no filter at all.
            raise ClientError("MALFORMED", "a thread's key is not empty")
        if user == "":
            raise ClientError("MALFORMED", "a user's name is not empty")
        if q is not None and not q.strip():
            raise ClientError("MALFORMED", "the text to search for is empty")
        filters = {
            "status": status,
            "agent": agent,
            "q": q,
            "key": key,
            "user": user,
            "tag": tag_pairs(tags),
        }
        times = {"since": iso_time("since", since), "until": iso_time("until", until)}
        page = await self._page("threads", Thread, **filters, **times, limit=limit, offset=offset)
        if q is not None and "searched_back_to" not in page.raw:  # It has listed every thread instead.
            raise ClientError("NOT_FOUND", "this server is too old to search")
        if user is not None and any(thread.user != user for thread in page):
            raise ClientError("NOT_FOUND", "this server is too old to know users")
        return page

    async def thread(self, thread_id: str) -> Thread:
        """With all its messages, however many requests that takes."""
        path = f"threads/{_segment(thread_id)}"
        answer = await self._transport.get(path)
        messages = member(answer, "messages")
        while missing := member(answer, "message_count") - len(messages):
            page = await self._transport.get(
                f"{path}/messages", offset=len(messages), limit=min(missing, 1000)
            )
            if not member(page, "messages"):
                break
            messages += page["messages"]
        return read(Thread, answer)

    async def step(self, thread_id: str, message_id: str) -> Step:
        """What a message's handler did, or has done so far."""
        path = f"threads/{_segment(thread_id)}/steps/{_segment(message_id)}"
        return read(Step, await self._transport.get(path))

    async def export(self, thread_id: str) -> dict[str, Any]:
        """A thread's recording as JSON values, for `xmlpipeline.testing.replay`."""
        recording: dict[str, Any] = await self._transport.get(f"threads/{_segment(thread_id)}/export")
        member(recording, "steps")
        return recording

    async def messages(
        self,
        *,
        status: str | None = None,
        agent: str | None = None,
        thread_id: str | None = None,
        since: datetime | None = None,
        until: datetime | None = None,
        limit: int = 50,
        offset: int = 0,
    ) -> Page[Message]:
        """Those that pass every filter given, newest first. With `status="failed"`, the dead letters.

        `status` is a message's own, or its thread's. `agent` is its sender or its receiver.
        """
        filters = {"status": status, "agent": agent, "limit": limit, "offset": offset}
        return await self._messages("messages", thread_id, since, until, filters)

    async def approvals(
        self,
        *,
        agent: str | None = None,
        thread_id: str | None = None,
        since: datetime | None = None,
        until: datetime | None = None,
        limit: int = 50,
        offset: int = 0,
    ) -> Page[Message]:
        """The messages that wait for a decision, with the filters of `messages`."""
        filters = {"agent": agent, "limit": limit, "offset": offset}
        return await self._messages("approvals", thread_id, since, until, filters)

    async def audit(
        self,
        *,
        by: str | None = None,
        action: str | None = None,
        target: str | None = None,
        before: datetime | None = None,
        limit: int = 50,
    ) -> list[AuditEntry]:
        """Who steered the organism, newest first. For more, give the last entry's `at` as `before`."""
        moment = before and before.astimezone().isoformat()
        answer = await self._transport.get(
            "audit", by=by, action=action, target=target, before=moment, limit=limit
        )
        return [read(AuditEntry, each) for each in member(answer, "entries")]

    async def decide(
        self,
        approval_id: str,
        decision: Literal["approve", "deny", "edit"],
        *,
        payload: object = None,
        reason: str | None = None,
    ) -> None:
        """`edit` delivers `payload` instead. `reason` goes to `ctx.approval`, or with `deny` to the asker."""
        xml = as_xml(payload)
        edit = {"payload": payload} if xml is None else {"xml": xml}
        verdict = {"decision": decision, **edit, "reason": reason}
        await self._post(f"approvals/{_segment(approval_id)}", verdict)

    async def signal(self, thread_id: str, name: str, value: object = None) -> bool:
        """Give a value to `ctx.wait_for(name)`. False if no step was waiting, and it is kept for the next."""
        answer = await self._post(f"threads/{_segment(thread_id)}/signals/{_segment(name)}", {"value": value})
        return bool(member(answer, "delivered"))

    async def kill(self, thread_id: str) -> None:
        await self._post(f"threads/{_segment(thread_id)}/kill")

    async def cancel(self, thread_id: str) -> list[str]:
        """Stop a thread's present work, and keep the thread. Returns the ids of the dropped messages."""
        return list(member(await self._post(f"threads/{_segment(thread_id)}/cancel"), "message_ids"))

    async def erase(self, thread_id: str) -> None:
        """Erase a thread that has ended, with all that it holds. It cannot be undone."""
        await self._transport.request(
            "DELETE", f"threads/{_segment(thread_id)}", idempotent=False, wait=_ERASURE_WAIT
        )

    async def retry(self, thread_id: str, message_ids: Sequence[str] | None = None) -> list[str]:
        """Queue dead letters again, and return their ids: those named, or all that are not handled."""
        # A server that does not count dead letters does not read this body either, and would retry them all.
        if message_ids is not None and any(t.dead_letters is None for t in await self.threads(limit=1)):
            raise ClientError("NOT_FOUND", "this server is too old to retry dead letters by id")
        return await self._post_dead_letters(thread_id, "retry", message_ids)

    async def dismiss(self, thread_id: str, message_ids: Sequence[str] | None = None) -> list[str]:
        """Set dead letters aside for good, and return their ids: those named, or all, handled or not."""
        return await self._post_dead_letters(thread_id, "dismiss", message_ids)

    async def unschedule(self, thread_id: str, message_id: str) -> None:
        """Drop a delayed message that is not yet due."""
        path = f"threads/{_segment(thread_id)}/messages/{_segment(message_id)}"
        await self._transport.request("DELETE", path, idempotent=False)

    async def pause(self, agent: str) -> None:
        await self._transport.request("POST", f"agents/{_segment(agent)}/pause", idempotent=True)

    async def resume(self, agent: str) -> None:
        await self._transport.request("POST", f"agents/{_segment(agent)}/resume", idempotent=True)

    async def schedules(self) -> list[Schedule]:
        return [read(Schedule, each) for each in member(await self._transport.get("schedules"), "schedules")]

    async def run_schedule(self, name: str) -> Injected:
        """Start a thread of the schedule now. Its due times stay as they are."""
        return read(Injected, await self._post(f"schedules/{_segment(name)}/run"))

    async def pause_schedule(self, name: str) -> Schedule:
        path = f"schedules/{_segment(name)}/pause"
        return read(Schedule, await self._transport.request("POST", path, idempotent=True))

    async def resume_schedule(self, name: str) -> Schedule:
        path = f"schedules/{_segment(name)}/resume"
        return read(Schedule, await self._transport.request("POST", path, idempotent=True))

    async def reload(self, *, dry_run: bool = False) -> Changes:
        """With `dry_run` nothing changes, and `would_break` has the messages that a reload would refuse."""
        if not dry_run:
            return read(Changes, await self._post("organism/reload"))
        # An older server would ignore the parameter, and reload.
        route = member(await self._transport.get("openapi.json"), "paths").get("/api/v1/organism/reload")
        if "dry_run" not in dumps(route):
            raise ClientError("MALFORMED", "this server is too old for a dry run, so none was asked for")
        query = {"dry_run": "true"}
        return read(
            Changes, await self._transport.request("POST", "organism/reload", query=query, idempotent=False)
        )

    async def stop(self) -> None:
        """Returns as the grace period begins."""
        await self._post("organism/stop")

    async def _page(self, name: str, cls: type[R], **query: Any) -> Page[R]:
        answer = await self._transport.get(name, **query)
        items = [read(cls, each) for each in member(answer, name)]
        return Page(items=items, total=member(answer, "total"), raw=answer)

    async def _messages(
        self,
        name: str,
        thread_id: str | None,
        since: datetime | None,
        until: datetime | None,
        filters: Mapping[str, Any],
    ) -> Page[Message]:
        times = {"since": iso_time("since", since), "until": iso_time("until", until)}
        page = await self._page(name, Message, thread_id=thread_id, **times, **filters)
        if any(thread_id not in (None, m.thread_id) or (until and m.timestamp >= until) for m in page):
            raise ClientError("NOT_FOUND", "this server is too old to filter by thread_id or until")
        return page

    async def _post_dead_letters(self, thread_id: str, action: str, ids: Sequence[str] | None) -> list[str]:
        body = None if ids is None else {"message_ids": ids}
        return list(member(await self._post(f"threads/{_segment(thread_id)}/{action}", body), "message_ids"))

    async def _post(self, path: str, body: object = None) -> Any:
        content = None if body is None else dumps(body).encode()
        return await self._transport.request("POST", path, body=content, idempotent=False)


def _segment(name: str) -> str:
    """A name as one segment of a path. Those that would lead to another route name nothing."""
    if name in ("", ".", "..") or "/" in name:
        raise ClientError("NOT_FOUND", f"{name!r} is not a name or an id")
    return quote(name, safe="", errors="replace")
