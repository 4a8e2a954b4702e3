"""A new run as server-sent events."""

from contextlib import ExitStack
from typing import Any

import attrs
import trio

from xmlpipeline.errors import Unavailable
from xmlpipeline.patterns.coordination import follow_watcher, watch_thread
from xmlpipeline.patterns.kernel import Event, Gap, StreamPump, TooSlow, Watcher, new_id
from xmlpipeline.patterns.orchestrations import usage
from xmlpipeline.patterns.orchestrations.api.history import Frame, frame_of
from xmlpipeline.patterns.orchestrations.api.requests import OrchestrationMessage
from xmlpipeline.patterns.orchestrations.records import COORDINATOR, EVENT_KINDS, Run, read_run
from xmlpipeline.patterns.orchestrations.service import start
from xmlpipeline.web.sse import EventStream, EventWriter

_LIVE = ("token", "reasoning", "model_failed")


async def stream_new_run(pump: StreamPump, id: str, body: OrchestrationMessage, large: bool) -> EventStream:
    """Start a run and stream it. It is watched first, so no token is missed; a refusal is still a status."""
    run_id = new_id()
    with ExitStack() as starting:
        watcher = starting.enter_context(watch_thread(pump, run_id, {*EVENT_KINDS, *_LIVE}))
        run = await start(pump, id, run_id, body.message, body.session_id, large=large)
        watching = starting.pop_all()

    async def produce(writer: EventWriter) -> None:
        with watching:
            await _OrchestrationStream(pump, run, writer).send_all(watcher)

    return EventStream(produce)


class _OrchestrationStream:
    def __init__(self, pump: StreamPump, run: Run, writer: EventWriter) -> None:
        self._journal = pump.journal
        self._run = run
        self._ids = {"run_id": run.id, "session_id": run.session_id, "thread_id": run.id}
        self._writer = writer
        self._following = trio.CancelScope()
        self._written: list[str] = []
        """The deltas of what may be the answer."""
        self._sent_error = False
        self._last: Frame | None = None

    async def send_all(self, watcher: Watcher) -> None:
        await self._send("start", **self._ids)
        try:
            with self._following:
                await follow_watcher(watcher, self._handle)
            await self._finish(await read_run(self._journal, self._run.id))
        except (TooSlow, Gap, Unavailable):
            lost = f"the stream was lost, but not the run: see /api/orchestrations/runs/{self._run.id}"
            await self._send("error", **self._ids, error=lost)

    async def _handle(self, event: Event) -> None:
        if event.kind in _LIVE:
            if COORDINATOR in event.agents:
                await self._handle_live(event)
            return
        frame = frame_of(event)
        if frame["event"] == "orchestration_completed":
            self._last = frame
            self._following.cancel()  # What its entities set going may keep the thread active for longer.
        elif frame["event"] != "reasoning":
            if frame["event"] == "tool_call":
                self._written.clear()
            self._sent_error |= frame["event"] == "error"
            await self._writer.send(frame)

    async def _handle_live(self, event: Event) -> None:
        if event.kind == "token":
            self._written.append(event.fields["text"])
            await self._send("content_delta", delta=event.fields["text"])
        elif event.kind == "reasoning":
            await self._send("reasoning_delta", delta=event.fields["text"])
        else:
            await self._retract()

    async def _retract(self) -> None:
        if self._written:
            self._written.clear()
            await self._send("content_reset")

    async def _finish(self, run: Run) -> None:
        if run.content is not None:
            # No model wrote it, or not all of its tokens came here.
            if not run.content.startswith("".join(self._written)):
                await self._retract()
            if rest := run.content.removeprefix("".join(self._written)):
                await self._send("content_delta", delta=rest)
        if run.error is not None and not self._sent_error:
            await self._send("error", run_id=run.id, error=run.error)
        if self._last is not None:
            await self._writer.send(self._last)
        used = attrs.asdict(await usage.of_run(self._journal, run.id))
        await self._send(
            "complete", **self._ids, content=run.content, status=run.status, usage=used, error=run.error
        )

    async def _send(self, name: str, /, **fields: Any) -> None:
        await self._writer.send({"event": name, **fields})
