"""Removes finished threads once they are older than the organism keeps them."""

from functools import partial

from xmlpipeline.journal import Journal, removal
from xmlpipeline.pump.engine import Engine

THREADS_PER_COMMIT = 200
THREADS_PER_COMMIT_WHEN_FULL = 10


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
