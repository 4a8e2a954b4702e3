"""One run of a handler on one message, from its slot to its transaction."""

import inspect
import json
import logging
import math
import traceback
from collections.abc import Awaitable, Callable, Mapping
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import Any, TypeVar

import attrs
import trio

from xmlpipeline.backoff import backoff_delay
from xmlpipeline.errors import Invalid, Refusal, TooLarge
from xmlpipeline.journal import Effects, Journal, JournalError
from xmlpipeline.journal.memos import Memo
from xmlpipeline.payloads import Copies, Document
from xmlpipeline.pump.approvals import Approval, awaiting_verdict, judge, read_approval
from xmlpipeline.pump.events import EventBus
from xmlpipeline.pump.failures import AgentError, PermanentError, describe, is_permanent
from xmlpipeline.pump.labels import require_few_tags
from xmlpipeline.pump.offloading import is_large, is_long, offload
from xmlpipeline.pump.outbox import Outbox
from xmlpipeline.pump.recovery import load_payload, preload_payload, revalidate
from xmlpipeline.pump.registry import ValidatedMessage
from xmlpipeline.pump.resources import Resources
from xmlpipeline.pump.retries import awaited_letters, revive_awaited
from xmlpipeline.pump.scheduler import Scheduler
from xmlpipeline.pump.state import Delivery
from xmlpipeline.pump.tracing import TraceQueue
from xmlpipeline.pump.transitions import Transitions
from xmlpipeline.pump.unlisted import limited_wait
from xmlpipeline.settings.specs import CONSOLE, AgentSpec

log = logging.getLogger("xmlpipeline")

T = TypeVar("T")

_CONTAINERS = (dict, list, tuple)

ENDED = "this step has ended, so its Context can no longer be used"

MAX_BACKOFF = 300.0
TICK = 0.001
"""How exact a step's timeout is, in seconds. Steps that begin within it share one deadline."""

Outputs = tuple[ValidatedMessage | None, bool, str | None]
"""A step's last message, whether that is forwarded, and its new state."""


@attrs.frozen
class Forward:
    """Return this to hand the work to a peer, and with it the duty to answer."""

    to: str
    payload: Any


@attrs.define
class StepEnvironment:
    """What all steps share."""

    transitions: Transitions
    scheduler: Scheduler
    events: EventBus
    journal: Journal
    isolation: trio.Semaphore = attrs.field(factory=lambda: trio.Semaphore(1))
    """Held by the one step at a time that runs to show whether it kills the process."""
    clock: trio.abc.Clock = attrs.field(init=False)
    """The workers'. Reading it here costs a third of `trio.current_time`, twice in each step."""
    traces: TraceQueue | None = None
    """None unless traces are on."""
    closing: bool = False
    """Steps are being cancelled, to run again after a restart."""
    nursery: trio.Nursery = attrs.field(init=False)
    """The workers'."""
    commit_with_starts: Callable[[Delivery, Outbox, Callable[[], bool]], Awaitable[None]] = attrs.field(
        init=False
    )
    """The function of that name in `starts`, which is built on the engine."""


