"""A run as server-sent events: a new one, or one that a client comes back to."""

from collections.abc import Awaitable, Callable
from contextlib import ExitStack
from functools import partial
from typing import Any

import attrs
import trio

from xmlpipeline.errors import Unavailable, validation_error
from xmlpipeline.patterns.coordination import EventHandler, follow, follow_watcher, watch_thread
from xmlpipeline.patterns.kernel import Event, Gap, StreamPump, TooSlow, new_id
from xmlpipeline.patterns.orchestrations import usage
from xmlpipeline.patterns.orchestrations.api.history import Frame, frame_of
from xmlpipeline.patterns.orchestrations.api.position import Position, Stage
from xmlpipeline.patterns.orchestrations.api.requests import OrchestrationMessage
from xmlpipeline.patterns.orchestrations.records import COORDINATOR, EVENT_KINDS, EVENT_PREFIX, Run, read_run
from xmlpipeline.patterns.orchestrations.service import start
from xmlpipeline.web.sse import LAST_EVENT_ID, NO_MORE_EVENTS, EventStream, EventWriter

_LIVE = ("token", "reasoning", "model_failed")
_COMPLETED = EVENT_PREFIX + "orchestration_completed"


async def stream_new_run(pump: StreamPump, id: str, body: OrchestrationMessage, large: bool) -> EventStream:
    """Start a run and stream it. It is watched first, so no token is missed; a refusal is still a status."""
    run_id = new_id()
    with ExitStack() as starting:
        watcher = starting.enter_context(watch_thread(pump, run_id, {*EVENT_KINDS, *_LIVE}))
        run = await start(pump, id, run_id, body.message, body.session_id, large=large)
        watching = starting.pop_all()

    async def produce(writer: EventWriter) -> None:
        with watching:
            await _OrchestrationStream(pump, run, writer, None).send_all(partial(follow_watcher, watcher))

    return EventStream(produce)


async def stream_run(pump: StreamPump, run: Run, position: Position | None) -> EventStream:
    """Stream a run from its start, or from a position. Tokens were missed, so the answer comes at the end."""
    if position is not None:
        if position.run_id != run.id:
            raise validation_error(LAST_EVENT_ID, "belongs to another run")
        if position.stage is Stage.COMPLETE and run.status != "running":
            later = await pump.journal.thread_events(run.id, *EVENT_KINDS - {_COMPLETED}, after=position.seq)
            if not later:
                return NO_MORE_EVENTS

    async def produce(writer: EventWriter) -> None:
        stream = _OrchestrationStream(pump, run, writer, position)
        await stream.send_all(partial(follow, pump, run.id, EVENT_KINDS))

    return EventStream(produce)


class _OrchestrationStream:
    def __init__(self, pump: StreamPump, run: Run, writer: EventWriter, position: Position | None) -> None:
        self._journal = pump.journal
        self._run = run
        self._ids = {"run_id": run.id, "session_id": run.session_id, "thread_id": run.id}
        self._writer = writer
        self._resuming = position is not None
        self._position = position or Position(run.id)
        self._following = trio.CancelScope()
        self._steps = 0
        self._sent_error = False
        self._last: Frame | None = None

    async def send_all(self, source: Callable[[EventHandler], Awaitable[None]]) -> None:
        if not self._resuming:
            await self._send("start", **self._ids)
        try:
            with self._following:
                await source(self._handle)
            await self._finish(await read_run(self._journal, self._run.id))
        except (TooSlow, Gap, Unavailable):
            lost = f"the stream was lost, but not the run: see /api/orchestrations/runs/{self._run.id}"
            await self._send("error", **self._ids, error=lost, message=lost)

    async def _handle(self, event: Event) -> None:
        if event.kind in _LIVE:
            if COORDINATOR in event.agents:
                await self._handle_live(event)
            return
        frame, position = frame_of(event), self._position
        if event.kind == _COMPLETED:
            self._last = frame
            self._following.cancel()  # What its entities set going may keep the thread active for longer.
            return
        self._steps += frame["event"] == "delegation_completed"
        self._sent_error |= frame["event"] == "error"
        if event.seq > position.seq:
            position.seq, position.stage = event.seq, Stage.RUNNING
            if frame["event"] == "tool_call":
                position.clear_text()
            if frame["event"] != "reasoning":
                await self._writer.send(frame, id=str(position))

    async def _handle_live(self, event: Event) -> None:
        if event.kind == "token":
            await self._send_text(event.fields["text"])
        elif event.kind == "reasoning":
            await self._send("reasoning_delta", delta=event.fields["text"])
        else:
            await self._retract()

    async def _send_text(self, delta: str) -> None:
        self._position.add_text(delta)
        await self._send("content_delta", delta=delta)

    async def _retract(self) -> None:
        if self._position.length:
            self._position.clear_text()
            await self._send("content_reset")

    async def _finish(self, run: Run) -> None:
        position = self._position
        if run.content is not None:
            # No model wrote it, or not all of its tokens came here.
            if not position.has_start_of(run.content):
                await self._retract()
            if rest := run.content[position.length :]:
                await self._send_text(rest)
            await self._close(Stage.CHUNK, {"event": "chunk", "content": run.content})
        if run.error is not None and not self._sent_error:
            error = {"event": "error", "run_id": run.id, "error": run.error, "message": run.error}
            await self._close(Stage.ERROR, error)
        if self._last is not None:
            await self._close(Stage.COMPLETED, self._last)
        used = attrs.asdict(await usage.of_run(self._journal, run.id))
        outcome = {"content": run.content, "status": run.status, "usage": used, "error": run.error}
        await self._close(Stage.COMPLETE, {"event": "complete", **self._ids, **outcome, "steps": self._steps})

    async def _close(self, stage: Stage, frame: Frame) -> None:
        if self._position.stage < stage:
            self._position.stage = stage
            await self._writer.send(frame, id=str(self._position))

    async def _send(self, name: str, /, **fields: Any) -> None:
        await self._writer.send({"event": name, **fields}, id=str(self._position))
