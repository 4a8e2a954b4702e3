"""Starts each schedule's threads when they are due.

Every node does so, and none leads. Whichever gets the cursor's lock first moves the cursor, in the commit
of the inject, and the others then find that nothing is due.
"""

import logging
from collections.abc import Awaitable, Callable
from functools import partial
from typing import TypeVar

import attrs
import trio

from xmlpipeline.backoff import backoff_delay
from xmlpipeline.errors import Refusal, Unavailable
from xmlpipeline.patterns.kernel import StreamPump, describe, to_iso
from xmlpipeline.patterns.schedules.config import SCHEDULES, ScheduleSpec
from xmlpipeline.patterns.schedules.cursor import (
    is_running,
    lock_cursor,
    read_cursor,
    start_thread,
    stored_cursor,
    stored_cursors,
)
from xmlpipeline.patterns.schedules.timing import SECOND

log = logging.getLogger("xmlpipeline")

T = TypeVar("T")

MAX_SLEEP = 30.0
"""Seconds between two looks at the clock, which may have been set, or the machine suspended."""
MAX_LATENESS = 60.0
"""A due time that could not be run for so many seconds, beyond a dead node's lease, counts as missed."""
FIRST_RETRY_DELAY, MAX_RETRY_DELAY = 0.25, 10.0


async def run_schedules(pump: StreamPump) -> None:
    schedules = SCHEDULES.of(pump.registry.spec)
    async with trio.open_nursery() as tasks:
        for schedule in schedules:
            tasks.start_soon(_Ticker(pump, schedule).run)
        await _retrying(pump, "the schedules", partial(_retire, pump, {each.name for each in schedules}))


class _Ticker:
    def __init__(self, pump: StreamPump, schedule: ScheduleSpec) -> None:
        self._pump = pump
        self._journal = pump.journal
        self._schedule = schedule
        self._timing = schedule.timing

    async def run(self) -> None:
        what = f"the schedule {self._schedule.name!r}"
        await _retrying(self._pump, what, self._begin)
        while True:
            due = await _retrying(self._pump, what, self._tick)
            await trio.sleep(min(max(due - self._journal.now(), 1000) / SECOND, MAX_SLEEP))

    async def _begin(self) -> None:
        """Have a schedule that is new, or whose timing is, begin now.

        This is done only once. During an upgrade, nodes with the old and the new timing share one cursor.
        """
        name, timing = self._schedule.name, str(self._timing)
        async with lock_cursor(self._journal, name):
            stored = await stored_cursor(self._journal, name)
            if stored is None or stored.timing != timing:
                cursor = await read_cursor(self._journal, self._schedule)
                position = max(cursor.position, self._journal.now())
                await self._pump.write(attrs.evolve(cursor, timing=timing, position=position).effects)

    async def _tick(self) -> int:
        """Deal with the next due time if it has come, and return when to look again."""
        cursor = await read_cursor(self._journal, self._schedule)
        if cursor.paused:  # If any node resumes it, it is due no sooner than this.
            return self._timing.next_after(self._journal.now())
        if (due := self._timing.next_after(cursor.position)) <= self._journal.now():
            async with lock_cursor(self._journal, self._schedule.name):
                await self._advance()
        return due

    async def _advance(self) -> None:
        schedule, cursor = self._schedule, await read_cursor(self._journal, self._schedule)
        due, now = self._timing.next_after(cursor.position), self._journal.now()
        if cursor.paused or due > now:
            return
        skipped = None
        if due <= (missed_until := await self._missed_until(due, now)):
            due = self._timing.latest(cursor.position, missed_until)
            skipped = "it was missed" if schedule.missed == "skip" else None
        if not skipped and schedule.overlap == "skip" and await is_running(self._journal, cursor):
            skipped = f"its thread {cursor.last_thread_id} is still active"
        cursor = attrs.evolve(cursor, timing=str(self._timing), position=due)
        if skipped:
            await self._pump.write(cursor.effects)
            log.info("The schedule %r skips %s: %s", schedule.name, to_iso(due), skipped)
        else:
            await start_thread(self._pump, schedule, cursor, due)

    async def _missed_until(self, due: int, now: int) -> int:
        """Due times up to this moment were missed. Later ones are only late, and each is run."""
        too_late = now - int((MAX_LATENESS + self._pump.registry.spec.cluster.lease) * SECOND)
        running_since = self._pump.started_at
        if due <= running_since:  # An older node may have been waiting for a dead one's lock.
            others = [node.started_at for node in await self._pump.nodes() if not node.here]
            running_since = min([running_since, *others])
        return min(now, max(too_late, running_since))


async def _retire(pump: StreamPump, names: set[str]) -> None:
    """Mark the cursors of schedules that have left the file, so that one which returns begins anew."""
    for found in await stored_cursors(pump.journal):
        if found.timing and found.name not in names:
            async with lock_cursor(pump.journal, found.name):
                cursor = await stored_cursor(pump.journal, found.name) or found
                await pump.write(attrs.evolve(cursor, timing="").effects)


async def _retrying(pump: StreamPump, what: str, work: Callable[[], Awaitable[T]]) -> T:
    failures, reported = 0, None
    while True:
        try:
            return await work()
        except Unavailable:
            pass  # The pump has said why.
        except Refusal as refusal:
            if (reason := pump.registry.redact(describe(refusal))) != reported:
                reported = reason
                log.error("Cannot run %s, and will try again: %s", what, reported)
        failures += 1
        await trio.sleep(backoff_delay(failures, FIRST_RETRY_DELAY, MAX_RETRY_DELAY))
