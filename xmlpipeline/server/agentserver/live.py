"""The live views: /events, and /ws with its commands."""

from collections.abc import Mapping, Sequence
from typing import Annotated, Any, ClassVar

import attrs
import trio

from xmlpipeline.errors import Full
from xmlpipeline.journal import now, to_iso
from xmlpipeline.pump import Receipt, TooSlow
from xmlpipeline.pump.tracing import called_from
from xmlpipeline.server.agentserver.base import V1, api
from xmlpipeline.server.agentserver.cancel import CancelledWork
from xmlpipeline.server.agentserver.control import Killed, Paused
from xmlpipeline.server.agentserver.feed import Connected, EventFilter, Feed, FeedEvent, GapNotice, render
from xmlpipeline.server.agentserver.inject import InjectRequest, outcome
from xmlpipeline.server.calls import ServerCall, ServerSocket
from xmlpipeline.trace_context import TraceContext
from xmlpipeline.web.audit import INJECTS, READ_ONLY, Action
from xmlpipeline.web.errors import HttpError
from xmlpipeline.web.grants import Role
from xmlpipeline.web.json_types import Range
from xmlpipeline.web.routing import Command
from xmlpipeline.web.sockets import GOING_AWAY, TRY_AGAIN_LATER, Close, echo
from xmlpipeline.web.sse import EventStream, EventWriter
from xmlpipeline.web.users import cancel_as, inject_as

MAX_WAITING_INJECTS = 256
BATCH_PAUSE = 0.05
"""Seconds between batches. A frame for each commit would cost both ends more than its events."""

_LAST_EVENT_ID = "Last-Event-ID"


@attrs.frozen
class WatchQuery(EventFilter):
    since: Annotated[int | None, Range(0), "Resume after this `seq`"] = None


@attrs.frozen
class Subscribe(EventFilter):
    batch: bool = False


@attrs.frozen
class InjectCommand(InjectRequest):
    idempotency_key: str | None = None
    traceparent: str | None = None
    tracestate: str | None = None


@attrs.frozen
class ThreadCommand:
    thread_id: str


@attrs.frozen
class AgentCommand:
    agent: str


@api.route("GET", f"{V1}/events", role=Role.VIEWER, users=True, headers={_LAST_EVENT_ID: "Overrides `since`"})
async def events(call: ServerCall, query: WatchQuery) -> EventStream:
    """The events of /ws, as server-sent events.

    A user gets those of their own threads: their injects, the replies, the status and the answer's tokens.
    """
    since = query.since
    if last := call.header(_LAST_EVENT_ID):
        seq = api.codec.json_type(Annotated[int, Range(0)])
        since = seq.read(seq.from_text(last), _LAST_EVENT_ID)

    async def produce(writer: EventWriter) -> None:
        async def announce(notice: Connected | GapNotice) -> None:
            await writer.send(
                notice, event=notice.event, id=notice.seq if isinstance(notice, Connected) else None
            )

        async def deliver(batch: Sequence[FeedEvent]) -> None:
            frames = [writer.frame(render(event), event=event.kind, id=event.seq or None) for event in batch]
            await writer.send_frames(frames)

        try:
            await Feed(call.organism, call.grant, query.filter, announce, deliver).run(since)
        except* TooSlow:
            pass  # The stream ends, and the client resumes from the last id that it saw.

    return EventStream(produce)


