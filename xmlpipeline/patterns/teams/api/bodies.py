"""The teams API's requests and replies."""

import re
import uuid
from collections.abc import Iterator
from datetime import datetime
from typing import Annotated

import attrs

from xmlpipeline.errors import Malformed
from xmlpipeline.patterns.copying import copy_as
from xmlpipeline.patterns.kernel import new_id, to_iso
from xmlpipeline.patterns.teams.feed import FeedMessage, FeedMode, MessageType
from xmlpipeline.patterns.teams.records import Member, MemberStatus, Phase, Status
from xmlpipeline.patterns.teams.replies import EVERYONE, USER
from xmlpipeline.patterns.teams.service import LOCAL, CreateTeam, MemberRequest
from xmlpipeline.patterns.teams.status import Team
from xmlpipeline.web.codec import OMIT_NONE
from xmlpipeline.web.json_types import Length, Range
from xmlpipeline.web.paging import MAX_PAGE_SIZE, Limit, Offset
from xmlpipeline.web.usage import Usage

MAX_MEMBERS = 16
MAX_TEXT_LENGTH = 100_000

Name = Annotated[str, Length(1, 200)]
OptionalName = Annotated[str | None, Length(0, 200)]
Text = Annotated[str, Length(1, MAX_TEXT_LENGTH)]
Milliseconds = Annotated[int, Range(1, 7 * 24 * 3600 * 1000)]

_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028\u2029]")


def _require_words(**fields: str) -> None:
    for field, text in fields.items():
        if text.isspace():
            raise Malformed(f"{field}: must not be blank")


@attrs.frozen
class NewTeamAgent:
    program: Name
    role: OptionalName = None
    host_id: OptionalName = None


@attrs.frozen
class StagedConfig:
    plan_timeout_ms: Milliseconds = 120_000
    exec_timeout_ms: Milliseconds = 300_000
    verify_timeout_ms: Milliseconds = 120_000
    poll_interval_ms: Annotated[int | None, "Not needed: the end of a phase is noticed at once."] = None


@attrs.frozen
class NewTeam:
    name: Name
    description: Text
    agents: Annotated[list[NewTeamAgent], Length(1, MAX_MEMBERS)]
    working_directory: Annotated[str | None, Length(0, 4096)] = None
    feed_mode: FeedMode | None = None
    use_worktrees: bool | None = None
    template_name: OptionalName = None
    staged: bool | None = None
    staged_config: StagedConfig | None = None

    def request(self, by: str) -> CreateTeam:
        _require_words(name=self.name, description=self.description)
        config = self.staged_config or StagedConfig()
        milliseconds = (config.plan_timeout_ms, config.exec_timeout_ms, config.verify_timeout_ms)
        return CreateTeam(
            name=self.name,
            description=self.description,
            members=[MemberRequest(a.program, a.role, a.host_id or LOCAL) for a in self.agents],
            directory=self.working_directory,
            feed_mode=self.feed_mode or "live",
            worktrees=bool(self.use_worktrees),
            template=self.template_name or None,
            phase_times=[1000 * each for each in milliseconds] if self.staged else [],
            created_by=by,
            notices=list(self._without_effect()),
        )

    def _without_effect(self) -> Iterator[str]:
        if self.staged_config and not self.staged:
            yield "stagedConfig has no effect, because staged is not true."
        for agent in self.agents:
            if self.template_name and agent.role and agent.role not in ("lead", "worker"):
                yield f"The role {agent.role!r} has no effect, because templateName sets the roles."


@attrs.frozen
class NewTeamMessage:
    content: Text
    to: OptionalName = None
    from_: OptionalName = None
    id: Annotated[OptionalName, "A repeat with the same id is stored once."] = None
    timestamp: Annotated[OptionalName, "When it was written. It comes back as sentAt."] = None

    def feed_message(self) -> FeedMessage:
        _require_words(content=self.content)
        if _CONTROL.search(self.from_ or ""):
            raise Malformed("from must be printable text on one line")
        if not (self.id or "").isprintable():  # The journal looks up no other key.
            raise Malformed("id must be printable text on one line")
        sender, to, message_id = self.from_ or USER, self.to or EVERYONE, self.id or new_id()
        return FeedMessage(
            content=self.content,
            sender=sender,
            to=to,
            kind="chat",
            posted=True,
            id=message_id,
            sent_at=self.timestamp or None,
        )


