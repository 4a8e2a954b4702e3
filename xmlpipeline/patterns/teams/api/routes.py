"""The routes of the teams API."""

from xmlpipeline.patterns.copying import copy_as
from xmlpipeline.patterns.kernel import to_micros
from xmlpipeline.patterns.teams import service
from xmlpipeline.patterns.teams.api import bodies
from xmlpipeline.patterns.teams.api.bodies import EnsembleMessage, EnsembleTeam, OneTeam
from xmlpipeline.patterns.teams.feed import read_feed_page
from xmlpipeline.patterns.teams.replies import USER
from xmlpipeline.patterns.teams.status import read_team, read_teams
from xmlpipeline.settings import RateLimit
from xmlpipeline.web.audit import Action
from xmlpipeline.web.codec import Codec
from xmlpipeline.web.errors import plain_error
from xmlpipeline.web.grants import Role
from xmlpipeline.web.routing import Api, Call
from xmlpipeline.web.usage import total_usage

TEAMS = "/api/ensemble/teams"
TEAM = TEAMS + "/{id}"


api = Api(
    "Teams",
    prefixes=("/api/ensemble",),
    error=plain_error,
    codec=Codec(camel_case=True),
    rate_limit=RateLimit(requests=100, per=60.0),
)


@api.route("POST", TEAMS, role=Role.ADMIN, status=201, action=Action("team.create", "{reply.team.id}"))
async def create_team(call: Call, body: bodies.NewTeam) -> OneTeam:
    """Make a team and launch its members' programs."""
    team = await service.create(call.pump, body.request(call.grant.name or USER))
    return OneTeam(EnsembleTeam.of(team))


@api.route("GET", TEAMS, role=Role.VIEWER)
async def list_teams(call: Call, query: bodies.TeamsQuery) -> bodies.Teams:
    """The teams, newest first."""
    teams = await read_teams(call.pump.journal, query.limit, query.offset)
    return bodies.Teams([EnsembleTeam.of(team) for team in teams])


@api.route("GET", TEAM, role=Role.VIEWER)
async def get_team(call: Call, id: str) -> bodies.TeamDetail:
    """A team, the first page of its feed, and its usage."""
    team = await read_team(call.pump.journal, id)
    feed = await read_feed_page(call.pump.journal, id)
    usage = copy_as(bodies.TeamUsage, total_usage(await call.pump.journal.usage(id)))
    return bodies.TeamDetail(EnsembleTeam.of(team), [EnsembleMessage.of(id, each) for each in feed], usage)


@api.route("POST", TEAM, role=Role.OPERATOR, action=Action("team.message", "{id}"))
async def send_to_team(call: Call, id: str, body: bodies.NewTeamMessage) -> bodies.OneTeamMessage:
    """Send a message to a team, or to one of its members."""
    return bodies.OneTeamMessage(
        EnsembleMessage.of(id, await service.post(call.pump, id, body.feed_message()))
    )


@api.route("GET", TEAM + "/feed", role=Role.VIEWER)
async def get_team_feed(call: Call, id: str, query: bodies.FeedQuery) -> bodies.TeamFeed:
    """A team's messages, oldest first."""
    await read_team(call.pump.journal, id)
    feed = await read_feed_page(call.pump.journal, id, to_micros(query.since) if query.since else 0)
    return bodies.TeamFeed([EnsembleMessage.of(id, message) for message in feed])


@api.route("DELETE", TEAM, role=Role.OPERATOR, action=Action("team.disband", "{id}"))
async def delete_team(call: Call, id: str) -> OneTeam:
    """Disband a team: stop its members, commit their work and sum it up."""
    return OneTeam(EnsembleTeam.of(await service.disband(call.pump, id)))


@api.route("POST", TEAM + "/disband", role=Role.OPERATOR, action=Action("team.disband", "{id}"))
async def disband_team(call: Call, id: str) -> OneTeam:
    """Disband a team, as DELETE does."""
    return await delete_team(call, id)


@api.route("POST", TEAM + "/retry", role=Role.OPERATOR, action=Action("team.retry", "{id}"))
async def retry_team(call: Call, id: str, body: bodies.TeamRetry) -> OneTeam:
    """Give members that have failed another turn."""
    return OneTeam(EnsembleTeam.of(await service.retry(call.pump, id, body.agents)))


@api.route("POST", TEAM + "/pause", role=Role.OPERATOR, action=Action("team.pause", "{id}"))
async def pause_team(call: Call, id: str) -> OneTeam:
    """Let running turns finish, and begin no more."""
    return OneTeam(EnsembleTeam.of(await service.set_paused(call.pump, id, True)))


@api.route("POST", TEAM + "/resume", role=Role.OPERATOR, action=Action("team.resume", "{id}"))
async def resume_team(call: Call, id: str) -> OneTeam:
    """Go on after a pause."""
    return OneTeam(EnsembleTeam.of(await service.set_paused(call.pump, id, False)))
