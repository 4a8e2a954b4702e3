"""Delayed messages: how a delay is given, and which are due."""

import heapq
import math
from collections.abc import Callable
from datetime import timedelta
from itertools import count

import trio

from xmlpipeline.errors import Malformed
from xmlpipeline.journal.driver import on_virtual_clock
from xmlpipeline.pump.state import Delivery
from xmlpipeline.settings.field_types import Seconds
from xmlpipeline.settings.mistakes import Mistake

Delay = float | str | timedelta
"""Seconds, or text such as `3d`."""

MAX_DELAY = Seconds.maximum
MAX_SLEEP = 60.0
"""Seconds after which the time is read again, since a clock can be set and a machine suspended."""


def to_seconds(after: object) -> float:
    """Raises `Malformed`."""
    if isinstance(after, str):
        try:
            return float(Seconds(allow_zero=True).measure(after))
        except Mistake as mistake:
            raise Malformed(f"after: {mistake.problem}") from None
    seconds = after.total_seconds() if isinstance(after, timedelta) else after
    if isinstance(seconds, bool) or not isinstance(seconds, int | float) or not 0 <= seconds <= MAX_DELAY:
        raise Malformed(f"after: must be from 0 seconds to 100 years, not {repr(after)[:80]}")
    return float(seconds)


class Timers:
    """This node's scheduled messages, by due time. Times are the journal's, or else a virtual clock's."""

    def __init__(self, journal_time: Callable[[], int]) -> None:
        self.count = 0
        self._journal_time = journal_time
        self._virtual_epoch: int | None = None
        self._heap: list[tuple[int, int, Delivery]] = []
        self._numbers = count()
        self._sleep = trio.CancelScope()

    def now(self) -> int:
        if not on_virtual_clock():
            return self._journal_time()
        elapsed = round(trio.current_time() * 1e6)
        if self._virtual_epoch is None:
            self._virtual_epoch = self._journal_time() - elapsed
        return self._virtual_epoch + elapsed

    def due_after(self, seconds: float) -> int:
        return self.now() + math.ceil(seconds * 1e6)

    def add(self, delivery: Delivery) -> None:
        heapq.heappush(self._heap, (delivery.progress.due_at, next(self._numbers), delivery))
        self.count += 1
        if self._heap[0][2] is delivery:
            self._sleep.cancel()

    def discard(self) -> None:
        """Learn that one is no longer `scheduled`. Such entries are cleared out once they are the most."""
        self.count -= 1
        if len(self._heap) > 2 * self.count:
            self._heap = [entry for entry in self._heap if entry[2].phase == "scheduled"]
            heapq.heapify(self._heap)

    async def take_due(self, limit: int) -> list[Delivery]:
        """Wait until some are due. The caller moves them on before any checkpoint."""
        while True:
            now, due = self.now(), list[Delivery]()
            while self._heap and self._heap[0][0] <= now and len(due) < limit:
                if (delivery := heapq.heappop(self._heap)[2]).phase == "scheduled":
                    due.append(delivery)
            if due:
                self.count -= len(due)
                return due
            seconds = (self._heap[0][0] - now) / 1e6 if self._heap else math.inf
            if self._heap and not on_virtual_clock():
                seconds = min(seconds, MAX_SLEEP)
            with trio.CancelScope() as self._sleep:
                await trio.sleep(seconds)
