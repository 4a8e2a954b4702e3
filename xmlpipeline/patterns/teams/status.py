"""A team's current status, from its records, its thread and what is unread in its feed."""

from collections.abc import Mapping
from functools import partial

import attrs

from xmlpipeline.errors import NotFound
from xmlpipeline.patterns.kernel import PAGE_BYTES, Journal, Record
from xmlpipeline.patterns.records import from_record, thread_end
from xmlpipeline.patterns.teams.feed import read_feed
from xmlpipeline.patterns.teams.records import (
    ENDED,
    SPEC,
    STATE,
    MemberStatus,
    Status,
    TeamResult,
    TeamSpec,
    TeamState,
)

_STATUS_AT_END: Mapping[Status, MemberStatus] = {"completed": "idle", "disbanded": "done", "failed": "failed"}
"""How a member stands that had not said it was done when the team ended."""


@attrs.frozen
class Team:
    """A team with its current status, even where the coordinator could not record that, or has not yet."""

    spec: TeamSpec
    state: TeamState
    status: Status
    ended_at: int | None
    error: str | None
    killed: bool
    next_speakers: frozenset[str] = frozenset()
    retried: frozenset[str] = frozenset()
    """Failed members that have been given another turn, of which `state` knows nothing yet."""

    @property
    def failed_members(self) -> list[str]:
        return [
            name for name, member in self.state.seats.items() if member.failed and name not in self.retried
        ]

    @property
    def result(self) -> TeamResult | None:
        return self.state.result if self.status in ENDED else None

    @property
    def has_stopped(self) -> bool:
        """Whether its coordinator has brought it to an end, and so may no longer get a signal."""
        return self.status == "completed" or self.state.status in ("completed", "failed")

    def status_of(self, name: str) -> MemberStatus:
        member = self.state.seats[name]
        if name in self.retried:
            return "active" if self.status == "active" else "idle"
        if member.failed:
            return "failed"
        if self.status in ENDED:
            return "done" if member.done else _STATUS_AT_END[self.status]
        if not self.state.formed:
            return "spawning"
        if member.turn is not None or (name in self.next_speakers and self.status == "active"):
            return "active"
        return "done" if member.done else "idle"


async def read_team(journal: Journal, team_id: str) -> Team:
    spec, state = await journal.record(SPEC, team_id), await journal.record(STATE, team_id)
    if spec is None or state is None:
        raise NotFound(f"there is no team {team_id[:100]!r}")
    return await _team(journal, spec, state)


async def read_teams(journal: Journal, limit: int, offset: int) -> list[Team]:
    """A page of teams, newest first."""
    read_page = partial(journal.records, newest_first=True, offset=offset, max_bytes=PAGE_BYTES // 2)
    specs = await read_page(SPEC, limit=limit)
    states = {record.id: record for record in await read_page(STATE, limit=len(specs))}
    teams = []
    for spec in specs[: len(states)]:
        # A team that was made or removed between the two queries shifts the second.
        if state := states.get(spec.id) or await journal.record(STATE, spec.id):
            teams.append(await _team(journal, spec, state))
    return teams


async def _team(journal: Journal, spec_record: Record, record: Record) -> Team:
    spec, state = from_record(spec_record, TeamSpec), from_record(record, TeamState)
    ending = thread_end(record)
    status, ended_at, error = state.status, state.ended_at, state.error
    killed = ending is not None and ending.killed
    if status not in ENDED and ending:
        ended_at, error = ending.at, "its thread was killed" if killed else ending.reason
        status = "completed" if ending.reason.startswith("the thread reached limits.") else "failed"
    retried: frozenset[str] = frozenset()
    if status != "disbanded" and ending is None and state.remaining != state.seats:
        unread = await read_feed(journal, spec.id, after=state.cursor)
        if retried := frozenset(message.to for message in unread if message.is_retry):
            status, ended_at, error = "active", None, None
    if status not in ENDED and spec.wish == "pause":
        return Team(spec, state, "paused", ended_at, error, killed, retried=retried)
    next_speakers: frozenset[str] = frozenset()
    if status in ("active", "completed") and ending is None:
        next_speakers = await _next_speakers(journal, spec, state)
    if next_speakers:
        status, ended_at = "paused" if spec.wish == "pause" else "active", None
    return Team(spec, state, status, ended_at, error, killed, next_speakers, retried)


async def _next_speakers(journal: Journal, spec: TeamSpec, state: TeamState) -> frozenset[str]:
    """Who is about to speak, between turns. A team must not look finished or idle for that moment."""
    members = state.remaining
    if any(member.turn for member in members.values()):
        return frozenset()
    unread = await read_feed(journal, spec.id, after=state.cursor)
    if state.status == "completed" or state.all_done:
        due, unread = [], [message for message in unread if message.posted]
    elif not state.opened and spec.lead in members:
        return frozenset([spec.lead])
    else:
        due = [name for name, member in members.items() if member.due]
    return frozenset(due).union(
        n for n in members for message in unread if message.reaches(n, spec.feed_mode)
    )
