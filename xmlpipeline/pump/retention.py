"""Removes finished threads, and recordings, once they are older than the organism keeps them."""

from functools import partial

from xmlpipeline.journal import Journal, recordings, removal
from xmlpipeline.pump.engine import Engine
from xmlpipeline.settings.organism import Retention

THREADS_PER_COMMIT = 200
THREADS_PER_COMMIT_WHEN_FULL = 10
RECORDINGS_PER_COMMIT = 100


def shortest(retention: Retention) -> float | None:
    """None if everything is kept for ever."""
    ages = retention.finished_threads, retention.recordings
    return min((age for age in ages if age is not None), default=None)


async def apply(engine: Engine, retention: Retention) -> None:
    if retention.finished_threads is not None:
        await remove_expired(engine, retention.finished_threads)
    if retention.recordings is not None:
        await remove_expired_recordings(engine, retention.recordings)


def _cutoff(journal: Journal, age: float) -> int:
    return journal.now() - int(min(age, 1e11) * 1e6)


async def make_room(journal: Journal, age: float) -> None:
    """`remove_expired` for while no engine runs, as with a full disk. Removing takes a little room too."""
    before, after_seq = _cutoff(journal, age), 0
    while expired := await journal.expired(before, after_seq, THREADS_PER_COMMIT_WHEN_FULL):
        after_seq, ids = expired[-1][0], [thread_id for _, thread_id in expired]
        await journal.write_directly(partial(removal.remove_threads, ids=ids, before=before))


async def remove_expired(engine: Engine, age: float) -> None:
    """Work in small commits, so that steps and injects go on meanwhile."""
    before, after_seq = _cutoff(engine.journal, age), 0
    while expired := await engine.journal.expired(before, after_seq, THREADS_PER_COMMIT):
        after_seq = expired[-1][0]
        with engine.block_loading([thread_id for _, thread_id in expired]) as ids:
            batch = engine.committer.batch
            batch.jobs.append(partial(removal.remove_threads, ids=ids, before=before))
            await batch.committed()


async def remove_expired_recordings(engine: Engine, age: float) -> None:
    before = _cutoff(engine.journal, age)
    while expired := await engine.journal.read(recordings.expired, before, RECORDINGS_PER_COMMIT):
        batch = engine.committer.batch
        batch.jobs.append(partial(recordings.remove, steps=expired, before=before))
        await batch.committed()
