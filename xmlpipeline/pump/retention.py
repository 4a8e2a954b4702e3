"""Removes finished threads once they are older than the organism keeps them."""

from functools import partial

from xmlpipeline.journal import removal
from xmlpipeline.pump.engine import Engine

THREADS_PER_COMMIT = 200


async def remove_expired(engine: Engine, age: float) -> None:
    """Work in small commits, so that steps and injects go on meanwhile."""
    before, after_seq = engine.journal.now() - int(min(age, 1e11) * 1e6), 0
    while expired := await engine.journal.expired(before, after_seq, THREADS_PER_COMMIT):
        after_seq = expired[-1][0]
        with engine.block_loading([thread_id for _, thread_id in expired]) as ids:
            batch = engine.committer.batch
            batch.jobs.append(partial(removal.remove_threads, ids=ids, before=before))
            await batch.committed()
