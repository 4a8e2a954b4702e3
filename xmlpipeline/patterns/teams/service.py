"""Requests that make or change a team. Each may come to any node, and returns once its change is on disk."""

import uuid
from collections.abc import Sequence
from contextlib import suppress
from datetime import datetime

import attrs

from xmlpipeline.errors import Conflict, Malformed, Unavailable
from xmlpipeline.patterns.coordination import shielded_lock
from xmlpipeline.patterns.copying import copy_as
from xmlpipeline.patterns.kernel import (
    Effects,
    Event,
    Injection,
    Journal,
    Record,
    Registry,
    StreamPump,
    new_id,
    to_micros,
)
from xmlpipeline.patterns.teams.config import TEAMS
from xmlpipeline.patterns.teams.coordinator import COORDINATOR, UPDATED, WAKE, Convene
from xmlpipeline.patterns.teams.feed import FeedMessage, FeedMode, read_feed
from xmlpipeline.patterns.teams.member import find_program
from xmlpipeline.patterns.teams.prompts import TEMPLATES
from xmlpipeline.patterns.teams.records import ENDED, Member, MemberState, TeamSpec, TeamState
from xmlpipeline.patterns.teams.replies import EVERYONE, USER
from xmlpipeline.patterns.teams.status import Team, read_team
from xmlpipeline.patterns.teams.workspace import SURVEYOR, Findings, Site, Survey, inspect_directory
from xmlpipeline.payloads import class_type, parse_json
from xmlpipeline.settings.specs import CONSOLE

LOCAL = "local"
MAX_MESSAGES = 10_000
SURVEY_TIMEOUT = 30.0
DISBAND_TIMEOUT = 300.0

_POST = "team.post"
_PROGRAM_ALIASES = {"claude code": "claude", "claude-code": "claude"}
"""Ensemble's clients ask for these names."""


@attrs.frozen
class MemberRequest:
    program: str
    role: str | None
    host: str


@attrs.frozen(kw_only=True)
class CreateTeam:
    name: str
    description: str
    members: Sequence[MemberRequest]
    directory: str | None
    feed_mode: FeedMode
    worktrees: bool
    template: str | None
    phase_times: list[int]
    created_by: str
    notices: Sequence[str] = ()
    """What the request said that has no effect."""


async def create(pump: StreamPump, request: CreateTeam) -> Team:
    """Make a team. Raises `Malformed`, starting nothing, unless every program, host and folder is allowed."""
    members = _members(pump.registry, request)
    leads = [m for m, asked in zip(members, request.members, strict=True) if asked.role == "lead"]
    node = await _node(pump, request.members)
    spec = copy_as(
        TeamSpec,
        request,
        site=await _site(pump, node, Survey(request.directory, request.worktrees)),
        id=str(uuid.uuid4()),  # Clients show its first eight characters, which `new_id` fills with the time.
        members=members,
        lead=(leads or members)[0].name,
        node=node,
        created_at=pump.journal.now(),
        wish="work",
        closer=None,
    )
    state = TeamState(seats={member.name: MemberState() for member in members})
    notices = [FeedMessage(content=text).event(spec.id) for text in request.notices]
    effects = Effects([spec.record(), state.record(spec.id)], events=notices)
    await _start_coordinator(pump, spec, effects, spec.id)
    return Team(spec, state, state.status, None, None, killed=False)


async def post(pump: StreamPump, team_id: str, message: FeedMessage) -> FeedMessage:
    """Add a message to the feed, unless one with its id is there. A completed team goes back to work."""
    journal = pump.journal
    team = await read_team(journal, team_id)
    key = f"{team_id}/{message.id}"
    # Ensemble's bridge posts each line of the feed's file back, with its id and timestamp.
    if message.sent_at and TEAMS.of(pump.registry.spec).feed_files:
        for other in await _feed_since(journal, team_id, message.sent_at):
            if other.id == message.id and other.says_the_same(message):
                return other
    async with shielded_lock(journal, f"{_POST}:{key}"):
        if (mark := await journal.record(_POST, key)) is None:
            _require_deliverable(team, message)
            effects = Effects([Record(_POST, key, {}, thread_id=team_id)], events=[message.event(team_id)])
            await _deliver(pump, team, effects)
            mark = await journal.record(_POST, key)
    assert mark is not None
    since = await read_feed(journal, team_id, later_than=mark.created_at - 1)
    stored = next(other for other in since if other.id == message.id and other.posted)
    if not stored.says_the_same(message):
        raise Conflict(f"the id {message.id!r} was already used for a different message")
    return stored


