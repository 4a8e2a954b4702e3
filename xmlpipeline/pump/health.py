"""Whether the journal works: finding out that it does not, saying why, and waiting until it does."""

import logging
import math
from collections.abc import Callable
from contextlib import suppress

import trio

from xmlpipeline.backoff import backoff_delay
from xmlpipeline.errors import Unavailable
from xmlpipeline.journal import Journal, JournalError, reads
from xmlpipeline.journal.journal import touch_tables
from xmlpipeline.pump import retention
from xmlpipeline.pump.engine import Engine

log = logging.getLogger("xmlpipeline")

CHECK_INTERVAL = 4.0
"""Seconds between two checks, which find a fault though no request comes."""
STALL_TIMEOUT = 10.0
"""Seconds that a check may wait for a commit or a read, before the journal counts as failing."""
STALL_TICKS = 10
PROBE_INTERVAL = 0.5
MAX_RELAPSE_DELAY = 5.0
"""A journal that fails within so many seconds of recovering is left for longer each time, up to as long."""
MIN_PROBE_SIZE = 256 * 1024


class JournalHealth:
    """It outlasts the engines, of which `engine` gives the latest."""

    def __init__(self, journal: Journal, engine: Callable[[], Engine]) -> None:
        self.failures = 0
        """How often the journal has stopped working."""
        self._journal = journal
        self._engine = engine
        self._down: str | None = "the organism has not started"
        self._stalled: str | None = None
        self._rewriting: str | None = None
        self._logged: set[str] = set()
        self._relapses = 0
        self._resumed_at = -math.inf

    @property
    def down(self) -> str | None:
        """Why no engine is running, if none is."""
        engine = self._engine()
        return self._down or (engine.registry.redact(engine.failure.message) if engine.failure else None)

    @property
    def trouble(self) -> str | None:
        """Why changes are being refused; None while all is well."""
        return self.down or self._stalled or self._rewriting

    def engine_ready(self) -> None:
        self._down = self._stalled = None
        self._report_recovery()

    async def watch(self) -> None:
        """Check the journal for ever. Steps go on through a stall, since it may pass."""
        while True:
            await trio.sleep(PROBE_INTERVAL if self._stalled else CHECK_INTERVAL)
            engine = self._engine()
            if self.down or engine.draining:
                continue
            await self._check(engine)

    async def wait_until_writable(self, failure: JournalError) -> None:
        """Wait until the steps' work that failed would fit, so that no handler runs again in vain."""
        self._down = self._report(failure.message)
        size = max(MIN_PROBE_SIZE, 2 * self._engine().committer.failed_size)
        relapsed = trio.current_time() < self._resumed_at + MAX_RELAPSE_DELAY
        self._relapses = self._relapses + 1 if relapsed else 0
        delay = backoff_delay(self._relapses + 1, PROBE_INTERVAL, MAX_RELAPSE_DELAY)
        while True:
            await trio.sleep(delay)
            delay = PROBE_INTERVAL
            try:
                await self._journal.probe(size)
                self._resumed_at = trio.current_time()
                return
            except JournalError as error:
                self._down = self._report(error.message)
            age = self._engine().registry.spec.retention
            if age is not None and self._journal.shared is None:
                with suppress(JournalError):
                    await retention.make_room(self._journal, age)

    async def _check(self, engine: Engine) -> None:
        failure = None
        async with trio.open_nursery() as nursery:
            nursery.start_soon(self._report_stall)
            try:
                engine.committer.batch.jobs.append(touch_tables)
                await engine.committer.batch.committed()
                await self._journal.read(reads.head)
            except JournalError as error:
                failure = error
            nursery.cancel_scope.cancel()
        if engine.failure is not None or engine.draining:
            return
        self._stalled = self._report(failure.message) if failure else None
        if failure is None:
            self._report_recovery()

    async def _report_stall(self) -> None:
        for _ in range(STALL_TICKS):  # Time in which the event loop was blocked counts as one tick.
            await trio.sleep(STALL_TIMEOUT / STALL_TICKS)
            await self._wait_out_erasure()
        self._stalled = self._report(
            f"the journal failed: the database has not answered for {STALL_TIMEOUT:g}s"
        )

    async def _wait_out_erasure(self) -> None:
        """Commits wait while an erasure rewrites the file. It is no failure, but is told if it lasts."""
        with trio.move_on_after(STALL_TIMEOUT * (1 - 1 / STALL_TICKS)):  # One tick has passed.
            await self._journal.scrubbed()
            return
        self._rewriting = f"an erasure has been rewriting the file for over {STALL_TIMEOUT:g}s"
        log.warning("%s. Nothing is accepted until it ends", self._rewriting)
        try:
            await self._journal.scrubbed()
        finally:
            self._rewriting = None

    def _report(self, cause: str) -> str:
        """Log each cause once in an outage, and return it without secrets."""
        cause = self._engine().registry.redact(cause)
        self.failures += not self._logged
        if cause not in self._logged:
            self._logged.add(cause)
            log.error("%s. Nothing is accepted until the journal can be written again", cause)
        return cause

    def _report_recovery(self) -> None:
        if self._logged:
            self._logged.clear()
            log.warning("the journal can be written again")


async def require_disk_space(journal: Journal, size: int) -> None:
    """Refuse so many bytes from outside if they do not fit, since a failed commit stops all steps."""
    # They are written twice: to the log, and from there to the database.
    if (free := await journal.free_bytes()) is not None and free < 2 * size + MIN_PROBE_SIZE:
        message = f"the journal's disk is too full for this: it needs {2 * size} bytes, and {free} are free"
        log.warning("%s", message)
        raise Unavailable(message)
