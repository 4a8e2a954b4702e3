"""The socket /ws/runs: the events of all runs, and frames that submit, steer and review."""

from collections.abc import Mapping
from typing import Annotated, Any, ClassVar, Literal

import attrs
import trio

from xmlpipeline.errors import validation_error
from xmlpipeline.patterns.kernel import Event, Filter, Gap, TooSlow, Watcher, now
from xmlpipeline.patterns.runs import events, reviews
from xmlpipeline.patterns.runs.api.base import api, run_error
from xmlpipeline.patterns.runs.api.frames import RUN_ENDED, RUN_RESULT, Subscription, frame_of, type_of
from xmlpipeline.patterns.runs.api.greeting import hello
from xmlpipeline.patterns.runs.api.replies import RunAccepted, run_result
from xmlpipeline.patterns.runs.api.requests import ReviewDecision, RunRequest
from xmlpipeline.patterns.runs.records import run_id_of
from xmlpipeline.patterns.runs.service import Runs
from xmlpipeline.web.audit import READ_ONLY, Action
from xmlpipeline.web.errors import HttpError
from xmlpipeline.web.grants import Role
from xmlpipeline.web.json_types import Range
from xmlpipeline.web.routing import Command
from xmlpipeline.web.sockets import TRY_AGAIN_LATER, Close, Socket, echo

HEARTBEAT = 15.0

_WATCHED = Filter(events=events.KINDS | {"thread_updated"})
_ACKS = {"run_request": "run_ack", "run_control": "run_control_ack"}

Frame = dict[str, Any]


@attrs.frozen
class RunsSocketQuery:
    since: Annotated[int | None, Range(0), "Resume after this `seq`"] = None


@attrs.frozen
class ControlFrame:
    run_id: str
    action: Literal["cancel", "switch_model"]
    model: str | None = None


@attrs.frozen
class SubscribeFrame:
    events: tuple[str, ...] | None = None
    run_id: str | None = None


@attrs.frozen(kw_only=True)
class ReviewFrame(ReviewDecision):
    review_id: str


class _RunsSocket:
    def __init__(self, socket: Socket, watcher: Watcher) -> None:
        self._socket = socket
        self._watcher = watcher
        self._runs = Runs(socket.pump)
        self._subscription = Subscription()
        self._submitted: set[str] = set()
        # Held to answer a frame or to send an event, so that an ack comes before what follows from it.
        self._send_lock = trio.Lock()

    async def run(self) -> None:
        await self._socket.serve(self._answer, _refusal, self._send_events, self._send_heartbeats)

    async def _send_heartbeats(self) -> None:
        while True:
            await trio.sleep(HEARTBEAT)
            await self._socket.send({"type": "heartbeat", "serverTimeMs": now() // 1000})

    async def _send_events(self) -> None:
        try:
            while True:
                for event in await self._watcher.receive():
                    assert isinstance(event, Event)
                    async with self._send_lock:
                        await self._handle(event)
        except TooSlow:
            raise Close(TRY_AGAIN_LATER, "too slow; reconnect with ?since= and the last seq seen") from None
        except Gap:
            raise Close(TRY_AGAIN_LATER, "some events are gone; reconnect with no ?since=") from None

    async def _handle(self, event: Event) -> None:
        run_id = run_id_of(event.thread_id or "")
        if event.kind != "thread_updated":
            await self._send(event)
            if event.kind == RUN_ENDED:
                await self._send_result(run_id)
        elif event.fields["status"] in ("killed", "error"):
            run = await self._runs.reader.run(run_id)
            if run is not None and run.cut_short:
                ended = events.ensemble_completed(run, await self._runs.reader.results(run_id))
                await self._handle(attrs.evolve(ended, seq=event.seq))

    async def _send(self, event: Event) -> None:
        if self._subscription.wants(type_of(event), run_id_of(event.thread_id or "")):
            await self._socket.send(frame_of(event))

    async def _send_result(self, run_id: str) -> None:
        if run_id not in self._submitted:
            return
        self._submitted.remove(run_id)
        if self._subscription.wants(RUN_RESULT, run_id) and (run := await self._runs.reader.run(run_id)):
            await self._socket.send(run_result(run, await self._runs.reader.results(run_id)))

    async def _answer(self, frame: Any) -> None:
        command = self._socket.command(frame, "type")
        fields = {key: value for key, value in frame.items() if key not in ("type", "requestId")}
        async with self._send_lock:
            answer = await self._socket.perform(command, fields, self)
            await self._socket.send({**answer, **echo(frame, "requestId")})

    async def _submit(self, asked: RunRequest) -> Frame:
        run = await self._runs.submit(asked.request(), large=self._socket.large_frame)
        self._submitted.add(run.id)
        return {"type": "run_ack", **api.codec.write(RunAccepted.of(run))}

    async def _control(self, control: ControlFrame) -> Frame:
        if control.action == "cancel":
            await self._runs.cancel(control.run_id)
        elif control.model is None:
            raise validation_error("model", "is required")
        else:
            await self._runs.switch_model(control.run_id, control.model)
        status = "CANCELLING" if control.action == "cancel" else "APPLIED"
        return {"type": "run_control_ack", **api.codec.write(control), "status": status}

    async def _decide(self, review: ReviewFrame) -> Frame:
        pump = self._socket.pump
        await reviews.decide(pump, review.review_id, review.effective_decision, review.revised_output)
        return {
            "type": "review_ack",
            "reviewId": review.review_id,
            "decision": review.decision,
            "status": "APPLIED",
        }

    async def _subscribe(self, asked: SubscribeFrame) -> Frame:
        self._subscription = Subscription.of(asked.events, asked.run_id)
        return {"type": "subscribe_ack", "events": self._subscription.types, "runId": asked.run_id}

    async def _ping(self, _body: None) -> Frame:
        return {"type": "pong"}

    COMMANDS: ClassVar[Mapping[str, Command]] = {
        "run_request": Command(Role.OPERATOR, RunRequest, _submit, Action("run.submit", "{reply[runId]}")),
        "run_control": Command(
            Role.OPERATOR,
            ControlFrame,
            _control,
            Action("run.{body.action}", "{body.run_id}", "{body.model}"),
        ),
        "review_decision": Command(
            Role.OPERATOR,
            ReviewFrame,
            _decide,
            Action("review.decide", "{body.review_id}", "{body.decision}"),
        ),
        "subscribe": Command(Role.VIEWER, SubscribeFrame, _subscribe, READ_ONLY),
        "ping": Command(Role.VIEWER, None, _ping, READ_ONLY),
    }


@api.socket("/ws/runs", role=Role.VIEWER, commands=_RunsSocket.COMMANDS)
async def watch_task_runs(socket: Socket, query: RunsSocketQuery) -> None:
    """The events of all runs as they happen; it also takes requests."""
    with socket.pump.watch(query.since, _WATCHED) as watcher:
        await socket.send(await hello(socket.pump.journal, watcher.seq, resuming=query.since is not None))
        await _RunsSocket(socket, watcher).run()


def _refusal(frame: Any, failure: HttpError) -> Frame:
    """The frame that refuses a request: its ack if it has one, because that is what its client waits for."""
    frame = frame if isinstance(frame, dict) else {}
    return {
        "type": _ACKS.get(str(frame.get("type")), "error"),
        "runId": None,
        "status": "REJECTED",
        **echo(frame, "requestId", "runId", "action", "model", "reviewId"),
        **api.codec.write(run_error(failure)),
    }
