"""One run of a handler on one message, from its slot to its transaction."""

import inspect
import json
import logging
import math
import traceback
from collections.abc import Awaitable, Callable
from typing import Any

import attrs
import trio

from xmlpipeline.errors import Invalid, Refusal, TooLarge
from xmlpipeline.journal import Effects, Journal, agent_of
from xmlpipeline.pump.events import Hub
from xmlpipeline.pump.failures import AgentError, Fatal, describe, is_fatal
from xmlpipeline.pump.recovery import prepare_retry, recheck
from xmlpipeline.pump.registry import Parcel
from xmlpipeline.pump.scheduler import Lane
from xmlpipeline.pump.state import Delivery, find_cycle
from xmlpipeline.pump.transitions import Ledger
from xmlpipeline.settings.specs import CONSOLE, AgentSpec

log = logging.getLogger("xmlpipeline")

_CONTAINERS = (dict, list, tuple)

LONGEST_BACKOFF = 300.0
TICK = 0.001
"""For how many seconds steps follow each other in one task, and so how exact a step's timeout is."""

Outputs = tuple[Parcel | None, bool, str | None]
"""A step's last message, whether that is forwarded, and its new state."""


@attrs.frozen
class Forward:
    """Return this to hand the work to a peer, and with it the duty to answer."""

    to: str
    payload: Any


@attrs.define
class Stage:
    """What all steps share."""

    ledger: Ledger
    hub: Hub
    journal: Journal
    make_context: Callable[["Step"], object]
    quarantine: trio.Semaphore = attrs.field(factory=lambda: trio.Semaphore(1))
    """Held by the one step at a time that is being tried for having killed the process."""
    closing: bool = False
    """Steps are being cancelled, to run again after a restart."""


