"""What people do to a team. Each call may come to any node, and returns once its change is on disk."""

from collections.abc import Sequence
from contextlib import suppress

import attrs

from xmlpipeline.errors import Conflict, Malformed, Unavailable
from xmlpipeline.patterns.coordination import shielded_lock
from xmlpipeline.patterns.kernel import Effects, Event, Injection, Record, StreamPump, new_id
from xmlpipeline.patterns.teams.brief import TEMPLATES
from xmlpipeline.patterns.teams.coordinator import COORDINATOR, UPDATED, WAKE, Convene
from xmlpipeline.patterns.teams.feed import FeedMode, Said, read_feed
from xmlpipeline.patterns.teams.member import declared
from xmlpipeline.patterns.teams.records import ENDED, Charter, Member, Seat, State
from xmlpipeline.patterns.teams.replies import EVERYONE
from xmlpipeline.patterns.teams.site import SURVEYOR, Findings, Site, Survey, survey
from xmlpipeline.patterns.teams.standing import Team, read_team
from xmlpipeline.payloads import class_type, parse_json
from xmlpipeline.settings.specs import CONSOLE

LOCAL = "local"
MOST_MESSAGES = 10_000
SURVEY_PATIENCE = 30.0
DISBAND_PATIENCE = 300.0

_POST = "team.post"


@attrs.frozen
class Recruit:
    program: str
    role: str | None
    host: str


@attrs.frozen(kw_only=True)
class Proposal:
    name: str
    description: str
    recruits: Sequence[Recruit]
    directory: str | None
    feed_mode: FeedMode
    worktrees: bool
    template: str | None
    phase_times: list[int]
    by: str


async def create(pump: StreamPump, proposal: Proposal) -> Team:
    """Raises `Malformed`, with nothing started, unless every program, host and folder is allowed."""
    for recruit in proposal.recruits:
        declared(pump.registry, recruit.program)
    members = _members(proposal)
    leads = [m for m, recruit in zip(members, proposal.recruits, strict=True) if recruit.role == "lead"]
    node = await _node(pump, proposal.recruits)
    charter = Charter(
        site=await _site(pump, node, Survey(proposal.directory, proposal.worktrees)),
        id=new_id(),
        name=proposal.name,
        description=proposal.description,
        members=members,
        lead=(leads or members)[0].name,
        feed_mode=proposal.feed_mode,
        worktrees=proposal.worktrees,
        phase_times=proposal.phase_times,
        node=node,
        created_by=proposal.by,
        created_at=pump.journal.now(),
    )
    state = State(seats={member.name: Seat() for member in members})
    await _convene(pump, charter, Effects([charter.record(), state.record(charter.id)]), charter.id)
    return Team(charter, state, state.status, None, None, killed=False)


async def post(pump: StreamPump, team_id: str, said: Said) -> Said:
    """Add a message to the feed, unless one with its id is there. A completed team goes back to work."""
    journal = pump.journal
    team = await read_team(journal, team_id)
    key = f"{team_id}/{said.id}"
    async with shielded_lock(journal, f"{_POST}:{key}"):
        if (mark := await journal.record(_POST, key)) is None:
            effects = Effects([Record(_POST, key, {}, thread_id=team_id)], events=[said.event(team_id)])
            await _deliver(pump, team, said, effects)
            mark = await journal.record(_POST, key)
    assert mark is not None
    since = await read_feed(journal, team_id, later_than=mark.created_at - 1)
    stored = next(other for other in since if other.id == said.id and other.posted)
    if (stored.sender, stored.to, stored.content) != (said.sender, said.to, said.content):
        raise Conflict(f"the id {said.id!r} was already used for a different message")
    return stored


async def set_paused(pump: StreamPump, team_id: str, paused: bool) -> Team:
    """While a team is paused, running turns finish and no new one begins."""
    await read_team(pump.journal, team_id)
    async with shielded_lock(pump.journal, f"team:{team_id}"):
        team = await read_team(pump.journal, team_id)
        _require_going(team, ENDED)
        charter = attrs.evolve(team.charter, wish="pause" if paused else "work")
        if charter != team.charter:
            fields = {"status": "paused" if paused else team.state.status, "phase": team.state.phase}
            effects = Effects([charter.record()], events=[Event(UPDATED, team_id, (), fields)])
            await pump.signal(team_id, WAKE, None, effects=effects)
    return await read_team(pump.journal, team_id)