async def _feed_since(journal: Journal, team_id: str, timestamp: str) -> list[FeedMessage]:
    """The messages from this time on; none if it is not a time."""
    try:
        since = to_micros(datetime.fromisoformat(timestamp))
    except (ValueError, TypeError):  # The second, if it has no time zone.
        return []
    return await read_feed(journal, team_id, later_than=since - 1)


async def retry(pump: StreamPump, team_id: str, names: Sequence[str] | None) -> Team:
    """Give these failed members, or all of them, another turn. A team that has ended goes back to work."""
    await read_team(pump.journal, team_id)
    async with shielded_lock(pump.journal, f"team:{team_id}"):
        team = await read_team(pump.journal, team_id)
        # A team that failed for another reason than its members has nothing to go on with.
        only_members_failed = not team.killed and team.state.status == "failed" and team.state.formed
        _require_running(team, () if only_members_failed else ("disbanded", "failed"))
        for name in names or ():
            if name not in team.state.seats:
                raise Malformed(f"there is no member {name!r}; there are {', '.join(team.state.seats)}")
            if name not in team.failed_members:
                raise Conflict(f"{name} has not failed")
        if not team.failed_members:
            raise Conflict("no member has failed")
        events = [
            FeedMessage.retry(name).event(team_id) for name in dict.fromkeys(names or team.failed_members)
        ]
        await _deliver(pump, team, Effects(events=events))
    return await read_team(pump.journal, team_id)


async def set_paused(pump: StreamPump, team_id: str, paused: bool) -> Team:
    """Pause or resume a team. While it is paused, running turns finish and no new one begins."""
    await read_team(pump.journal, team_id)
    async with shielded_lock(pump.journal, f"team:{team_id}"):
        team = await read_team(pump.journal, team_id)
        _require_running(team, ENDED)
        spec = attrs.evolve(team.spec, wish="pause" if paused else "work")
        if spec != team.spec:
            fields = {"status": "paused" if paused else team.state.status, "phase": team.state.phase}
            effects = Effects([spec.record()], events=[Event(UPDATED, team_id, (), fields)])
            await pump.signal(team_id, WAKE, None, effects=effects)
    return await read_team(pump.journal, team_id)


async def disband(pump: StreamPump, team_id: str) -> Team:
    """Disband a team, and wait until its processes are gone and its work is saved. A repeat does nothing."""
    team = await read_team(pump.journal, team_id)
    if team.status == "disbanded":
        return team
    async with shielded_lock(pump.journal, f"team:{team_id}"):
        thread_id = await _ask_to_disband(pump, await read_team(pump.journal, team_id))
    thread = await pump.finished(thread_id, DISBAND_TIMEOUT)
    team = await read_team(pump.journal, team_id)
    if team.status != "disbanded":
        why = thread.error or f"its thread on the node {team.spec.node!r} is {thread.status}"
        raise Unavailable(f"the team is not disbanded yet: {why}")
    return team


async def _ask_to_disband(pump: StreamPump, team: Team) -> str:
    """Have the coordinator disband the team, and return the thread in which it will."""
    spec = attrs.evolve(team.spec, wish="disband")
    if not team.killed:
        with suppress(Conflict):  # It was killed just now.
            await _start_coordinator(pump, spec, Effects([spec.record()]))
            with suppress(Conflict):  # It is over already.
                await pump.signal(spec.id, WAKE, None)
            return spec.id
    closer = await pump.journal.thread(spec.closer) if spec.closer else None
    if closer is not None and closer.status == "active":
        return closer.id
    thread_id = new_id()
    await _start_coordinator(pump, spec, Effects([attrs.evolve(spec, closer=thread_id).record()]), thread_id)
    return thread_id


