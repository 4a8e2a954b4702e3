"""One run as server-sent events."""

from typing import Annotated

import attrs
import trio

from xmlpipeline.patterns.coordination import follow
from xmlpipeline.patterns.kernel import Event, Gap, StreamPump, TooSlow
from xmlpipeline.patterns.runs import events
from xmlpipeline.patterns.runs.api.base import api
from xmlpipeline.patterns.runs.api.frames import RUN_ENDED, RUN_RESULT, Subscription, frame_of, type_of
from xmlpipeline.patterns.runs.api.replies import run_result
from xmlpipeline.patterns.runs.records import Run
from xmlpipeline.patterns.runs.service import Runs
from xmlpipeline.web.grants import Role
from xmlpipeline.web.json_types import Range
from xmlpipeline.web.routing import Call
from xmlpipeline.web.sse import EventStream, EventWriter


@attrs.frozen
class RunEventsQuery:
    events: Annotated[tuple[str, ...], "The types to send; `run_result` always comes"] = ()
    from_: Annotated[int, Range(0), "Begin after this many `task_completed` events"] = 0


@api.route("GET", "/api/runs/{id}/events", role=Role.VIEWER)
async def stream_task_run(call: Call, id: str, query: RunEventsQuery) -> EventStream:
    """A run's events so far, then the rest as they happen, and last its result."""
    pump = call.pump
    run, subscription = await Runs(pump).find(id), Subscription.of(query.events)

    async def produce(writer: EventWriter) -> None:
        try:
            await _RunStream(pump, run, subscription, query.from_, writer).send_all()
        except* (TooSlow, Gap):
            pass  # It ends with no result, and the client resumes with `from`.

    return EventStream(produce)


@attrs.define
class _RunStream:
    _pump: StreamPump
    _run: Run
    _subscription: Subscription
    _outputs_to_skip: int
    _writer: EventWriter
    _following: trio.CancelScope = attrs.field(init=False, factory=trio.CancelScope)

    async def send_all(self) -> None:
        await self._writer.comment()
        with self._following:
            await follow(self._pump, self._run.thread_id, events.KINDS, self._handle)
        reader = Runs(self._pump).reader
        run = await reader.run(self._run.id)
        if run is not None and run.finished:
            results = await reader.results(run.id)
            await self._send(events.ensemble_completed(run, results))
            await self._writer.send(run_result(run, results), event=RUN_RESULT)

    async def _handle(self, event: Event) -> None:
        if event.kind == RUN_ENDED:
            self._following.cancel()  # What its tools set going may keep the thread active for longer.
        elif not self._outputs_to_skip:
            await self._send(event)
        elif type_of(event) == "task_completed":
            self._outputs_to_skip -= 1

    async def _send(self, event: Event) -> None:
        if self._subscription.wants(type_of(event), self._run.id):
            await self._writer.send(frame_of(event), event=type_of(event))