class Step:
    """One attempt at a delivery. It keeps the spec that it began with, and sends by the receivers' newest."""

    __slots__ = (
        "_copies", "_isolated", "_left", "_start_recorded", "_waits", "approval", "coroutines", "delivery",
        "effects", "ended", "environment", "outbox", "queue", "registry", "resources", "scope", "sent",
        "spec", "state", "tags_read", "transitions",
    )  # fmt: skip

    spec: AgentSpec

    def __init__(self, environment: StepEnvironment, delivery: Delivery, scope: trio.CancelScope) -> None:
        self.environment = environment
        self.transitions = environment.transitions
        self.registry = self.transitions.registry
        self.delivery = delivery
        self.queue = environment.scheduler.queues[delivery.agent]
        self.scope = delivery.scope = scope
        self.sent: list[ValidatedMessage] = []
        self.coroutines: list[Any] = []
        self.state: dict[str, Any] | None = None
        self.effects: tuple[Effects, ...] = ()
        self.outbox: Outbox | None = None
        self.approval: Approval | None = None
        self.tags_read: Mapping[str, str] | None = None
        self.ended = False
        self.resources: Resources | None = None
        self._copies: Copies | None = None
        self._waits = 0
        self._left = math.inf
        self._start_recorded = self._isolated = False

    @property
    def live(self) -> bool:
        """Whether what it does still counts."""
        return self.delivery.phase == "running" and not (self.ended or self.environment.closing)

    async def run(self, context: object) -> Outputs | None:
        """Call the handler, inside `scope`. The caller then calls `succeed`, or outside the scope `fail`."""
        if not self.live or self.transitions.needs_approval(self.delivery):
            return None
        delivery = self.delivery
        if self.registry.unlisted.servers and (reasons := self._why_tools_are_missing()):
            log.warning("%s waits in thread %s: %s", delivery.agent, delivery.thread.id, "; ".join(reasons))
            with limited_wait(reasons):
                await self.wait(self.transitions.swapped.park)
            return None
        if (long := is_long(delivery.message.xml)) or delivery.progress.approved:
            self.scope.deadline = math.inf
            if delivery.progress.approved:
                self.approval = await read_approval(self.environment.journal, delivery.message)
            if long:
                await preload_payload(self.transitions, delivery, with_value=True)
            if not self.live or self.transitions.needs_approval(delivery):
                return None
            self.registry = self.transitions.registry
        if (resources := self.registry.resources) is not None:
            self.resources = resources
            resources.acquire()
        self.spec, payload = load_payload(self.transitions, delivery)
        delivery.payload = None
        value = self.noted(payload.value) if self.registry.has_documents else payload.value
        if (delivery.maybe_crashed or delivery.memos is not None) and not await self._prepare():
            return None
        deadline = self.environment.clock.current_time() + self.spec.timeout
        if abs(self.scope.deadline - deadline) > TICK:
            self.scope.deadline = deadline
        handler = self.spec.handler
        assert handler is not None
        if delivery.agent in self.registry.with_async_handler:
            result = await handler(value, context)
        else:
            result = await self.call(handler, value, context)
        outputs = await self._check(result)
        if self.transitions.registry.approval_functions:
            await self._judge(*outputs[:2])
        return outputs

    def noted(self, value: T) -> T:
        """`value`, which the handler is about to get. If it is a document, its copies will be known."""
        if isinstance(value, Document):
            self._copies = self._copies or Copies()
            self._copies.note(value)
        return value

    def restored(self, value: object) -> object:
        """`value`; or, for a plain copy of a document that the handler got, that document as edited."""
        return value if self._copies is None else self._copies.restored(value)

    def observe(self, name: str, facts: Mapping[str, Any]) -> Mapping[str, Any]:
        self.transitions.recorder(self.delivery).part(f"observed {name}", observed={name: facts})
        return facts

    def is_large(self, value: object) -> bool:
        return self.transitions.registry.has_documents and is_large(value)

    async def commit_outbox(self, outbox: Outbox, outputs: Outputs) -> None:
        """Commit a step that has an outbox, inside `scope`. `succeed` then has no outputs to commit."""
        commit = partial(self._commit_outbox, outbox, *outputs)
        if outbox.starts and self.live:
            self.scope.deadline = math.inf
            await self.environment.commit_with_starts(self.delivery, outbox, commit)
        else:
            commit()

    def succeed(self, outputs: Outputs | None) -> None:
        if outputs is not None and self.live:
            self._commit(*outputs)
        self._end()

    async def fail(self, error: BaseException | None, memos: Mapping[str, Memo]) -> None:
        """`error` is None where the scope was cancelled. `memos` are as the handler has left them."""
        try:
            if self.live:
                if error is None:
                    error = TimeoutError(
                        f"the step ran for longer than its timeout of {self.spec.timeout:g}s"
                    )
                await self._fail(error, memos)
        except JournalError:
            self.environment.closing = True  # Before this cancels the other steps.
            raise
        finally:
            self._end()

    async def wait(self, until: Callable[[], Awaitable[object]]) -> None:
        """Await something with no slot held and the step's timeout stopped."""
        self._waits += 1
        if self._waits == 1:
            self._left, self.scope.deadline = self.scope.deadline - trio.current_time(), math.inf
            self.queue.suspend(self.delivery)
        try:
            await until()
            if self._waits == 1:
                await self.queue.wait_for_slot()
        finally:
            # Cancelled by the handler's own scope, it cannot wait for a slot, and takes one over the limit.
            self._waits -= 1
            if self._waits == 0 and not self.ended:
                self.scope.deadline = trio.current_time() + self._left
                self.queue.resume(self.delivery)
            else:
                self.queue.fill_slots()

    async def call(self, function: Callable[..., Any], *args: Any) -> Any:
        """Call a function that may block, and await what it returns if that can be awaited."""
        result = await self.call_in_thread(function, *args)
        return await result if inspect.isawaitable(result) else result

    async def call_in_thread(self, function: Callable[..., Any], *args: Any) -> Any:
        """A virtual clock would jump while a thread ran, so there the function gets none."""
        if hasattr(trio.lowlevel.current_clock(), "autojump_threshold"):
            return function(*args)

        def call() -> list[Any]:
            with self.using_resources():
                return [function(*args)]

        [result] = await trio.to_thread.run_sync(call, abandon_on_cancel=True, limiter=self.queue.os_threads)
        return result

    def using_resources(self) -> AbstractContextManager[None]:
        """Keeps them open for code that may outlast the step."""
        return self.resources or nullcontext()

    def abort(self, error: str) -> None:
        """Make its message a dead letter at once, and cancel the handler."""
        if self.live:
            self.queue.failed = True
            self._log(PermanentError(error), self.transitions.sanitize(self.delivery.thread, error))
            self.transitions.update(self.delivery, failures=self.delivery.progress.failures + 1)
            self.transitions.fail(self.delivery, error)

    def refuse_cycle(self, asker: Delivery, address: str) -> None:
        if cycle := self.environment.scheduler.find_cycle(asker, address):
            raise AgentError(address, cycle, "refused")

    def clear_crash_count(self) -> None:
        """The step has got further than before, or is only waiting: it is not what kills the process."""
        if self._start_recorded and not self.delivery.settled:
            self.transitions.update(self.delivery, crashes=0)
        if self._isolated:
            self.environment.isolation.release()
        self._start_recorded = self._isolated = False

    def _end(self) -> None:
        delivery = self.delivery
        self.ended = True
        delivery.scope = None
        if self.resources is not None:
            self.resources.release()
        if delivery.memos is not None:
            delivery.memos.changed.unpark_all()
        if self._start_recorded or self._isolated:
            self.clear_crash_count()
        self.queue.leave(delivery)
        if delivery.settled:
            self.transitions.end(delivery)
        elif self.environment.closing:
            self.queue.move(delivery, "interrupted")
            self.transitions.update(delivery, attempt=delivery.progress.attempt + 1)
        else:
            if self.transitions.needs_approval(delivery):
                self.transitions.hold(delivery)
            else:
                self.queue.add_ready(delivery)
            revalidate(self.transitions, delivery)

    async def _check(self, result: object) -> Outputs:
        if self.coroutines and (name := self._close_unawaited()):
            raise PermanentError(
                f"ctx.{name} was called without `await`, so it did nothing; it needs an `async def`"
            )
        ask = self.transitions.ask_of(self.delivery)
        if isinstance(result, Forward):
            check, to, value = self.transitions.registry.route, result.to, result.payload
        elif result is not None:
            check, to, value = self.registry.answer, ask[0].message.recipient if ask else CONSOLE, result
        else:
            return None, False, self._changed_state()
        documents = self.transitions.registry.has_documents
        if documents and self.is_large(value := self.restored(value)):
            last = await offload(partial(check, self.spec, to, value))
            ask = self.transitions.ask_of(self.delivery)
        else:
            last = check(self.spec, to, value)
        if ask is not None and isinstance(result, Forward):
            self._refuse_forward(ask[0], last.to)
        return last, isinstance(result, Forward), self._changed_state()

    async def _judge(self, last: ValidatedMessage | None, forward: bool) -> None:
        """Have the receivers' approval functions see what the step is about to send."""
        delayed = [message for message, _ in self.outbox.delayed] if self.outbox else []
        registry = self.transitions.registry
        if messages := awaiting_verdict(registry, [*self.sent, *delayed, last if forward else None]):
            self.scope.deadline = math.inf
            await judge(registry, messages)
            if last is not None and forward and (ask := self.transitions.ask_of(self.delivery)):
                self._refuse_forward(ask[0], last.to)  # Again, since time has passed.

    def _close_unawaited(self) -> str | None:
        """The name of the first coroutine that the handler got from its Context and never began."""
        unawaited = [c for c in self.coroutines if inspect.getcoroutinestate(c) == inspect.CORO_CREATED]
        for coroutine in unawaited:
            coroutine.close()
        return str(unawaited[0].__name__) if unawaited else None

    def _commit(self, last: ValidatedMessage | None, forward: bool, state: str | None) -> None:
        if self.transitions.require_budget(self.delivery, len(self.sent) + (last is not None)):
            for effects in self.effects:
                self.transitions.committer.batch.apply(effects)
            self.queue.failed = False
            self.delivery.scope = None  # The worker may use it for its next step, so it is not cancelled.
            delivery = self.delivery
            if (
                delivery.memos is not None
                or self.state is not None
                or self.outbox is not None
                or self.tags_read is not None
                or delivery.progress.attempt > 1
                or (last is None and self.sent and delivery.asker is not None)
            ):
                self._record_return(last is not None and not forward, state)
            self.transitions.finish(self.delivery, self.sent, last, forward, state)

    def _commit_outbox(
        self, outbox: Outbox, last: ValidatedMessage | None, forward: bool, state: str | None
    ) -> bool:
        delivery, transitions = self.delivery, self.transitions
        if not self.live:
            return False
        if last is not None and forward and (ask := transitions.ask_of(delivery)):
            self._refuse_forward(ask[0], last.to)  # Again, since the starts' threads took time to load.
        require_few_tags(len(outbox.applied_to(delivery.thread.tags)))
        if not transitions.require_budget(
            delivery, len(self.sent) + outbox.message_count + (last is not None)
        ):
            return False
        outbox.commit(transitions, delivery)
        self._commit(last, forward, state)
        return True

    def _record_return(self, answered: bool, state: str | None) -> None:
        asked = self.transitions.ask_of(self.delivery) is not None
        self.transitions.recorder(self.delivery).step(
            saw_state=self.state is not None,
            new_state=state,
            end="returned",
            asked=asked,
            answered=asked and answered,
            tags_read=self.tags_read,
            **({} if self.outbox is None else self.outbox.recorded()),
        )

    def _refuse_forward(self, asker: Delivery, address: str) -> None:
        # This step is about to end, so an actor that waits only on it is no obstacle.
        if address != self.delivery.message.recipient:
            self.refuse_cycle(asker, address)

    def _changed_state(self) -> str | None:
        if self.state is None:
            return None
        text = to_json(self.state, "ctx.state", self.registry.limits.max_payload)
        if text == self.delivery.thread.states.get(self.delivery.message.recipient, "{}"):
            return None
        _require_text_keys(self.state)
        if self.spec.stateless:
            raise PermanentError(
                f"{self.spec.name} is stateless, so its handler cannot keep anything in ctx.state"
            )
        return text

    async def _fail(self, error: BaseException, memos: Mapping[str, Memo]) -> None:
        delivery, transitions = self.delivery, self.transitions
        self.ended = self.queue.failed = True
        self.clear_crash_count()
        text = transitions.sanitize(delivery.thread, describe(error))
        self._log(error, text)
        (recorder := transitions.recorder(delivery)).failure(text, error)
        failures = delivery.progress.failures + 1
        if is_permanent(error) or failures >= self.spec.retry.attempts:
            end = "raised" if error.__traceback__ else None  # Or else its timeout has stopped it.
            recorder.step(memos=memos, saw_state=self.state is not None, end=end, tags_read=self.tags_read)
            transitions.update(delivery, failures=failures)
            transitions.fail(delivery, text)
            return
        first = self.spec.retry.backoff
        delay = backoff_delay(failures, first, max(first, MAX_BACKOFF))
        attempt = delivery.progress.attempt + 1
        batch = transitions.update(delivery, attempt=attempt, failures=failures)
        fields = {"message_id": delivery.message.id, "error": text, "attempt": attempt, "delay": delay}
        transitions.record_event(delivery, "step_retried", fields)
        self.queue.move(delivery, "backoff")
        self.queue.suspend(delivery)
        with trio.CancelScope() as delivery.scope:
            await batch.committed()
            await trio.sleep(delay)

    def _log(self, error: BaseException, text: str) -> None:
        thread = self.delivery.thread
        if not isinstance(error, AgentError | PermanentError | Refusal):
            text = self.transitions.sanitize(thread, "".join(traceback.format_exception(error)).rstrip())
        log.warning("%s failed in thread %s: %s", self.delivery.message.recipient, thread.id, text)

    def _why_tools_are_missing(self) -> list[str]:
        name, memos = self.delivery.agent, self.delivery.memos
        return self.registry.unlisted.holds_up(
            name, self.registry.agents.get(name), memos.values if memos else ()
        )

    async def _prepare(self) -> bool:
        """Make ready to repeat a step. False if it is not to begin after all."""
        delivery = self.delivery
        if delivery.maybe_crashed and delivery.progress.crashes:
            await self.wait(self._isolate)
        if self.live and delivery.memos is not None and awaited_letters(delivery):
            await revive_awaited(self.transitions, self.environment.journal, delivery)
        if self.live and delivery.maybe_crashed and not self.queue.paused:
            # A crash is counted beforehand, and stays only if the process dies. With one, a step runs alone.
            delivery.maybe_crashed, self._start_recorded = False, True
            await self.transitions.update(delivery, crashes=delivery.progress.crashes + 1).committed()
        return self.live and not self.queue.paused

    async def _isolate(self) -> None:
        await self.environment.isolation.acquire()
        self._isolated = True


def _require_text_keys(state: object) -> None:
    """JSON would make `1` into "1", and the next step would not find what this one kept."""
    containers = [state]
    while containers:
        values = containers.pop()
        if isinstance(values, dict):
            if odd := [key for key in values if not isinstance(key, str)]:
                raise Invalid(f"the keys in ctx.state must be text, not {type(odd[0]).__name__}")
            values = list(values.values())
        if isinstance(values, list | tuple):
            containers += [value for value in values if isinstance(value, _CONTAINERS)]


def to_json(value: object, what: str, limit: int) -> str:
    """The stored form of a handler's own data."""
    try:
        text = json.dumps(value, separators=(",", ":"), allow_nan=False)
    except (TypeError, ValueError, RecursionError) as error:
        raise Invalid(f"{what} must hold only JSON values: {error}") from None
    if len(text) > limit:
        raise TooLarge(f"{what} is {len(text)} bytes as JSON, and limits.max_payload is {limit}")
    return text