def _require_deliverable(team: Team, message: FeedMessage) -> None:
    known = [EVERYONE, USER, *team.state.seats]
    if message.to not in known:
        raise Malformed(f"there is no member {message.to!r}; 'to' is one of {', '.join(known)}")
    _require_running(team, ("disbanded", "failed"))
    if message.to in team.failed_members:
        raise Conflict(f"{message.to} has failed, and takes no more turns until it is retried")
    if team.state.messages >= MAX_MESSAGES:
        raise Conflict(f"the team's feed is full: it has {MAX_MESSAGES} messages")


async def _deliver(pump: StreamPump, team: Team, effects: Effects) -> None:
    """Commit messages to the feed, and see to it that a coordinator reads them."""
    spec = team.spec
    if not team.has_stopped:
        try:
            await pump.signal(spec.id, WAKE, None, effects=effects)
            effects = Effects()
        except Conflict:
            _require_running(await read_team(pump.journal, spec.id), ("disbanded", "failed"))
        # The coordinator reads the feed once more after it has said that the team has ended. So either
        # it sees this message, or this sees that.
        if not effects.events and not (await read_team(pump.journal, spec.id)).has_stopped:
            return
    await _start_coordinator(pump, spec, effects)


def _require_running(team: Team, refused: Sequence[str]) -> None:
    if team.status in refused:
        raise Conflict(f"the team has ended: it is {team.status}")
    if team.spec.wish == "disband":
        raise Conflict("the team is being disbanded")


async def _start_coordinator(
    pump: StreamPump, spec: TeamSpec, effects: Effects, new: str | None = None
) -> None:
    """Have the coordinator look at the team: in its own thread, or in a `new` one on its node."""
    if new is None:
        injection = Injection(COORDINATOR, Convene(spec.id), spec.id)
    else:
        injection = Injection(COORDINATOR, Convene(spec.id), new_thread_id=new, node=spec.node)
    await pump.inject(injection, effects=effects, builtin=True)


def _members(registry: Registry, request: CreateTeam) -> list[Member]:
    if request.template is not None and request.template not in TEMPLATES:
        raise Malformed(f"there is no template {request.template!r}; there are {', '.join(TEMPLATES)}")
    has_lead = any(asked.role == "lead" for asked in request.members)
    members = []
    for index, asked in enumerate(request.members):
        program = asked.program
        if program not in TEAMS.of(registry.spec).programs:
            program = _PROGRAM_ALIASES.get(program.lower(), program)
        find_program(registry, program)
        role, duty = asked.role or ("worker" if index or has_lead else "lead"), ""
        if request.template is not None:
            roles = TEMPLATES[request.template]
            role, duty = roles[min(index, len(roles) - 1)]
        members.append(Member(f"{program}-{index + 1}", program, role, asked.host, duty))
    return members


async def _node(pump: StreamPump, members: Sequence[MemberRequest]) -> str:
    hosts = sorted({pump.node if asked.host == LOCAL else asked.host for asked in members})
    if hosts != [pump.node]:
        known = [node.name for node in await pump.nodes()]
        for host in hosts:
            if host not in known:
                names = ", ".join(dict.fromkeys([LOCAL, *known]))
                raise Malformed(f"there is no host {host!r}; hostId is one of {names}")
    if len(hosts) > 1:
        raise Malformed(
            f"a team's members share a directory, so they need one host; these are on {' and '.join(hosts)}"
        )
    return hosts[0]


async def _site(pump: StreamPump, node: str, asked: Survey) -> Site:
    if node == pump.node:
        return await inspect_directory(pump.registry.spec, asked)
    receipt = await pump.inject(Injection(SURVEYOR, asked, node=node), builtin=True)
    await pump.finished(receipt.thread_id, SURVEY_TIMEOUT)
    replies = await pump.journal.replies(receipt.thread_id, receipt.seq, CONSOLE)
    if not replies:
        raise Unavailable(f"the node {node!r} did not check the working directory in {SURVEY_TIMEOUT:g}s")
    findings: Findings = class_type(Findings).from_json(parse_json(replies[0].view)).value
    if findings.site is None:
        raise Malformed(f"on the node {node!r}, {findings.refusal}")
    return findings.site
