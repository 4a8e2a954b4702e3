"""One run as server-sent events."""

import re
from typing import Annotated, Self

import attrs
import trio

from xmlpipeline.errors import validation_error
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
from xmlpipeline.web.sse import LAST_EVENT_ID, NO_MORE_EVENTS, EventStream, EventWriter


@attrs.frozen
class RunEventsQuery:
    events: Annotated[tuple[str, ...], "The types to send; `run_result` always comes"] = ()
    from_: Annotated[int, Range(0), "Begin after this many `task_completed` events"] = 0


@attrs.define
class _Position:
    """How far a client has got. It is the `id` of each frame but the live ones: `17`, or `17.1`."""

    seq: int = 0
    closing: int = 0
    """How many of the two closing frames have been sent."""

    @classmethod
    def parse(cls, text: str) -> Self:
        if (found := re.fullmatch(r"([0-9]{1,15})(?:\.([12]))?", text)) is None:
            raise validation_error(LAST_EVENT_ID, "is not the id of a frame of a run's stream")
        return cls(int(found[1]), int(found[2] or 0))

    def __str__(self) -> str:
        return f"{self.seq}.{self.closing}" if self.closing else str(self.seq)


@api.route("GET", "/api/runs/{id}/events", role=Role.VIEWER, headers={LAST_EVENT_ID: "Overrides `from`"})
async def stream_task_run(call: Call, id: str, query: RunEventsQuery) -> EventStream:
    """A run's events so far, then the rest as they happen, and last its result."""
    pump, last = call.pump, call.header(LAST_EVENT_ID)
    run, subscription = await Runs(pump).find(id), Subscription.of(query.events)
    position, skipped = (_Position.parse(last), 0) if last else (_Position(), query.from_)
    if position.closing == 2 and run.finished:
        kinds = events.KINDS - {RUN_ENDED}
        if not await pump.journal.thread_events(run.thread_id, *kinds, after=position.seq, limit=1):
            return NO_MORE_EVENTS

    async def produce(writer: EventWriter) -> None:
        try:
            await _RunStream(pump, run, subscription, position, skipped, writer).send_all()
        except* (TooSlow, Gap):
            pass  # It ends with no result, and the client resumes from the last id that it saw.

    return EventStream(produce)


@attrs.define
class _RunStream:
    _pump: StreamPump
    _run: Run
    _subscription: Subscription
    _position: _Position
    _outputs_to_skip: int
    _writer: EventWriter
    _following: trio.CancelScope = attrs.field(init=False, factory=trio.CancelScope)

    async def send_all(self) -> None:
        await self._writer.comment()
        with self._following:
            await follow(self._pump, self._run.thread_id, events.KINDS, self._handle)
        reader, position = Runs(self._pump).reader, self._position
        run = await reader.run(self._run.id)
        if run is not None and run.finished:
            results = await reader.results(run.id)
            if position.closing < 1:
                position.closing = 1
                await self._send(events.ensemble_completed(run, results), str(position))
            position.closing = 2
            await self._writer.send(run_result(run, results), event=RUN_RESULT, id=str(position))

    async def _handle(self, event: Event) -> None:
        if event.kind == RUN_ENDED:
            self._following.cancel()  # What its tools set going may keep the thread active for longer.
            return
        if event.seq:
            if event.seq <= self._position.seq:
                return
            self._position = _Position(event.seq)
        if not self._outputs_to_skip:
            await self._send(event, str(self._position) if event.seq else None)
        elif type_of(event) == "task_completed":
            self._outputs_to_skip -= 1

    async def _send(self, event: Event, id: str | None) -> None:
        if self._subscription.wants(type_of(event), self._run.id):
            await self._writer.send(frame_of(event), event=type_of(event), id=id)
