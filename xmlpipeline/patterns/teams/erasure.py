"""When a team's thread may be erased."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from xmlpipeline.errors import Conflict
from xmlpipeline.patterns.kernel import Effects, Journal
from xmlpipeline.patterns.records import from_record
from xmlpipeline.patterns.teams.records import SPEC, STATE, TeamSpec, TeamState


@asynccontextmanager
async def erasing(journal: Journal, thread_id: str) -> AsyncIterator[Effects]:
    """Refuse a team that has worktrees. Only a disband removes them, and an erased team cannot have one."""
    spec, state = await journal.record(SPEC, thread_id), await journal.record(STATE, thread_id)
    disbanded = state is not None and from_record(state, TeamState).status == "disbanded"
    if spec is not None and from_record(spec, TeamSpec).worktrees and not disbanded:
        raise Conflict(f"thread {thread_id} is a team that still has worktrees; disband it first")
    yield Effects()
