"""A team in the journal: its charter, which only requests write, and its state, which only its steps do."""

from collections.abc import Mapping
from pathlib import Path
from typing import Literal

import attrs

from xmlpipeline.errors import NotFound
from xmlpipeline.journal import Journal, Record
from xmlpipeline.patterns.teams.feed import FeedMode, read_feed
from xmlpipeline.patterns.teams.site import BRANCHES, Site
from xmlpipeline.payloads import class_type, parse_json

CHARTER = "team"
STATE = "team.state"

Phase = Literal["plan", "execute", "verify"]
Status = Literal["forming", "active", "paused", "completed", "disbanded", "failed"]
MemberStatus = Literal["spawning", "active", "idle", "done", "failed"]
Wish = Literal["work", "pause", "disband"]

PHASES: tuple[Phase, ...] = ("plan", "execute", "verify")
ENDED: tuple[Status, ...] = ("completed", "disbanded", "failed")
_LEFT_AS: Mapping[Status, MemberStatus] = {"completed": "idle", "disbanded": "done", "failed": "failed"}
"""How a member stands that had not said it was done when the team ended."""


@attrs.frozen
class Member:
    name: str
    program: str
    role: str
    host: str
    duty: str = ""
    """What a template asks of it."""


@attrs.frozen(kw_only=True)
class Charter:
    id: str
    """Also the id of its thread."""
    name: str
    description: str
    members: list[Member]
    lead: str
    feed_mode: FeedMode
    worktrees: bool
    phase_times: list[int]
    """Microseconds for each of `PHASES`; empty if the team is not staged."""
    node: str
    site: Site
    created_by: str
    created_at: int
    wish: Wish = "work"
    closer: str | None = None
    """The thread that disbands it, where its own was killed."""

    @property
    def folder(self) -> Path:
        return Path(self.site.workspace, self.id)

    def worktree(self, member: str) -> Path:
        return self.folder / member

    def branch(self, member: str) -> str:
        return f"{BRANCHES}/{self.id}/{member}"

    def lock(self, name: str) -> Path:
        return self.folder / f"{name}.lock"

    def record(self) -> Record:
        return Record(CHARTER, self.id, parse_json(_CHARTER_TYPE.check(self).view), thread_id=self.id)


@attrs.frozen
class Turn:
    """Names one turn. The member reads the rest from the journal, so no conversation is stored twice."""

    team_id: str
    member: str
    number: int
    heard: int
    """The feed's seq up to which the member has been told before."""
    until: int
    phase: Phase | None


@attrs.define
class Seat:
    """How one member stands."""

    turn: Turn | None = None
    heard: int = 0
    due: bool = False
    """There is something for it to answer."""
    called: bool = False
    """Some of that is from outside the team, and gets an answer even if all are done."""
    done: bool = False
    failed: bool = False


@attrs.frozen
class Result:
    summary: str
    decisions: list[str]
    discoveries: list[str]
    files_changed: list[str]
    duration: int


@attrs.define(kw_only=True)
class State:
    seats: dict[str, Seat]
    status: Status = "forming"
    revision: int = 0
    formed: bool = False
    first_tree: str | None = None
    """The files as they were at the start, where the team shares the working directory."""
    cursor: int = 0
    """The seq of the last message of the feed that has been looked at."""
    messages: int = 0
    turns: int = 0
    opened: bool = False
    """The lead has had its first turn, of the team or of this phase."""
    spent: bool = False
    phase: Phase | None = None
    deadline: int | None = None
    paused_at: int | None = None
    ended_at: int | None = None
    error: str | None = None
    result: Result | None = None

    def record(self, team_id: str) -> Record:
        return Record(STATE, team_id, parse_json(_STATE_TYPE.check(self).view), thread_id=team_id)


_CHARTER_TYPE = class_type(Charter)
_STATE_TYPE = class_type(State)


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
    charter: Charter = _CHARTER_TYPE.from_json(charter_record.data).value
    state: State = _STATE_TYPE.from_json(record.data).value
    status, ended_at, error = state.status, state.ended_at, state.error
    killed = record.thread_status == "killed"
    if status not in ENDED and record.thread_status != "active":
        ended_at = record.thread_last_activity
        error = "its thread was killed" if killed else record.thread_error
        status = "completed" if (error or "").startswith("the thread reached limits.") else "failed"
    if status not in ENDED and charter.wish == "pause":
        return Team(charter, state, "paused", ended_at, error, killed)
    up_next: frozenset[str] = frozenset()
    if status in ("active", "completed") and record.thread_status == "active":
        up_next = await _up_next(journal, charter, state)
    if up_next:
        status, ended_at = "paused" if charter.wish == "pause" else "active", None
    return Team(charter, state, status, ended_at, error, killed, up_next)


async def _up_next(journal: Journal, charter: Charter, state: State) -> frozenset[str]:
    """Who is about to speak, between turns. A team must not look finished or idle for that moment."""
    seats = {name: seat for name, seat in state.seats.items() if not seat.failed}
    if any(seat.turn for seat in seats.values()):
        return frozenset()
    unread = await read_feed(journal, charter.id, after=state.cursor)
    if state.status == "completed" or all(seat.done and not seat.called for seat in seats.values()):
        due, unread = [], [said for said in unread if said.posted]
    elif not state.opened and charter.lead in seats:
        return frozenset([charter.lead])
    else:
        due = [name for name, seat in seats.items() if seat.due]
    return frozenset(due).union(n for n in seats for said in unread if said.reaches(n, charter.feed_mode))
