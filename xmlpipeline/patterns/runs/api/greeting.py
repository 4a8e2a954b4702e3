"""The socket's `hello`, from which a dashboard that connects late learns what it has missed."""

from collections.abc import Mapping
from typing import Any

import orjson

from xmlpipeline.models.context_window import shorten
from xmlpipeline.patterns.kernel import Journal, now, to_iso
from xmlpipeline.patterns.runs import events
from xmlpipeline.patterns.runs.api.frames import frame_of
from xmlpipeline.patterns.runs.records import Run, RunReader
from xmlpipeline.patterns.runs.reviews import Review, pending_reviews

Frame = dict[str, Any]

MAX_RUNS = 10
MAX_TEXT = 2000
MAX_BYTES = 512 * 1024
"""Half of what most WebSocket clients take in a frame."""

_REVIEW_REQUESTED = events.PREFIX + "review_requested"
_PROGRESS = [
    events.PREFIX + name
    for name in (
        "ensemble_started", "task_started", "tool_called", "task_completed", "task_failed",
        "ensemble_completed",
    )
]  # fmt: skip


async def hello(journal: Journal, seq: int, *, resuming: bool) -> Frame:
    """The first frame, for a socket that is then sent the events after `seq`."""
    runs = [] if resuming else await RunReader(journal).listed()
    trace = await _Snapshot(journal, seq).frames(runs) if runs else []
    return {
        "type": "hello",
        "serverTimeMs": now() // 1000,
        "seq": seq,
        "ensembleId": runs[0].id if runs else None,
        "startedAt": to_iso(runs[0].started_at) if runs else None,
        "snapshotTrace": trace,
    }


class _Snapshot:
    def __init__(self, journal: Journal, seq: int) -> None:
        self._journal = journal
        self._seq = seq
        self._room = MAX_BYTES

    async def frames(self, newest_first: list[Run]) -> list[Frame]:
        """Run by run, and the reviews last: a dashboard forgets its reviews whenever a run starts."""
        reviews = await self._reviews()
        progress: list[Frame] = []
        for run in newest_first[:MAX_RUNS]:
            progress[:0] = await self._progress(run)
        return progress + reviews

    async def _reviews(self) -> list[Frame]:
        pending = {review.id: review for review in await pending_reviews(self._journal, None)}
        frames = []
        for thread_id in dict.fromkeys(review.thread_id for review in pending.values()):
            for frame in await self._read(thread_id, _REVIEW_REQUESTED):
                if (review := pending.get(frame["reviewId"])) and self._fits(frame):
                    frames.append(frame | {"timeoutMs": self._time_left(review)})
        return frames

    async def _progress(self, run: Run) -> list[Frame]:
        frames = await self._read(run.thread_id, *_PROGRESS)
        if run.cut_short:
            results = await RunReader(self._journal).results(run.id)
            frames.append(frame_of(events.ensemble_completed(run, results)))
        frames = [_shortened(frame) for frame in frames]
        without_tools = [frame for frame in frames if frame["type"] != "tool_called"]
        return next(filter(self._fits, (frames, without_tools)), [])

    async def _read(self, thread_id: str, *kinds: str) -> list[Frame]:
        found = await self._journal.thread_events(thread_id, *kinds)
        return [frame_of(event) for event in found if event.seq <= self._seq]

    def _fits(self, value: object) -> bool:
        """Whether there is room for it, which it then takes."""
        size = len(orjson.dumps(value))
        if fits := size <= self._room:
            self._room -= size
        return fits

    def _time_left(self, review: Review) -> int:
        passed = (self._journal.now() - review.created_at) // 1000
        return review.timeout_ms and max(1, review.timeout_ms - passed)


def _shortened(frame: Mapping[str, Any]) -> Frame:
    return {key: shorten(v, MAX_TEXT) if isinstance(v, str) else v for key, v in frame.items()}
