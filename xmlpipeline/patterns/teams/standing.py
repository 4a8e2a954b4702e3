"""How a team truly stands, from its records, its thread and what is unread in its feed."""

from collections.abc import Mapping

import attrs

from xmlpipeline.errors import NotFound
from xmlpipeline.patterns.kernel import Journal, Record
from xmlpipeline.patterns.records import from_record, thread_end
from xmlpipeline.patterns.teams.feed import read_feed
from xmlpipeline.patterns.teams.records import (
    CHARTER,
    ENDED,
    STATE,
    Charter,
    MemberStatus,
    Result,
    State,
    Status,
)

_LEFT_AS: Mapping[Status, MemberStatus] = {"completed": "idle", "disbanded": "done", "failed": "failed"}
"""How a member stands that had not said it was done when the team ended."""


@attrs.frozen
class Team:
    """A team as it truly stands, also where the coordinator could not say so, or has not yet."""

    charter: Charter
    state: State
    status: Status
    ended_at: int | None
    error: str | None
    killed: bool
    up_next: frozenset[str] = frozenset()

    @property
    def result(self) -> Result | None:
        return self.state.result if self.status in ENDED else None

    @property
    def adjourned(self) -> bool:
        """Its coordinator has completed it, and may no longer hear a signal."""
        return "completed" in (self.status, self.state.status)

    def status_of(self, member: str) -> MemberStatus:
        seat = self.state.seats[member]
        if seat.failed:
            return "failed"
        if self.status in ENDED:
            return "done" if seat.done else _LEFT_AS[self.status]
        if not self.state.formed:
            return "spawning"
        if seat.turn is not None or (member in self.up_next and self.status == "active"):
            return "active"
        return "done" if seat.done else "idle"


async def read_team(journal: Journal, team_id: str) -> Team:
    charter, state = await journal.record(CHARTER, team_id), await journal.record(STATE, team_id)
    if charter is None or state is None:
        raise NotFound(f"there is no team {team_id[:100]!r}")
    return await _team(journal, charter, state)


async def read_teams(journal: Journal, limit: int, offset: int) -> list[Team]:
    """Newest first."""
    charters = await journal.records(CHARTER, newest_first=True, limit=limit, offset=offset)
    states = {r.id: r for r in await journal.records(STATE, newest_first=True, limit=limit, offset=offset)}
    teams = []
    for charter in charters:
        # A team that was made or removed between the two queries shifts the second.
        if state := states.get(charter.id) or await journal.record(STATE, charter.id):
            teams.append(await _team(journal, charter, state))
    return teams


async def _team(journal: Journal, charter_record: Record, record: Record) -> Team:
    charter, state, ending = (
        from_record(charter_record, Charter),
        from_record(record, State),
        thread_end(record),
    )
    status, ended_at, error = state.status, state.ended_at, state.error
    killed = ending is not None and ending.killed
    if status not in ENDED and ending:
        ended_at, error = ending.at, "its thread was killed" if killed else ending.reason
        status = "completed" if ending.reason.startswith("the thread reached limits.") else "failed"
    if status not in ENDED and charter.wish == "pause":
        return Team(charter, state, "paused", ended_at, error, killed)
    up_next: frozenset[str] = frozenset()
    if status in ("active", "completed") and ending is None:
        up_next = await _up_next(journal, charter, state)
    if up_next:
        status, ended_at = "paused" if charter.wish == "pause" else "active", None
    return Team(charter, state, status, ended_at, error, killed, up_next)


async def _up_next(journal: Journal, charter: Charter, state: State) -> frozenset[str]:
    """Who is about to speak, between turns. A team must not look finished or idle for that moment."""
    seats = state.remaining
    if any(seat.turn for seat in seats.values()):
        return frozenset()
    unread = await read_feed(journal, charter.id, after=state.cursor)
    if state.status == "completed" or state.agreed:
        due, unread = [], [said for said in unread if said.posted]
    elif not state.opened and charter.lead in seats:
        return frozenset([charter.lead])
    else:
        due = [name for name, seat in seats.items() if seat.due]
    return frozenset(due).union(n for n in seats for said in unread if said.reaches(n, charter.feed_mode))
