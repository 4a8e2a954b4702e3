"""One run of a handler on one message, from its slot to its checked outputs."""

import inspect
import logging
import math
import traceback
from collections.abc import Awaitable, Callable, Mapping
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import Any, TypeVar

import attrs
import trio

from xmlpipeline.errors import Refusal
from xmlpipeline.journal import Effects
from xmlpipeline.journal.driver import on_virtual_clock
from xmlpipeline.payloads import Copies, Document
from xmlpipeline.pump.approvals import Approval, awaiting_verdict, judge, read_approval
from xmlpipeline.pump.environment import StepEnvironment
from xmlpipeline.pump.failures import AgentError, PermanentError
from xmlpipeline.pump.offloading import is_large, is_long, offload
from xmlpipeline.pump.outbox import Outbox
from xmlpipeline.pump.recovery import load_payload, preload_payload
from xmlpipeline.pump.registry import ValidatedMessage
from xmlpipeline.pump.resources import Resources
from xmlpipeline.pump.retries import awaited_letters, revive_awaited
from xmlpipeline.pump.state import Delivery
from xmlpipeline.pump.stored_json import require_text_keys, to_json
from xmlpipeline.pump.unlisted import limited_wait
from xmlpipeline.settings.specs import CONSOLE, AgentSpec

log = logging.getLogger("xmlpipeline")

T = TypeVar("T")

ENDED = "this step has ended, so its Context can no longer be used"

TICK = 0.001
"""How exact a step's timeout is, in seconds. Steps that begin within it share one deadline."""

Outputs = tuple[ValidatedMessage | None, bool, str | None]
"""A step's last message, whether that is forwarded, and its new state."""


@attrs.frozen
class Forward:
    """Return this to hand the work to a peer, and with it the duty to answer."""

    to: str
    payload: Any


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
        """Call the handler, inside `scope`. The caller then ends the step, in `completion`."""
        delivery = self.delivery
        if not self.live or (
            self.transitions.registry.need_approval and self.transitions.needs_approval(delivery)
        ):
            return None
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
        if on_virtual_clock():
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
            self.log_failure(PermanentError(error), self.transitions.sanitize(self.delivery.thread, error))
            self.transitions.update(self.delivery, failures=self.delivery.progress.failures + 1)
            self.transitions.fail(self.delivery, error)

    def refuse_cycle(self, asker: Delivery, address: str) -> None:
        if cycle := self.environment.scheduler.find_cycle(asker, address):
            raise AgentError(address, cycle, "refused")

    def check_forward(self, last: ValidatedMessage | None, forward: bool) -> None:
        """Refuse to forward an ask to an actor that waits for its asker. Call it again after any wait."""
        # This step is about to end, so an actor that waits only on it is no obstacle.
        if last is None or not forward or last.to == self.delivery.message.recipient:
            return
        if ask := self.transitions.memos.ask_of(self.delivery):
            self.refuse_cycle(ask[0], last.to)

    def log_failure(self, error: BaseException, text: str, mask: Callable[[str], str] = str) -> None:
        thread = self.delivery.thread
        if not isinstance(error, AgentError | PermanentError | Refusal):
            text = self.transitions.sanitize(
                thread, mask("".join(traceback.format_exception(error)).rstrip())
            )
        log.warning("%s failed in thread %s: %s", self.delivery.message.recipient, thread.id, text)

    def clear_crash_count(self) -> None:
        """The step has got further than before, or is only waiting: it is not what kills the process."""
        if self._start_recorded and not self.delivery.settled:
            self.transitions.update(self.delivery, crashes=0)
        if self._isolated:
            self.environment.isolation.release()
        self._start_recorded = self._isolated = False

    def close(self) -> None:
        """Let go of all that it holds. Its Context is of no more use."""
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

    async def _check(self, result: object) -> Outputs:
        if self.coroutines and (name := self._close_unawaited()):
            raise PermanentError(
                f"ctx.{name} was called without `await`, so it did nothing; it needs an `async def`"
            )
        if result is None:
            return None, False, None if self.state is None else self._changed_state(self.state)
        if isinstance(result, Forward):
            forward, check, to, value = True, self.transitions.registry.route, result.to, result.payload
        else:
            ask = self.transitions.memos.ask_of(self.delivery)
            to = ask[0].message.recipient if ask else CONSOLE
            forward, check, value = False, self.registry.answer, result
        if self.transitions.registry.has_documents and is_large(value := self.restored(value)):
            last = await offload(partial(check, self.spec, to, value))
        else:
            last = check(self.spec, to, value)
        if self.delivery.asker is not None:
            self.check_forward(last, forward)
        return last, forward, None if self.state is None else self._changed_state(self.state)

    async def _judge(self, last: ValidatedMessage | None, forward: bool) -> None:
        """Have the receivers' approval functions see what the step is about to send."""
        delayed = [message for message, _ in self.outbox.delayed] if self.outbox else []
        registry = self.transitions.registry
        if messages := awaiting_verdict(registry, [*self.sent, *delayed, last if forward else None]):
            self.scope.deadline = math.inf
            await judge(registry, messages)
            self.check_forward(last, forward)

    def _close_unawaited(self) -> str | None:
        """The name of the first coroutine that the handler got from its Context and never began."""
        unawaited = [c for c in self.coroutines if inspect.getcoroutinestate(c) == inspect.CORO_CREATED]
        for coroutine in unawaited:
            coroutine.close()
        return str(unawaited[0].__name__) if unawaited else None

    def _changed_state(self, state: dict[str, Any]) -> str | None:
        text = to_json(state, "ctx.state", self.registry.limits.max_payload)
        if text == self.delivery.thread.states.get(self.delivery.message.recipient, "{}"):
            return None
        require_text_keys(state)
        if self.spec.stateless:
            raise PermanentError(
                f"{self.spec.name} is stateless, so its handler cannot keep anything in ctx.state"
            )
        return text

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
