"""Takes a run that is being erased out of its session, whose record may belong to another run."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

import attrs

from xmlpipeline.patterns.kernel import Effects, Journal
from xmlpipeline.patterns.orchestrations.records import RUN, SESSION, Run, Session
from xmlpipeline.patterns.orchestrations.service import MAX_FIRST_MESSAGE
from xmlpipeline.patterns.records import from_record


@asynccontextmanager
async def erasing(journal: Journal, thread_id: str) -> AsyncIterator[Effects]:
    if (record := await journal.record(RUN, thread_id)) is None:
        yield Effects()
        return
    run = from_record(record, Run)
    async with journal.exclusive(f"{SESSION}:{run.session_key}"):
        yield await _without(journal, run)


async def _without(journal: Journal, erased: Run) -> Effects:
    async def two_runs(newest_first: bool) -> list[Run]:
        found = await journal.records(RUN, parent=erased.session_key, newest_first=newest_first, limit=2)
        return [from_record(record, Run) for record in found]

    newest, oldest = await two_runs(True), await two_runs(False)
    if min(len(newest), len(oldest)) < 2 or (record := await journal.record(SESSION, newest[0].id)) is None:
        return Effects()
    latest, first = (next(run for run in runs if run.id != erased.id) for runs in (newest, oldest))
    session = from_record(record, Session)
    first_message = first.message[:MAX_FIRST_MESSAGE]
    return Effects(
        [attrs.evolve(session, run_count=session.run_count - 1, first_message=first_message).record(latest)]
    )
