"""Runs today's handler on one recorded step, with the outcomes that it had then, and compares what it does.

The step is in no thread, and nothing that it does is committed. It is the kernel's own replay that hands it
the outcomes, so races, timeouts and abandoned calls go as they went.
"""

import json
from collections.abc import Awaitable, Callable, Iterator, Mapping, Sequence
from typing import Any

import attrs
import trio

from xmlpipeline.journal import Message, Progress, agent_of
from xmlpipeline.journal.memos import Memo, Published
from xmlpipeline.payloads import Payload
from xmlpipeline.pump import Context
from xmlpipeline.pump.environment import StepEnvironment
from xmlpipeline.pump.failures import describe as describe_error
from xmlpipeline.pump.failures import storable
from xmlpipeline.pump.recorder import recorded_start
from xmlpipeline.pump.registry import ValidatedMessage
from xmlpipeline.pump.replay import Replay
from xmlpipeline.pump.replay.calls import Operation, kind_of
from xmlpipeline.pump.replay.replay import Start
from xmlpipeline.pump.replay.tasks import Branch, current_branch
from xmlpipeline.pump.state import Delivery, LiveThread, StepMemos
from xmlpipeline.pump.step import Outputs, Step
from xmlpipeline.pump.tracebacks import format_traceback
from xmlpipeline.recording.differences import ABSENT, contrast, difference, shown
from xmlpipeline.recording.format import RecordedMessage, RecordedStep, ThreadExport
from xmlpipeline.recording.matching import RecordedCalls, describe, key_of, payload_difference
from xmlpipeline.recording.outcomes import Outcomes
from xmlpipeline.settings.specs import CONSOLE

GRACE = 1.0
"""Seconds that a handler's other tasks get, once one of them waits for something that never came."""


class Player(Step):
    """One run of a recorded step."""

    def __init__(
        self,
        environment: StepEnvironment,
        export: ThreadExport,
        recorded: RecordedStep,
        payload: Payload,
        state: dict[str, Any],
        outcomes: Outcomes,
    ) -> None:
        """Raises `Unfit`."""
        calls = {key_of(call, position): call for position, call in enumerate(recorded.calls, 1)}
        memos = {key: outcomes.memo(call, n) for n, (key, call) in enumerate(calls.items(), 1)}
        delivery = _delivery(export, recorded, payload, state)
        delivery.memos = StepMemos(memos, last_order=max((m.order for m in memos.values()), default=0))
        environment.scheduler.queue(delivery.agent)
        super().__init__(environment, delivery, trio.CancelScope())
        self.spec = self.registry.agents[delivery.agent]
        self.calls = RecordedCalls(memos, calls, export.instructions)
        self._recorded = recorded
        self._state_before = state
        self._difference: str | None = None
        self._unrecorded: str | None = None
        """The first new call of a step that had not ended. It may be one that was under way."""
        self._stopped = False

    async def play(self, state_after: dict[str, Any]) -> str | None:
        """The first difference, if there is one."""
        outputs: Outputs | None = None
        error: BaseException | None = None

        async def handle() -> None:
            nonlocal outputs, error
            current_branch.set(root := Branch())
            context = Context(self, root)
            context._replay = _Comparing(self, root)
            try:
                with self.scope:
                    outputs = await self.run(context)
            except (Exception, SystemExit) as raised:
                error = raised

        try:
            async with trio.open_nursery() as nursery:  # For a task with context variables of its own.
                nursery.start_soon(handle)
        finally:
            self._finish()
            if self.resources is not None:
                self.resources.release()
        return self._difference or next(filter(None, self._compare(outputs, error, state_after)), None)

    def check(self, operations: Sequence[Operation], task: str) -> bool:
        """Whether they are all in the recording. If not, or if that has no more, the step is stopped."""
        new = [each for each in operations if self.calls.exact(each, task) is None]
        unfinished = self._recorded.end is None
        if new and not unfinished:
            self.differ(self.calls.why_new(new[0], task))
        elif new or any(self.calls.given[each][1].outcome == "open" for each in operations):
            if new:
                self._unrecorded = self._unrecorded or self.calls.why_new(new[0], task)
            self._stopped = True
            delays = [call.order.delay or 0 for call in self.calls.required()]
            seconds = GRACE + 2 * sum(delays) if delays or not unfinished else 0
            self.scope.deadline = min(self.scope.deadline, trio.current_time() + seconds)
        return not new

    def differ(self, words: str) -> None:
        if self.live:
            self._difference = words
            self._finish()

    def abort(self, error: str) -> None:
        """The kernel cannot read an outcome, or the handler does not come for the one that is next."""
        due = [call for call in self.calls.required() if call.outcome != "open"]
        if error.startswith("replay diverged") and due:
            first = min(due, key=lambda call: call.order.number)
            error = contrast("a call is missing, or comes later", describe(first), "it waits for a later one")
        self.differ(error)

    def observe(self, name: str, facts: Mapping[str, Any]) -> Mapping[str, Any]:
        return {**facts, **(self._recorded.observed or {}).get(name, {})}

    async def wait(self, until: Callable[[], Awaitable[object]]) -> None:
        await until()

    async def _prepare(self) -> bool:
        return True

    def _finish(self) -> None:
        self.ended = True
        self.scope.cancel()
        self.delivery.need_memos().changed.unpark_all()

    def _compare(
        self, outputs: Outputs | None, error: BaseException | None, state_after: dict[str, Any]
    ) -> Iterator[str | None]:
        recorded = self._recorded
        if error is not None:
            today = f"raises {describe_error(error)}{self._place_of(error)}"
        else:
            today = "returns" if outputs else "waits" if self._stopped else "runs past its timeout"
        for call in self.calls.required():
            if call.outcome != "open" or (recorded.end is None and (self._unrecorded or not self._stopped)):
                yield self._unrecorded or contrast("a call is missing", describe(call), f"it {today}")
        if recorded.end == "raised" and error is not None:
            yield difference("its error", recorded.error, storable(describe_error(error)))
        elif recorded.end == "returned" and outputs is not None:
            yield from self._compare_outputs(*outputs[:2])
            yield difference(
                "its state", state_after, json.loads(outputs[2]) if outputs[2] else self._state_before
            )
        elif recorded.end is not None:
            then = "it returned" if recorded.end == "returned" else f"it raised {recorded.error}"
            yield contrast("it ends in another way", then, f"it {today}")

    def _place_of(self, error: BaseException) -> str:
        """The user's innermost frame, on lines of its own."""
        files = {vars(module).get("__file__", "") for module in self.registry.spec.modules.values()}
        own, _ = format_traceback(error, files)
        return "".join(f"\n  {line}" for line in own.splitlines()[:2])

    def _compare_outputs(self, last: ValidatedMessage | None, forward: bool) -> Iterator[str | None]:
        recorded, outbox = self._recorded, self.outbox
        sent: list[tuple[ValidatedMessage, dict[str, Any]]] = [
            *((message, {"after": after}) for message, after in (outbox.delayed if outbox else ())),
            *((message, {}) for message in self.sent),
        ]
        answer = last if recorded.asked and not forward else None
        if last is not None and answer is None:
            sent.append((last, {"forwarded": True} if recorded.asked and last.to != CONSOLE else {}))
        yield from _compare_messages("sends", recorded.sent, sent)
        if answer is not None and recorded.answer is not None:
            yield payload_difference("its answer", recorded.answer, answer)
        elif answer is not None or recorded.answer is not None:
            today = json.loads(answer.payload.view) if answer else ABSENT
            yield difference("its answer", ABSENT if answer else recorded.answer, today)
        starts = [(start[1], recorded_start(*start)) for start in (outbox.starts if outbox else ())]
        yield from _compare_messages("starts", recorded.started or (), starts)
        yield difference("what it tags", dict(recorded.tag_changes or {}), outbox.tags if outbox else {})