async def disband(pump: StreamPump, team_id: str) -> Team:
    """Return when its processes are gone and its work is put away. Doing it again changes nothing."""
    team = await read_team(pump.journal, team_id)
    if team.status == "disbanded":
        return team
    async with shielded_lock(pump.journal, f"team:{team_id}"):
        thread_id = await _ask_to_disband(pump, await read_team(pump.journal, team_id))
    thread = await pump.finished(thread_id, DISBAND_PATIENCE)
    team = await read_team(pump.journal, team_id)
    if team.status != "disbanded":
        why = thread.error or f"its thread on the node {team.charter.node!r} is {thread.status}"
        raise Unavailable(f"the team is not disbanded yet: {why}")
    return team


async def _ask_to_disband(pump: StreamPump, team: Team) -> str:
    """Returns the thread in which it will happen."""
    charter = attrs.evolve(team.charter, wish="disband")
    if not team.killed:
        with suppress(Conflict):  # It was killed just now.
            await _convene(pump, charter, Effects([charter.record()]))
            with suppress(Conflict):  # It is over already.
                await pump.signal(charter.id, WAKE, None)
            return charter.id
    closer = await pump.journal.thread(charter.closer) if charter.closer else None
    if closer is not None and closer.status == "active":
        return closer.id
    thread_id = new_id()
    await _convene(pump, charter, Effects([attrs.evolve(charter, closer=thread_id).record()]), thread_id)
    return thread_id


async def _deliver(pump: StreamPump, team: Team, said: Said, effects: Effects) -> None:
    charter, seats = team.charter, team.state.seats
    if said.to != EVERYONE and said.to not in seats:
        raise Malformed(f"there is no member {said.to!r}; 'to' is one of {', '.join([EVERYONE, *seats])}")
    _require_going(team, ("disbanded", "failed"))
    if said.to in seats and seats[said.to].failed:
        raise Conflict(f"{said.to} has failed, and takes no more turns")
    if team.state.messages >= MOST_MESSAGES:
        raise Conflict(f"the team's feed is full: it has {MOST_MESSAGES} messages")
    if not team.adjourned:
        try:
            await pump.signal(charter.id, WAKE, None, effects=effects)
            effects = Effects()
        except Conflict:
            _require_going(await read_team(pump.journal, charter.id), ("disbanded", "failed"))
        # The coordinator reads the feed once more after it has said that the team is completed. So either
        # it sees this message, or this sees that.
        if not effects.events and not (await read_team(pump.journal, charter.id)).adjourned:
            return
    await _convene(pump, charter, effects)


def _require_going(team: Team, refused: Sequence[str]) -> None:
    if team.status in refused:
        raise Conflict(f"the team has ended: it is {team.status}")
    if team.charter.wish == "disband":
        raise Conflict("the team is being disbanded")


async def _convene(pump: StreamPump, charter: Charter, effects: Effects, new: str | None = None) -> None:
    """Have the coordinator look at the team: in its own thread, or in a `new` one on its node."""
    if new is None:
        injection = Injection(COORDINATOR, Convene(charter.id), charter.id)
    else:
        injection = Injection(COORDINATOR, Convene(charter.id), new_thread_id=new, node=charter.node)
    await pump.inject(injection, effects=effects, builtin=True)


def _members(proposal: Proposal) -> list[Member]:
    if proposal.template is not None and proposal.template not in TEMPLATES:
        raise Malformed(f"there is no template {proposal.template!r}; there are {', '.join(TEMPLATES)}")
    has_lead = any(recruit.role == "lead" for recruit in proposal.recruits)
    members = []
    for index, recruit in enumerate(proposal.recruits):
        role, duty = recruit.role or ("worker" if index or has_lead else "lead"), ""
        if proposal.template is not None:
            roles = TEMPLATES[proposal.template]
            role, duty = roles[min(index, len(roles) - 1)]
        members.append(Member(f"{recruit.program}-{index + 1}", recruit.program, role, recruit.host, duty))
    return members


async def _node(pump: StreamPump, recruits: Sequence[Recruit]) -> str:
    hosts = sorted({pump.node if recruit.host == LOCAL else recruit.host for recruit in recruits})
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
        return await survey(pump.registry.spec, asked)
    receipt = await pump.inject(Injection(SURVEYOR, asked, node=node), builtin=True)
    await pump.finished(receipt.thread_id, SURVEY_PATIENCE)
    replies = await pump.journal.replies(receipt.thread_id, receipt.seq, CONSOLE)
    if not replies:
        raise Unavailable(f"the node {node!r} did not check the working directory in {SURVEY_PATIENCE:g}s")
    findings: Findings = class_type(Findings).from_json(parse_json(replies[0].view)).value
    if findings.site is None:
        raise Malformed(f"on the node {node!r}, {findings.refusal}")
    return findings.site
