"""The task that takes notes from the pump's queue, and has a worker thread export their spans."""

import logging
import math
import os
from collections.abc import AsyncIterator, Callable, Mapping, Sequence
from contextlib import asynccontextmanager
from typing import TYPE_CHECKING, TypeVar

import trio

from xmlpipeline.journal import Journal, JournalError, traces
from xmlpipeline.pump import StreamPump
from xmlpipeline.pump.tracing import Note, TraceQueue, new_trace
from xmlpipeline.trace_context import TraceContext
from xmlpipeline.tracing.spans import SpanMaker, look_up
from xmlpipeline.tracing.variables import TraceSettings, read_settings

if TYPE_CHECKING:
    from xmlpipeline.tracing.sdk import Exporter

log = logging.getLogger("xmlpipeline")

T = TypeVar("T")

FLUSH_TIMEOUT = 1.0
"""For how many seconds a stop waits for the last spans to be taken."""
WARNING_INTERVAL = 60.0


class Tracing:
    """Exports what a pump puts into `queue`."""

    def __init__(self, journal: Journal, settings: TraceSettings, exporter: "Exporter") -> None:
        self.queue = TraceQueue(
            journal,
            limit=settings.queue_size,
            batch_size=settings.batch_size,
            with_content=settings.with_content,
        )
        self._delay = settings.delay
        self._exporter = exporter
        self._thread = trio.CapacityLimiter(1)  # Its own, so that a slow collector takes no handler's.
        self._in_hand = 0
        """How many notes are being exported."""
        self._flushing = False
        self._flushed = trio.Event()
        self._warned_at = -math.inf
        self._cause = ""
        """Of the latest export that has failed since the last warning."""

    async def run(self, pump: StreamPump) -> None:
        """Export until `flush`."""
        queue = self.queue
        while len(queue) or not self._flushing:
            if not self._flushing:
                with trio.move_on_after(self._delay):
                    await queue.has_batch.wait()
            if notes := queue.take():
                self._in_hand = len(notes)
                try:
                    await self._export(pump, notes)
                except JournalError:
                    queue.dropped += len(notes)
                except Exception:  # Traces must never stop the organism.
                    log.exception("Failed to export %d spans", len(notes))
                self._in_hand = 0
            if trio.current_time() > self._warned_at + WARNING_INTERVAL:
                self._warn_of_losses()
        self._flushed.set()

    async def flush(self) -> None:
        """Give what is queued a moment to be exported."""
        self._flushing = True
        self.queue.has_batch.set()
        with trio.move_on_after(FLUSH_TIMEOUT):
            await self._flushed.wait()
        self.queue.dropped += len(self.queue) + self._in_hand
        self._warn_of_losses()

    async def _export(self, pump: StreamPump, notes: Sequence[Note]) -> None:
        ids = list({note.inject_id for note in notes})
        stored = await pump.journal.read(traces.contexts, ids)
        sampled = await self._in_thread(lambda: self._sampled(ids, stored))
        if not (wanted := [note for note in notes if note.inject_id in sampled]):
            return
        lookups = await pump.journal.read(look_up, wanted, self.queue.with_content)
        registry, node = pump.registry, pump.node

        def export() -> str | None:
            maker = SpanMaker(registry, node, lookups)
            return self._exporter.export(maker.make(note, sampled[note.inject_id]) for note in wanted)

        if (cause := await self._in_thread(export)) is not None:
            self._cause = pump.registry.redact(cause)
            self.queue.dropped += len(wanted)

    def _sampled(self, ids: Sequence[str], stored: Mapping[str, TraceContext]) -> dict[str, TraceContext]:
        contexts = {id_: stored.get(id_) or new_trace(id_) for id_ in ids}
        return {id_: context for id_, context in contexts.items() if self._exporter.is_sampled(context)}

    async def _in_thread(self, work: Callable[[], T]) -> T:
        return await trio.to_thread.run_sync(work, abandon_on_cancel=True, limiter=self._thread)

    def _warn_of_losses(self) -> None:
        if self.queue.dropped:
            log.warning(
                "%d spans were dropped: the collector is down, or they come too fast%s",
                self.queue.dropped,
                self._cause and f" ({self._cause})",
            )
            self.queue.dropped, self._cause, self._warned_at = 0, "", trio.current_time()


@asynccontextmanager
async def open_tracing(journal: Journal, organism: str, *, wanted: bool) -> AsyncIterator[Tracing | None]:
    """None unless the variables turn traces on. What is wrong with them, or a missing extra, is logged."""
    settings = read_settings(os.environ) if wanted else None
    exporter = await trio.to_thread.run_sync(_load_exporter, settings, organism) if settings else None
    if settings is None or exporter is None:
        yield None
        return
    try:
        yield Tracing(journal, settings, exporter)
    finally:
        exporter.close()


def _load_exporter(settings: TraceSettings, organism: str) -> "Exporter | None":
    try:
        from xmlpipeline.tracing.sdk import Exporter

        return Exporter(settings.exporters, organism)
    except ImportError as error:
        log.warning("No traces are sent. They need an extra: pip install '.[otel]' in a clone (%s)", error)
    except Exception as error:
        log.warning("No traces are sent, because of the OTEL_* variables: %s", error)
    return None
