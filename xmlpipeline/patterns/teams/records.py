"""A team in the journal: its spec, which only requests write, and its state, which only its steps do."""

from pathlib import Path
from typing import Literal

import attrs

from xmlpipeline.patterns.kernel import Record
from xmlpipeline.patterns.records import to_data
from xmlpipeline.patterns.teams.feed import FeedMode
from xmlpipeline.patterns.teams.workspace import BRANCHES, Site

SPEC = "team"
STATE = "team.state"
EXTRACT = "team.extract"
HISTORY = "team.history"

Phase = Literal["plan", "execute", "verify"]
Status = Literal["forming", "active", "paused", "completed", "disbanded", "failed"]
MemberStatus = Literal["spawning", "active", "idle", "done", "failed"]
DesiredState = Literal["work", "pause", "disband"]

PHASES: tuple[Phase, ...] = ("plan", "execute", "verify")
ENDED: tuple[Status, ...] = ("completed", "disbanded", "failed")


@attrs.frozen
class Member:
    name: str
    program: str
    role: str
    host: str
    duty: str = ""
    """What a template asks of it."""


@attrs.frozen(kw_only=True)
class TeamSpec:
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
    wish: DesiredState = "work"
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
        return Record(SPEC, self.id, to_data(self), thread_id=self.id)


@attrs.frozen
class Turn:
    """A reference to one turn. The member reads the rest from the journal, so nothing is stored twice."""

    team_id: str
    member: str
    number: int
    heard: int
    """The feed's seq up to which the member has been told before."""
    until: int
    phase: Phase | None


@attrs.define
class MemberState:
    """One member's progress. `TeamState.seats` has one for each, by name."""

    turn: Turn | None = None
    heard: int = 0
    due: bool = False
    """There is something for it to answer."""
    called: bool = False
    """Some of that is from outside the team, and gets an answer even if all are done."""
    done: bool = False
    failed: bool = False
    commit_error: str | None = None
    """Why the edits of its last turn are not on its branch."""


@attrs.frozen
class HistoryStart:
    """Where a member's prompts start in the feed, so that a turn need not read what they leave out."""

    after: int = 0
    left_out: int = 0
    """How many of the member's messages there are up to that seq."""


@attrs.frozen
class TeamResult:
    summary: str
    decisions: list[str]
    discoveries: list[str]
    files_changed: list[str]
    duration: int
    files_error: str | None = None
    """Why `files_changed` may lack some files."""


@attrs.define(kw_only=True)
class TeamState:
    seats: dict[str, MemberState]
    status: Status = "forming"
    revision: int = 0
    formed: bool = False
    first_tree: str | None = None
    """The files as they were at the start, where the team shares the working directory."""
    files_error: str | None = None
    """Why there is no `first_tree` there."""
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
    result: TeamResult | None = None

    @property
    def remaining(self) -> dict[str, MemberState]:
        """The members that have not failed, by name."""
        return {name: member for name, member in self.seats.items() if not member.failed}

    @property
    def all_done(self) -> bool:
        return all(member.done and not member.called for member in self.remaining.values())

    def record(self, team_id: str) -> Record:
        return Record(STATE, team_id, to_data(self), thread_id=team_id)
