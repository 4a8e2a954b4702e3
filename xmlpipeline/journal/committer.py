"""Group commit: while one batch is being written, the next one fills."""

from collections.abc import Callable

import trio

from xmlpipeline.journal.batch import Batch
from xmlpipeline.journal.driver import Driver, JournalError
from xmlpipeline.journal.rows import Message
from xmlpipeline.journal.writes import Write
from xmlpipeline.settings.specs import CONSOLE


class Committer:
    """Writes batches in order, until one fails. No later one is ever written, since it may build on that."""

    def __init__(self, driver: Driver) -> None:
        self._driver = driver
        self._open: Batch | None = None
        self._writing: Batch | None = None
        self._idle = trio.lowlevel.ParkingLot()
        self._error: JournalError | None = None
        self.seal: Callable[[Batch], None] | None = None
        """Called with each batch just before it is written, while it is still the open one."""
        self.pause: Callable[[], float] | None = None
        """Says after each commit for how many seconds to hold back the next."""
        self.commits = 0
        self.failed_size = 0
        """Roughly how many bytes the steps in the batch that failed needed."""

    @property
    def batch(self) -> Batch:
        """The batch that is filling. It is good until the caller's next checkpoint."""
        if self._open is None:
            self._open = Batch()
            if self._error is not None:
                self._open.end(self._error)
            self._idle.unpark()
        return self._open

    @property
    def healthy(self) -> bool:
        """Whether every batch that has ended is on disk."""
        return self._error is None

    @property
    def busy(self) -> bool:
        return self._open is not None or self._writing is not None

    async def run(self, on_commit: Callable[[Batch], None]) -> None:
        """Write until cancelled, or until a write fails with `JournalError`."""
        try:
            while True:
                if self._open is None:
                    await self._idle.park()
                await self._commit(on_commit)
                if self.pause is not None and (seconds := self.pause()):
                    await trio.sleep(seconds)
        except JournalError as error:
            self._error = error
            self.failed_size = _size_of_work(self._writing) if self._writing else 0
            raise
        finally:
            self._error = self._error or JournalError("the organism has stopped")
            for batch in (self._writing, self._open):
                if batch is not None:
                    batch.end(self._error)

    async def _commit(self, on_commit: Callable[[Batch], None]) -> None:
        batch = self._writing = self.batch
        if self.seal is not None:
            self.seal(batch)
        self._open = None
        await self._driver.write(Write(batch, self._driver.skew))
        self._writing = None
        self.commits += 1
        batch.end()
        on_commit(batch)


def _size_of_work(batch: Batch) -> int:
    """Roughly how many bytes of a batch come from steps, and so come again after it has failed.

    What came from outside has been refused, and needs no room any more.
    """
    injected = {e.thread_id for e in batch.events if type(e) is Message and e.sender == CONSOLE}
    events = [e for e in batch.events if type(e) is not Message or e.sender != CONSOLE]
    values = [*batch.memos.values(), *batch.states.values()]
    values += [entry[1] for entry in batch.records.values() if entry and entry[0].thread_id not in injected]
    parts = sum(part.size for part in batch.recording_parts.values())
    return parts + sum(event.size + 500 for event in events) + sum(len(value or "") for value in values)
