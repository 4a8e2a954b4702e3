"""The routes of the teams API."""

from xmlpipeline.patterns.kernel import to_micros
from xmlpipeline.patterns.teams import desk
from xmlpipeline.patterns.teams.api import wire
from xmlpipeline.patterns.teams.api.wire import EnsembleMessage, EnsembleTeam, OneTeam
from xmlpipeline.patterns.teams.feed import read_feed
from xmlpipeline.patterns.teams.replies import USER
from xmlpipeline.patterns.teams.standing import read_team, read_teams
from xmlpipeline.settings import RateLimit
from xmlpipeline.web.codec import Codec
from xmlpipeline.web.errors import plain_error
from xmlpipeline.web.grants import Role
from xmlpipeline.web.routing import Api, Call

TEAMS = "/api/ensemble/teams"
TEAM = TEAMS + "/{id}"


api = Api(
    "Teams",
    prefixes=("/api/ensemble",),
    error=plain_error,
    codec=Codec(camel_case=True, ignore_unknown=True),
    rate_limit=RateLimit(requests=100, per=60.0),
)


@api.route("POST", TEAMS, role=Role.ADMIN, status=201)
async def create_team(call: Call, body: wire.NewTeam) -> OneTeam:
    """Make a team and launch its members' programs."""
    team = await desk.create(call.pump, body.proposal(call.grant.name or USER))
    return OneTeam(EnsembleTeam.of(team))


@api.route("GET", TEAMS, role=Role.VIEWER)
async def list_teams(call: Call, query: wire.TeamsQuery) -> wire.Teams:
    """The teams, newest first."""
    teams = await read_teams(call.pump.journal, query.limit, query.offset)
    return wire.Teams([EnsembleTeam.of(team) for team in teams])


@api.route("GET", TEAM, role=Role.VIEWER)
async def get_team(call: Call, id: str) -> wire.TeamDetail:
    """A team and its whole feed."""
    team = await read_team(call.pump.journal, id)
    feed = await read_feed(call.pump.journal, id)
    return wire.TeamDetail(EnsembleTeam.of(team), [EnsembleMessage.of(id, said) for said in feed])


@api.route("POST", TEAM, role=Role.OPERATOR)
async def send_to_team(call: Call, id: str, body: wire.NewTeamMessage) -> wire.OneTeamMessage:
    """Send a message to a team, or to one of its members."""
    return wire.OneTeamMessage(EnsembleMessage.of(id, await desk.post(call.pump, id, body.said())))


@api.route("GET", TEAM + "/feed", role=Role.VIEWER)
async def get_team_feed(call: Call, id: str, query: wire.FeedQuery) -> wire.TeamFeed:
    """A team's messages, oldest first."""
    await read_team(call.pump.journal, id)
    feed = await read_feed(call.pump.journal, id, later_than=to_micros(query.since) if query.since else 0)
    return wire.TeamFeed([EnsembleMessage.of(id, said) for said in feed])


@api.route("DELETE", TEAM, role=Role.OPERATOR)
async def delete_team(call: Call, id: str) -> OneTeam:
    """Disband a team: stop its members, commit their work and sum it up."""
    return OneTeam(EnsembleTeam.of(await desk.disband(call.pump, id)))


@api.route("POST", TEAM + "/disband", role=Role.OPERATOR)
async def disband_team(call: Call, id: str) -> OneTeam:
    """Disband a team, as DELETE does."""
    return await delete_team(call, id)


@api.route("POST", TEAM + "/pause", role=Role.OPERATOR)
async def pause_team(call: Call, id: str) -> OneTeam:
    """Let running turns finish, and begin no more."""
    return OneTeam(EnsembleTeam.of(await desk.set_paused(call.pump, id, True)))


@api.route("POST", TEAM + "/resume", role=Role.OPERATOR)
async def resume_team(call: Call, id: str) -> OneTeam:
    """Go on after a pause."""
    return OneTeam(EnsembleTeam.of(await desk.set_paused(call.pump, id, False)))