@attrs.frozen
class TeamRetry:
    agents: Annotated[list[Name] | None, Length(1, MAX_MEMBERS), "By default, all that have failed."] = None


@attrs.frozen
class FeedQuery:
    since: Annotated[datetime | None, "Only later messages. Give the last one's timestamp as it came."] = None


@attrs.frozen
class TeamsQuery:
    limit: Limit = MAX_PAGE_SIZE
    offset: Offset = 0


@attrs.frozen(kw_only=True)
class EnsembleTeamAgent:
    agent_id: str
    program: str
    name: str
    role: str
    host_id: str
    status: MemberStatus
    worktree_path: Annotated[str | None, OMIT_NONE] = None
    worktree_branch: Annotated[str | None, OMIT_NONE] = None

    @classmethod
    def of(cls, team: Team, member: Member) -> "EnsembleTeamAgent":
        spec = team.spec
        return copy_as(
            cls,
            member,
            agent_id=str(uuid.uuid5(uuid.UUID(spec.id), member.name)),
            host_id=member.host,
            status=team.status_of(member.name),
            worktree_path=str(spec.worktree(member.name)) if spec.worktrees else None,
            worktree_branch=spec.branch(member.name) if spec.worktrees else None,
        )


@attrs.frozen
class EnsembleTeamResult:
    summary: str
    decisions: list[str]
    discoveries: list[str]
    files_changed: list[str]
    duration: Annotated[int, "In milliseconds."]
    files_error: Annotated[str | None, OMIT_NONE, "Why filesChanged may lack some files."] = None


@attrs.frozen(kw_only=True)
class EnsembleTeam:
    id: str
    thread_id: str
    name: str
    description: str
    status: Status
    agents: list[EnsembleTeamAgent]
    created_by: str
    created_at: str
    completed_at: Annotated[str | None, OMIT_NONE] = None
    feed_mode: FeedMode
    result: Annotated[EnsembleTeamResult | None, OMIT_NONE] = None
    phase: Annotated[Phase | None, OMIT_NONE] = None
    error: Annotated[str | None, OMIT_NONE] = None

    @classmethod
    def of(cls, team: Team) -> "EnsembleTeam":
        spec, result = team.spec, team.result
        return copy_as(
            cls,
            spec,
            thread_id=spec.id,
            status=team.status,
            agents=[EnsembleTeamAgent.of(team, member) for member in spec.members],
            created_at=to_iso(spec.created_at),
            completed_at=to_iso(team.ended_at) if team.ended_at else None,
            result=copy_as(EnsembleTeamResult, result) if result else None,
            phase=team.state.phase,
            error=team.error,
        )


@attrs.frozen
class EnsembleMessage:
    id: str
    team_id: str
    from_: str
    to: str
    content: str
    type: MessageType
    timestamp: str
    sent_at: Annotated[str | None, OMIT_NONE, "The timestamp that its sender gave it."] = None

    @classmethod
    def of(cls, team_id: str, message: FeedMessage) -> "EnsembleMessage":
        return copy_as(
            cls,
            message,
            team_id=team_id,
            from_=message.sender,
            type=message.kind,
            timestamp=to_iso(message.at),
        )


@attrs.frozen
class OneTeam:
    team: EnsembleTeam


@attrs.frozen
class Teams:
    teams: list[EnsembleTeam]


@attrs.frozen
class TeamUsage(Usage):
    """The model calls of a team. What a member's own program spends is not in it."""


@attrs.frozen
class TeamDetail:
    team: EnsembleTeam
    messages: list[EnsembleMessage]
    usage: TeamUsage


@attrs.frozen
class OneTeamMessage:
    message: EnsembleMessage


@attrs.frozen
class TeamFeed:
    messages: list[EnsembleMessage]
