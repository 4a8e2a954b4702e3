"""Erases a finished thread: from the tables, from every node's memory, and from SQLite's files.

The commit that removes its rows leaves a record that the rest is still to do, so a crash does not stop it.
"""

from contextlib import AbstractAsyncContextManager

import attrs
import trio

from xmlpipeline.errors import Conflict, Unavailable
from xmlpipeline.journal import Batch, Effects, Event, Journal, JournalError, Record, removal
from xmlpipeline.journal.driver import Connection
from xmlpipeline.journal.writes import Write
from xmlpipeline.pump.engine import Engine, no_such_thread
from xmlpipeline.pump.events import THREAD_ERASED

RELEASE_TIMEOUT = 5.0
"""Seconds to wait for a finished thread to leave the nodes' memory, beyond the lease of one that is dead."""
RETRY_DELAY = 0.02
GATHER_INTERVAL, GATHER_ROUNDS = 0.1, 10
"""A rewrite of the files waits until no further erasure has come for an interval, but only so many times."""

_UNFINISHED = "erasure"

Copies = AbstractAsyncContextManager[Effects]
"""The changes to other records that hold some of a thread's text, and the locks on those records."""


async def erase(engine: Engine, thread_id: str, copies: Copies) -> None:
    """The `copies` are changed if and only if the thread is removed."""
    with trio.CancelScope() as scope:
        async with copies as effects:
            scope.shield = True  # What has begun is finished, though its client hangs up.
            await _remove_when_free(engine, thread_id, effects)
        await finish_erasures(engine)  # With no lock held, so that others can join it.


async def _remove_when_free(engine: Engine, thread_id: str, effects: Effects) -> None:
    journal = engine.journal
    deadline = trio.current_time() + RELEASE_TIMEOUT + engine.registry.spec.cluster.lease
    while (thread := await journal.thread(thread_id)) is not None:
        if thread.status == "active":
            raise Conflict(f"thread {thread_id} is active; kill it, or wait for it to end")
        if await _remove(engine, thread_id, effects):
            return
        if trio.current_time() > deadline:
            raise Unavailable(f"thread {thread_id} is still in use; try again")
        await trio.sleep(RETRY_DELAY)
    if await journal.record(_UNFINISHED, thread_id) is None:
        raise no_such_thread(thread_id)


async def _remove(engine: Engine, thread_id: str, effects: Effects) -> bool:
    """False if the thread is in some node's memory, or has been reopened."""
    consequences = Batch()
    consequences.apply(attrs.evolve(effects, records=[*effects.records, Record(_UNFINISHED, thread_id, {})]))
    write_consequences, outcome = Write(consequences, engine.journal.skew), []

    def remove(db: Connection) -> None:
        if removal.erase_thread(db, thread_id):
            write_consequences(db)
            outcome.append(thread_id)

    with engine.block_loading([thread_id]) as unloaded:
        if unloaded:
            batch = engine.committer.batch
            batch.jobs.append(remove)
            await batch.committed()
    return bool(outcome)


async def finish_erasures(engine: Engine) -> None:
    """Clear the files of all the threads whose rows are gone, at one go, and tell the watchers."""
    journal = engine.journal
    async with journal.exclusive_here(_UNFINISHED):
        if ids := await _gather(journal):
            try:
                await journal.scrub()
            except JournalError as error:
                raise Unavailable(
                    f"the thread is removed, but its bytes are still in the journal's files: {error}. "
                    "Repeat the request"
                ) from None
            batch = engine.committer.batch
            events = [Event(THREAD_ERASED, thread_id, (), {}) for thread_id in ids]
            batch.apply(Effects(removed=[(_UNFINISHED, thread_id) for thread_id in ids], events=events))
            await batch.committed()


async def _gather(journal: Journal) -> list[str]:
    """The threads whose rows are gone, once those of the erasures that came with them are too."""
    records = await journal.records(_UNFINISHED)
    for _ in range(GATHER_ROUNDS if records and journal.shared is None else 0):
        await trio.sleep(GATHER_INTERVAL)
        earlier, records = records, await journal.records(_UNFINISHED)
        if len(records) == len(earlier):
            break
    return [record.id for record in records]
