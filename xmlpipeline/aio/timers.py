"""A step's asyncio timeouts, as deadlines that a replay can read, stop and bring forward.

A timeout passes by way of trio. So trio alone decides whether an outcome or a timeout came first, and what
it records is what the handler sees.
"""

import asyncio
import math
from collections.abc import Callable
from contextvars import Context
from functools import partial
from typing import Any

import trio

from xmlpipeline.aio.link import Link

TIMEOUTS = frozenset({"Timeout._on_timeout", "_release_waiter", "CancelScope._timeout"})
"""The callbacks of `asyncio.timeout`, of `asyncio.wait` and `wait_for`, and of anyio's cancel scopes.

Asyncio has no public way to list a task's timeouts. One that is not known here is waited out in a repeat.
"""
SLEEP = "_set_result_unless_cancelled"
"""The callback of `asyncio.sleep`."""


class Timer:
    """To asyncio it is `handle`. To trio it is a `Deadline`, on trio's clock."""

    def __init__(
        self,
        link: Link,
        when: float,
        callback: Callable[[], object],
        context: Context,
        ended: Callable[["Timer"], object],
    ) -> None:
        self._link = link
        self._callback = callback
        self._context = context
        self._ended = ended
        self.over = False
        self._deadline = link.clock.current_time() + when - link.loop.time()
        self._virtual_wait = trio.CancelScope()
        self.cancel_called = False
        self.handle = _Handle(when, self._end, link.loop)
        self._real = link.loop.call_at(when, self._due, self._deadline, context=Context())

    # On trio

    @property
    def deadline(self) -> float:
        return self._deadline

    @deadline.setter
    def deadline(self, deadline: float) -> None:
        if not (self.over or self.cancel_called):
            self._deadline = self._virtual_wait.deadline = deadline
            self._link.to_asyncio(self._reschedule)

    def cancel(self) -> None:
        """Have it pass now."""
        if not (self.over or self.cancel_called):
            self.cancel_called, self._deadline = True, min(self._deadline, self._link.clock.current_time())
            self._link.to_asyncio(partial(self._link.loop.call_soon, self._fire, context=self._context))

    async def follow_virtual_clock(self) -> None:
        """Pass when a virtual clock gets there, if real time has not."""
        self._virtual_wait.deadline = self._deadline
        with self._virtual_wait:
            await trio.sleep_forever()
        self.cancel()

    def _pass_unless_moved(self, deadline: float) -> None:
        if deadline == self._deadline:
            self.cancel()

    # On asyncio

    def _reschedule(self) -> None:
        if not self.over:
            self._real.cancel()
            left = (deadline := self._deadline) - self._link.clock.current_time()
            self._real = self._link.loop.call_later(left, self._due, deadline)

    def _due(self, deadline: float) -> None:
        self._link.to_trio(partial(self._pass_unless_moved, deadline))

    def _fire(self) -> None:
        if not self.over:
            self._end()
            self._callback()

    def _end(self) -> None:
        if not self.over:
            self.over = True
            if not self.cancel_called:
                self._deadline = math.inf  # The block was left in time, so it never passes.
            self._real.cancel()
            self._ended(self)
            if self._link.virtual:
                self._link.to_trio(self._virtual_wait.cancel)


class _Handle(asyncio.TimerHandle):
    """Never scheduled itself, so that the timer behind it can be moved."""

    __slots__ = ("_on_cancel",)

    def __init__(self, when: float, on_cancel: Callable[[], Any], loop: asyncio.AbstractEventLoop) -> None:
        super().__init__(when, on_cancel, (), loop, Context())
        self._on_cancel = on_cancel

    def cancel(self) -> None:
        super().cancel()
        self._on_cancel()