class _Comparing(Replay):
    """Gives a step the recorded outcomes, and does nothing new."""

    def __init__(self, player: Player, root: Branch) -> None:
        super().__init__(player, root)
        self.sequencer.unclaimed = player.calls
        self._player = player

    async def perform(
        self, operations: list[Operation], start: Start, timeout: float | None = None
    ) -> list[Memo]:
        await self.check_live()
        if kind_of(operations[0].name) == "publish":
            return [Memo(Published())]
        if not self._player.check(operations, self.branch.id):
            await trio.sleep_forever()

        async def refuse(*_: object) -> None:
            self._player.differ(f"it goes on waiting for {self._player.calls.given[operations[0]][2]}")

        return await super().perform(operations, refuse, timeout)


def _delivery(export: ThreadExport, step: RecordedStep, payload: Payload, state: dict[str, Any]) -> Delivery:
    thread = LiveThread(
        export.thread.id, key=export.thread.key, subject=step.user or "", tags=dict(step.tags or {})
    )
    thread.states[step.to] = json.dumps(state, separators=(",", ":"))
    progress = Progress("queued", step.attempt, approved=step.approval is not None, exempt=True)
    message = Message(
        step.message_id, thread.id, None, step.from_, step.to, payload.type_name, payload.view, payload.xml,
        payload.shown_xml, progress,
    )  # fmt: skip
    return Delivery(message, thread, agent_of(step.to), progress, phase="running")


def _compare_messages(
    verb: str, recorded: Sequence[RecordedMessage], today: Sequence[tuple[ValidatedMessage, dict[str, Any]]]
) -> Iterator[str | None]:
    for index in range(max(len(recorded), len(today))):
        old = recorded[index] if index < len(recorded) else None
        new, options = today[index] if index < len(today) else (None, {})
        if old is None or new is None or difference("", old.to, new.to):
            then = f"to {old.to}: {shown(old.payload)}" if old else "no more"
            now = f"to {new.to}: {shown(json.loads(new.payload.view))}" if new else "no more"
            headline = f"what it {verb} differs"
            if old and new and len(recorded) != len(today):
                headline += f", with {len(today)} in all in place of {len(recorded)}"
            yield contrast(headline, then, now)
            return
        what = f"what it {verb} to {new.to}"
        yield payload_difference(what, old.payload, new)
        yield difference(what, _options(attrs.asdict(old)), _options(options))


def _options(fields: dict[str, Any]) -> dict[str, Any]:
    return {k: v for k, v in fields.items() if v is not None and k not in ("to", "payload", "message_id")}
