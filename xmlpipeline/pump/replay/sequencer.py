"""Hands a step its outcomes one at a time: each once it is on disk, and all in the order of their numbers.

The first run and a repeat go the same way. A repeat only begins with outcomes already in the queue, and
does nothing new until it has taken them. If it does not come for the next one, it has diverged.
"""

import heapq
import logging
import math
import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import Context
from itertools import count

import trio

from xmlpipeline.journal import JournalError
from xmlpipeline.journal.memos import Abandoned, Cleared, Elapsed, Failure, Memo, Open, Outcome
from xmlpipeline.pump.replay.calls import Call, Operation, describe, kind_of, name_of
from xmlpipeline.pump.replay.deadlines import StoppedDeadlines
from xmlpipeline.pump.replay.matching import Unclaimed
from xmlpipeline.pump.replay.tasks import Tasks, deadlines_within
from xmlpipeline.pump.step import Step

log = logging.getLogger("xmlpipeline")

DIVERGENCE_TIMEOUT = 5.0
"""Seconds to wait for a step's tasks to come for their next outcome, beyond twice what they took before."""
OTHER_TASK_TIMEOUT = 0.02
"""The same, beyond ten times that, before the outcome goes to another task that makes the same call."""
DELAY_PRECISION = 0.001
"""A memo's `delay` is rounded to this."""