class Step:
    """A step keeps the spec that it began with. What it sends is checked against the receivers' newest."""

    __slots__ = (
        "_left", "_marked", "_occurrences", "_quarantined", "_waits", "coroutines", "delivery", "effects",
        "ended", "failed_asks", "lane", "ledger", "registry", "scope", "sent", "spec", "stage", "state",
    )  # fmt: skip

    spec: AgentSpec

    def __init__(self, stage: Stage, delivery: Delivery, lane: Lane, scope: trio.CancelScope) -> None:
        self.stage = stage
        self.ledger = stage.ledger
        self.registry = stage.ledger.registry
        self.delivery = delivery
        self.lane = lane
        self.scope = delivery.scope = scope
        self.sent: list[Parcel] = []
        self.coroutines: list[Any] = []
        self.state: dict[str, Any] | None = None
        self.effects: tuple[Effects, ...] = ()
        self.failed_asks: tuple[str, ...] = ()
        """The memos of the failures that the handler has been given since it last did something."""
        self.ended = False
        self._occurrences: dict[str, int] | None = None
        self._waits = 0
        self._left = math.inf
        self._marked = self._quarantined = False

    @property
    def live(self) -> bool:
        """Whether what it does still counts."""
        return not (self.ended or self.delivery.settled or self.stage.closing)

    async def run(self) -> Outputs | None:
        """Call the handler, inside `scope`. The caller then calls `succeed`, or outside the scope `fail`."""
        if not self.live:
            return None
        delivery = self.delivery
        self.spec, payload = recheck(self.registry, delivery)
        delivery.payload = None
        if delivery.suspect:
            await self._stand_trial()
        deadline = trio.current_time() + self.spec.timeout
        if abs(self.scope.deadline - deadline) > TICK:
            self.scope.deadline = deadline
        handler, context = self.spec.handler, self.stage.make_context(self)
        assert handler is not None
        if delivery.agent in self.registry.on_loop:
            return self._check(await handler(payload.value, context))
        return self._check(await self.call(handler, payload.value, context))

    def succeed(self, outputs: Outputs | None) -> None:
        if outputs is not None and self.live:
            self._commit(*outputs)
        self._end()

    async def fail(self, error: BaseException | None) -> None:
        """`error` is None where the scope was cancelled."""
        try:
            if self.live:
                if error is None:
                    error = TimeoutError(
                        f"the step ran for longer than its timeout of {self.spec.timeout:g}s"
                    )
                await self._fail(error)
        finally:
            self._end()

    async def wait(self, until: Callable[[], Awaitable[object]]) -> None:
        """Await something with no slot held and the step's timeout stopped."""
        self._waits += 1
        if self._waits == 1:
            self._left, self.scope.deadline = self.scope.deadline - trio.current_time(), math.inf
            self.lane.suspend(self.delivery)
        try:
            await until()
            if self._waits == 1:
                await self.lane.turn()
        finally:
            # Cancelled by the handler's own scope, it cannot wait for a slot, and takes one over the limit.
            self._waits -= 1
            if self._waits == 0 and not self.ended:
                self.scope.deadline = trio.current_time() + self._left
                self.lane.resume(self.delivery)
            else:
                self.lane.advance()

    async def call(self, function: Callable[..., Any], *args: Any) -> Any:
        """Call a function that may block. A virtual clock would jump while a thread ran, so it gets none."""
        if hasattr(trio.lowlevel.current_clock(), "autojump_threshold"):
            result = function(*args)
        else:
            [result] = await trio.to_thread.run_sync(
                lambda: [function(*args)], abandon_on_cancel=True, limiter=self.lane.workers
            )
        return await result if inspect.isawaitable(result) else result

    def key(self, name: str) -> str:
        """The memo key for the next thing of this name that the step does."""
        if self._occurrences is None:
            self._occurrences = {}
        count = self._occurrences[name] = self._occurrences.get(name, 0) + 1
        return f"{name}:{count}"

    def unkey(self, key: str) -> None:
        """Give back a key under which nothing happened, so that trying again has the same one."""
        name, _, count = key.rpartition(":")
        if self._occurrences is not None and self._occurrences[name] == int(count):
            self._occurrences[name] -= 1

    def refuse_cycle(self, asker: Delivery, address: str) -> None:
        spec = self.ledger.registry.agents.get(agent_of(address))
        if (spec is None or not spec.stateless) and (cycle := find_cycle(asker, address)):
            raise AgentError(address, f"ask cycle: {' -> '.join(cycle)} would wait for ever", "refused")

    def acquit(self) -> None:
        """The step has got further than before, or is only waiting: it is not what kills the process."""
        if self._marked and not self.delivery.settled:
            self.ledger.advance(self.delivery, strikes=0)
        self._marked = False
        self._end_trial()

    def _end(self) -> None:
        delivery = self.delivery
        self.ended = True
        delivery.scope = None
        self._end_trial()
        self.lane.leave(delivery)
        if delivery.settled:
            self.ledger.release(delivery)
        elif self.stage.closing:
            self.ledger.advance(delivery, attempt=delivery.progress.attempt + 1)
        else:
            self.lane.expect(delivery)
            self.lane.offer(delivery)

    def _check(self, result: object) -> Outputs:
        if self.coroutines and (name := self._close_unawaited()):
            raise Fatal(f"ctx.{name} was called without `await`, so it did nothing; it needs an `async def`")
        ask = self.ledger.owed_to(self.delivery)
        last = None
        if isinstance(result, Forward):
            last = self.ledger.registry.route(self.spec, result.to, result.payload)
            if ask is not None:
                self._refuse_forward(ask[0], last.to)
        elif result is not None:
            last = self.registry.answer(self.spec, ask[0].message.recipient if ask else CONSOLE, result)
        return last, isinstance(result, Forward), self._changed_state()

    def _close_unawaited(self) -> str | None:
        """The name of the first coroutine that the handler got from its Context and never began."""
        unawaited = [c for c in self.coroutines if inspect.getcoroutinestate(c) == inspect.CORO_CREATED]
        for coroutine in unawaited:
            coroutine.close()
        return str(unawaited[0].__name__) if unawaited else None

    def _commit(self, last: Parcel | None, forward: bool, state: str | None) -> None:
        ledger = self.ledger
        if ledger.afford(self.delivery, len(self.sent) + (last is not None)):
            for effects in self.effects:
                ledger.committer.batch.apply(effects)
            self.lane.failed = False
            self.delivery.scope = None
            ledger.finish(self.delivery, self.sent, last, forward, state)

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
            raise Fatal(f"{self.spec.name} is stateless, so its handler cannot keep anything in ctx.state")
        return text

    async def _fail(self, error: BaseException) -> None:
        delivery, ledger = self.delivery, self.ledger
        self.ended = self.lane.failed = True
        self.acquit()
        text = ledger.clean(delivery.thread, describe(error))
        self._log(error, text)
        failures = delivery.progress.failures + 1
        if is_fatal(error) or failures >= self.spec.retry.attempts:
            delivery.scope = None
            ledger.advance(delivery, failures=failures)
            ledger.fail(delivery, text)
            return
        first = self.spec.retry.backoff
        delay = min(first * 2.0 ** min(failures - 1, 64), max(first, LONGEST_BACKOFF))
        attempt = delivery.progress.attempt + 1
        batch = ledger.advance(delivery, attempt=attempt, failures=failures)
        fields = {"message_id": delivery.message.id, "error": text, "attempt": attempt, "delay": delay}
        ledger.tell(delivery, "step_retried", fields)
        self.lane.suspend(delivery)
        with trio.CancelScope() as delivery.scope:
            await batch.committed()
            await trio.sleep(delay)
            await prepare_retry(ledger, self.stage.journal, delivery)

    def _log(self, error: BaseException, text: str) -> None:
        if not isinstance(error, AgentError | Fatal | Refusal):
            text = self.ledger.clean(
                self.delivery.thread, "".join(traceback.format_exception(error)).rstrip()
            )
        log.warning(
            "%s failed in thread %s: %s", self.delivery.message.recipient, self.delivery.thread.id, text
        )

    async def _stand_trial(self) -> None:
        """Take a strike before running, which stays only if the process dies. With one already, run alone."""
        delivery = self.delivery
        delivery.suspect = False
        if delivery.progress.strikes:
            await self.wait(self._enter_quarantine)
        if self.live:
            self._marked = True
            await self.ledger.advance(delivery, strikes=delivery.progress.strikes + 1).committed()

    async def _enter_quarantine(self) -> None:
        await self.stage.quarantine.acquire()
        self._quarantined = True

    def _end_trial(self) -> None:
        if self._marked:
            self.acquit()
        elif self._quarantined:
            self._quarantined = False
            self.stage.quarantine.release()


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