class _Session:
    def __init__(self, socket: ServerSocket, selection: EventFilter, tasks: trio.Nursery) -> None:
        self._socket = socket
        self._pump = socket.pump
        self._feed = Feed(socket.organism, socket.grant, selection.filter, socket.send, self._deliver)
        self._tasks = tasks
        self._batch = False

    async def run(self, since: int | None) -> None:
        await self._socket.serve(self._answer, _refusal, lambda: self._send_events(since))

    async def _send_events(self, since: int | None) -> None:
        try:
            await self._feed.run(since)
        except* TooSlow:
            raise Close(TRY_AGAIN_LATER, "too slow; reconnect with ?since= and the last seq seen") from None
        raise Close(GOING_AWAY, "the organism has stopped")

    async def _deliver(self, batch: Sequence[FeedEvent]) -> None:
        # Filtered again, so that nothing unwanted follows the ack of a subscribe.
        if not self._batch:
            for event in batch:
                if self._feed.filter.passes(event):
                    await self._socket.send(render(event))
        elif frames := [event.frame or render(event) for event in self._feed.filter.select(batch)]:
            await self._socket.send({"event": "batch", "events": frames})

    async def _answer(self, frame: Any) -> None:
        await self._feed.connected.wait()
        command, label = self._socket.command(frame, "cmd"), _label(frame)
        fields = {key: value for key, value in frame.items() if key not in ("cmd", "id")}
        if (result := await self._socket.perform(command, fields, self, label)) is not None:
            await self._ack(label, result)

    async def _ack(self, label: Any, result: Any) -> None:
        await self._socket.send({"event": "ack", **label, **api.codec.write(result)})

    async def _subscribe(self, label: Any, command: Subscribe) -> Subscribe:
        self._feed.select(command)
        self._batch = command.batch
        self._feed.pause = BATCH_PAUSE if command.batch else 0
        return command

    async def _inject(self, label: Any, command: InjectCommand) -> None:
        waits = command.wait is not False or command.wait_until is not None
        if waits and len(self._tasks.child_tasks) >= MAX_WAITING_INJECTS:
            raise Full(f"at most {MAX_WAITING_INJECTS} injects may wait on one socket")
        key, large = command.idempotency_key, self._socket.large_frame
        with called_from(TraceContext.parse(command.traceparent, command.tracestate)):
            receipt = await inject_as(
                self._pump, self._socket.grant, command.injection(), key=key, large=large
            )
        if not waits:
            await self._ack_outcome(label, receipt, command)
        else:
            # Aside, or it would hold up the very command that could end its thread.
            self._tasks.start_soon(self._ack_outcome, label, receipt, command)

    async def _ack_outcome(self, label: Any, receipt: Receipt, command: InjectCommand) -> None:
        try:
            found = await outcome(self._pump, self._socket.grant, receipt, command.wait, command.wait_until)
            await self._ack(label, found)
        except Exception as error:
            await self._socket.send(_refusal(label, self._socket.failure(error)))

    async def _kill(self, label: Any, command: ThreadCommand) -> Killed:
        await self._pump.kill(command.thread_id)
        return Killed(command.thread_id)

    async def _cancel(self, label: Any, command: ThreadCommand) -> CancelledWork:
        dropped = await cancel_as(self._pump, self._socket.grant, command.thread_id)
        return CancelledWork(command.thread_id, dropped)

    async def _pause(self, label: Any, command: AgentCommand) -> Paused:
        await self._pump.pause(command.agent)
        return Paused(command.agent, True)

    async def _resume(self, label: Any, command: AgentCommand) -> Paused:
        await self._pump.resume(command.agent)
        return Paused(command.agent, False)

    COMMANDS: ClassVar[Mapping[str, Command]] = {
        "subscribe": Command(Role.VIEWER, Subscribe, _subscribe, READ_ONLY, users=True),
        "inject": Command(Role.OPERATOR, InjectCommand, _inject, INJECTS, users=True),
        "kill": Command(Role.OPERATOR, ThreadCommand, _kill, Action("thread.kill", "{body.thread_id}")),
        "cancel": Command(
            Role.OPERATOR, ThreadCommand, _cancel, Action("thread.cancel", "{body.thread_id}"), users=True
        ),
        "pause": Command(Role.OPERATOR, AgentCommand, _pause, Action("agent.pause", "{body.agent}")),
        "resume": Command(Role.OPERATOR, AgentCommand, _resume, Action("agent.resume", "{body.agent}")),
    }


@api.socket("/ws", role=Role.VIEWER, users=True, commands=_Session.COMMANDS)
async def watch(socket: ServerSocket, query: WatchQuery) -> None:
    """A snapshot, then events as they happen; it also takes commands."""
    async with trio.open_nursery() as tasks:
        await _Session(socket, query, tasks).run(query.since)


def _label(frame: Any) -> dict[str, Any]:
    return {"cmd": None, **echo(frame, "cmd", "id")}


def _refusal(frame: Any, failure: HttpError) -> dict[str, Any]:
    return {
        "event": "error",
        **_label(frame),
        "code": failure.code,
        "error": failure.message,
        "details": [api.codec.write(problem) for problem in failure.details],
        "thread_id": None,
        "agent": None,
        "timestamp": to_iso(now()),
    }