class Sequencer:
    def __init__(self, step: Step, tasks: Tasks) -> None:
        self._step = step
        self._tasks = tasks
        self._own = step.delivery.need_memos()
        self._memos = self._own.values
        self.unclaimed = Unclaimed(self._memos)
        self.released = 0
        """The number of the latest outcome that was handed over, and when that was."""
        self.released_at = trio.current_time()
        self._recorded = self._own.last_order if step.spec.deterministic else 0
        self._queue = self._own.outcomes = deque(
            sorted((memo.order, key) for key, memo in self._memos.items() if self._is_due_in_a_repeat(memo))
        )
        self._claims: dict[str, tuple[Call, Operation]] = {}
        self._calls: dict[Call, None] = {}
        self._held_back: dict[Call, None] = {}
        """The calls that want to do something new."""
        self._optional: list[tuple[int, int, str]] = []
        self._timers: list[tuple[float, int, str, Memo]] = []
        self._deadlines = StoppedDeadlines()
        self._ties = count()
        self._handing_to: Call | None = None
        self._running = self._diverged = False

    # What a call does

    def enter(self, call: Call) -> None:
        self._calls[call] = None
        call.unreleased.update(call.operations)
        if call.deadlines and self._replaying:
            self._deadlines.stop(call, call.deadlines)
        if not self._running:
            self._running = True
            # In an empty context, so that it does not count as one of the handler's tasks.
            Context().run(self._step.environment.nursery.start_soon, self._run)

    def claim(self, call: Call, operation: Operation, key: str, new: bool = False) -> None:
        """Give an operation its memo, new or old, and see to it that its outcome will be released."""
        if key in self.unclaimed:
            self.unclaimed.remove(key)
        operation.key, memo = key, self._memos.get(key)
        self._claims[key] = call, operation
        if memo is None or isinstance(memo.state, Cleared):
            pass
        elif isinstance(memo.state, Open):
            if memo.optional:
                self._step.transitions.memos.change(self._step.delivery, key, optional=False)
            # A wait that was opened before a restart has only what is left of its time.
            left = call.timeout if new or memo.state.until is None else memo.state.until - time.time()
            if left is not None:
                self._set_timer(key, left)
        elif not call.ordered:
            self._queue.append((memo.order, key))
        elif memo.optional:
            heapq.heappush(self._optional, (memo.order, memo.position, key))
        self.notify()

    def claim_closest(self, call: Call, operation: Operation, at_least: int = 1) -> None:
        """Give an operation the memo of another task, if one is so much like it."""
        if key := self.unclaimed.closest(operation, call.branch.id, at_least):
            self.claim(call, operation, key)

    async def wait_to_start(self, call: Call) -> None:
        """Wait until the call may do something new. Meanwhile it may be given memos after all."""
        if call.ordered and (self._replaying or self._optional or self.unclaimed):
            self._held_back[call] = None
            try:
                await self._park(call)
            finally:
                self._held_back.pop(call, None)

    async def wait_for_outcomes(self, call: Call) -> None:
        """Wait until all its outcomes are released, or one of its operations is to be done afresh."""
        if call.unreleased:
            await self._park(call)

    def leave(self, call: Call) -> None:
        del self._calls[call]
        self._deadlines.resume(call)
        for operation in call.operations:
            self._claims.pop(operation.key, None)
        if self._handing_to is call:
            self._handing_to = None
        self.notify()

    @contextmanager
    def deadlines_stopped(self) -> Iterator[None]:
        """Stop the calling task's deadlines for the block, or until the earlier runs' outcomes are taken."""
        self._deadlines.stop(
            holder := object(), deadlines_within(self._step.scope) if self._replaying else ()
        )
        try:
            yield
        finally:
            self._deadlines.resume(holder)

    def notify(self) -> None:
        self._own.changed.unpark_all()

    async def _park(self, call: Call) -> None:
        if self._handing_to is call:
            self._handing_to = None
        self.notify()
        call.wake = trio.Event()
        try:
            if self._running:
                await call.wake.wait()
        finally:
            call.wake = None

    # The sequencer's own task

    async def _run(self) -> None:
        try:
            with suppress(JournalError):
                while self._step.live:
                    await self._advance()
        finally:
            self._running = False
            if self._step.live:  # The whole pump is being cancelled, or starting again.
                self._step.environment.closing = True
            for call in self._calls:
                _wake(call)

    async def _advance(self) -> None:
        """Do the one thing that is next, or wait for a change."""
        if self._step.spec.deterministic:
            await self._tasks.settle()
        if not self._step.live:
            return
        key, timer = self._next_key(), self._timers[0][0] if self._timers else math.inf
        if self._handing_to is None and not self._replaying:
            self._deadlines.resume_all()
        # Timers that ran out while the process was down come after all that had happened before.
        timer_is_next = timer <= trio.current_time() and not (self._replaying or self._optional)
        if self._handing_to is not None or not self._calls:
            await self._own.changed.park()
        elif timer_is_next:
            self._end_wait(*heapq.heappop(self._timers)[2:])
        elif key is not None:
            await self._release(key)
        elif self._optional:
            self._renumber(heapq.heappop(self._optional)[2])
        elif self._held_back:
            self._let_start(next(iter(self._held_back)))
        else:
            with trio.move_on_at(timer):
                await self._own.changed.park()

    def _next_key(self) -> str | None:
        """The memo whose outcome is next."""
        while self._queue:
            order, key = self._queue[0]
            memo = self._memos.get(key)
            if memo is not None and memo.order == order:
                if key in self._claims:
                    call, operation = self._claims[key]
                    if operation in call.unreleased and not (memo.optional and call.ordered):
                        return key
                if key in self.unclaimed and self._is_due_in_a_repeat(memo):
                    return key
            self._queue.popleft()
        return None

    @property
    def _replaying(self) -> bool:
        return self._next_key() is not None and self._queue[0][0] <= self._recorded

    def _is_due_in_a_repeat(self, memo: Memo) -> bool:
        return self._step.spec.deterministic and memo.order > 0 and not (memo.optional or memo.nested)

    async def _release(self, key: str) -> None:
        if key not in self._claims:
            await self._wait_for_claim(key)
            return
        (call, operation), memo = self._claims[key], self._memos[key]
        if (batch := self._own.unsaved.get(key) or self._own.renumbered) is not None:
            await batch.committed()
            if self._own.unsaved.get(key) is batch:
                del self._own.unsaved[key]
            if self._own.renumbered is batch:
                self._own.renumbered = None
            return
        call.expire(memo.expired)
        if isinstance(memo.state, Abandoned) and not call.cancelled:
            await self._tasks.settle()
            if self._tasks.remote is not None and not call.cancelled:
                self._deadlines.resume_all()  # There the memo may not know which timeout gave the call up.
            if not await self._stall(lambda: call.cancelled, 2 * memo.delay + DIVERGENCE_TIMEOUT):
                self._diverge(key, "went on waiting for it")
                self._clear(key)
            return
        self._queue.popleft()
        call.unreleased.remove(operation)
        if call.ordered:
            self.released, self.released_at = memo.order, trio.current_time()
        if not call.unreleased:
            self._handing_to = call if call.ordered else None
            _wake(call)

    async def _wait_for_claim(self, key: str) -> None:
        delay, several = self._memos[key].delay, self._tasks.several and not self._diverged
        limit = several * (2 * delay + DIVERGENCE_TIMEOUT)
        if self._tasks.remote is not None:
            # The earlier run took longer than these have left, so one that cancels nothing had passed by now.
            self._deadlines.resume_due_within(delay + DELAY_PRECISION)
        first = min(limit, 10 * delay + OTHER_TASK_TIMEOUT)
        for seconds in (first, limit - first):
            if await self._stall(lambda: key in self._claims or not self._calls, seconds):
                return
            if self._give_to_another_task(key):
                return
        if self._tasks.remote is not None and self._deadlines:
            # There a timeout may pass and cancel nothing, which leaves no memo. The step may need it to.
            self._deadlines.resume_all()
            return
        calls = [*self._held_back, *self._calls]
        operation = next((each for each in calls[0].operations if not each.key), calls[0].operations[0])
        self._diverge(key, _came_to(operation, key))

    async def _stall(self, condition: Callable[[], bool], seconds: float) -> bool:
        """Wait for the condition with no slot held, for so long. Also True if the step has ended."""

        def over() -> bool:
            return condition() or not self._step.live

        async def wait() -> None:
            with trio.move_on_after(seconds):
                while not over():
                    await self._own.changed.park()
            await self._tasks.settle()

        if seconds and not over():
            await self._step.wait(wait)
        return over()

    def _give_to_another_task(self, key: str) -> bool:
        fits = [
            (self.unclaimed.likeness(key, operation, call.branch.id), call, operation)
            for call in self._held_back
            for operation in call.operations
            if not operation.key
        ]
        if not any(likeness for likeness, _, _ in fits):
            return False
        _, call, operation = max(fits, key=lambda fit: fit[0])
        self.claim(call, operation, key)
        if not self.unstarted(call):
            del self._held_back[call]
            _wake(call)
        return True

    def _let_start(self, call: Call) -> None:
        for operation in call.operations:
            if not operation.key:
                self.claim_closest(call, operation)
        new = [operation for operation in call.operations if not operation.key]
        if new and (key := self.unclaimed.open_ask(call.branch.id)):
            self._diverge(key, _came_to(new[0], key))
        del self._held_back[call]
        _wake(call)

    def unstarted(self, call: Call) -> list[Operation]:
        """Those of its operations that have yet to be done."""
        memos = self._memos
        return [o for o in call.operations if o.key not in memos or isinstance(memos[o.key].state, Cleared)]

    def _renumber(self, key: str) -> None:
        """Put an optional outcome, which the step has come for, into the order."""
        if key not in self._claims or not (memo := self._memos[key]).optional:
            return
        if isinstance(memo.state, Abandoned):  # What gave it up may not happen again.
            self._claims[key][0].expire(memo.expired)
            self._set_timer(key, 2 * memo.delay + DIVERGENCE_TIMEOUT)
        elif isinstance(memo.state, Outcome):
            self._step.transitions.memos.record_outcome(self._step.delivery, key, memo.state)

    def _set_timer(self, key: str, seconds: float) -> None:
        """End the memo's wait after so long, unless the memo has changed by then."""
        heapq.heappush(self._timers, (trio.current_time() + seconds, next(self._ties), key, self._memos[key]))

    def _end_wait(self, key: str, memo: Memo) -> None:
        if self._memos.get(key) is not memo or key not in self._claims:
            return
        if isinstance(memo.state, Abandoned):
            self._clear(key)
            return
        timeout = self._claims[key][0].timeout or 0
        outcome = (
            Elapsed() if kind_of(key) == "sleep" else Failure(f"no answer within {timeout:g}s", "timeout")
        )
        self._step.transitions.withdraw(self._step.delivery, key, outcome, "its asker's timeout ran out")

    def _clear(self, key: str) -> None:
        """Have a call do what it had given up, since it no longer gives it up."""
        if self._step.live:
            self._step.transitions.memos.clear(self._step.delivery, key)
            call, operation = self._claims[key]
            self.claim(call, operation, key)
            _wake(call)

    # Divergence

    def handler_returned(self) -> None:
        if (key := self._next_key()) is not None and key in self.unclaimed:
            self._diverge(key, "returned")

    def _diverge(self, key: str, found: str) -> None:
        step, delivery = self._step, self._step.delivery
        expected = describe(name_of(key))
        did = "gave up" if key in self._claims else "came to"
        difference = f"at this point an earlier run {did} {expected}, and this one {found}"
        if not self._diverged and all(memo.task is not None for memo in self._memos.values()):
            strict = step.registry.replays_strictly(step.spec)
            difference = step.transitions.sanitize(delivery.thread, difference)
            fields = {"message_id": delivery.message.id, "difference": difference, "strict": strict}
            step.transitions.record_event(delivery, "replay_diverged", fields)
            where = delivery.message.recipient, delivery.thread.id
            log.warning("%s diverged in thread %s: %s", *where, difference)
            if strict:
                step.abort(f"replay diverged: {difference}")
                return
        self._recorded, self._diverged = 0, True
        for order, later in list(self._queue):
            if (memo := self._memos.get(later)) is not None and memo.order == order and not memo.nested:
                step.transitions.memos.change(delivery, later, optional=True)
                if later in self._claims:
                    heapq.heappush(self._optional, (order, memo.position, later))
        self._queue.clear()


def _came_to(operation: Operation, expected: str) -> str:
    found = describe(operation.name)
    return f"came to {found}" + " with other arguments" * (found == describe(name_of(expected)))


def _wake(call: Call) -> None:
    if call.wake is not None:
        call.wake.set()
