"""Routes that describe the organism: its health, config, nodes and agents."""

import re
from datetime import datetime
from statistics import mode
from typing import Annotated, Literal

import attrs
import trio

from xmlpipeline.errors import NotFound, Unavailable
from xmlpipeline.journal import to_iso
from xmlpipeline.payloads.base import SERVED_NAME
from xmlpipeline.pump import AgentState
from xmlpipeline.server.agentserver.base import V1, api
from xmlpipeline.server.agentserver.views import Agent, OrganismInfo, show_agent, show_agents, show_organism
from xmlpipeline.server.calls import ServerCall
from xmlpipeline.server.openapi import describe
from xmlpipeline.server.response import JSON
from xmlpipeline.version import __version__
from xmlpipeline.web.grants import Role
from xmlpipeline.web.paging import Limit, Offset
from xmlpipeline.web.routing import PUBLIC, Call, RawResponse

XML = "application/xml"

# How PostgreSQL writes hosts, addresses, users and databases, which are not for those who have no key.
_DATABASE_DETAILS = re.compile(r"""(["']).*?\1( \([^)]*\))?(, port \d+)?""")


@attrs.frozen
class Health:
    status: Literal["healthy"]
    version: str


@attrs.frozen
class AgentsQuery:
    builtin: Annotated[bool, "Also list the `system.*` agents"] = False
    limit: Annotated[Limit | None, "Left out: all"] = None
    offset: Offset = 0
    status: Annotated[AgentState | None, "Only those in this `state`"] = None
    agent: Annotated[str | None, "Only the one of this name"] = None
    since: Annotated[datetime | None, "Only those that were last active at or after this time"] = None

    def matches(self, agent: Agent) -> bool:
        if self.status not in (None, agent.state) or self.agent not in (None, agent.name):
            return False
        if self.since is None or agent.state == "processing":
            return True
        return agent.last_activity is not None and datetime.fromisoformat(agent.last_activity) >= self.since


@attrs.frozen
class Agents:
    agents: list[Agent]
    total: int
    limit: int | None
    offset: int


@attrs.frozen
class Node:
    name: str
    here: Annotated[bool, "Whether it is the node that answered"]
    started_at: str
    seen_at: Annotated[str, "When it last renewed its lease"]
    active_threads: int
    config_digest: Annotated[str, "Of its file, schemas and handlers"]
    config_differs: Annotated[bool, "From that of most nodes; in a tie, from that of the oldest"]


@attrs.frozen
class Nodes:
    nodes: list[Node]


@attrs.frozen
class SchemaQuery:
    format: Literal["xsd", "json", "example"] = "xsd"


@api.route("GET", "/health", role=PUBLIC)
@api.route("GET", f"{V1}/health", role=PUBLIC)
async def health(call: ServerCall) -> Health:
    """Whether the organism takes messages; 503 if it does not."""
    if call.organism.stopping.is_set():
        raise Unavailable("the organism is stopping")
    if trouble := call.pump.trouble:
        reason = _DATABASE_DETAILS.sub("...", trouble.removeprefix("the journal failed: "))
        raise Unavailable(f"the journal cannot be written: {reason}")
    return Health("healthy", __version__)


@api.route("GET", "/openapi.json", role=Role.VIEWER, media_types=[JSON])
@api.route("GET", f"{V1}/openapi.json", role=Role.VIEWER, media_types=[JSON])
async def openapi(call: ServerCall) -> RawResponse:
    """This document."""
    return RawResponse(describe(call.apis), JSON)


@api.route("GET", f"{V1}/organism", role=Role.VIEWER)
async def get_organism(call: ServerCall) -> OrganismInfo:
    """The organism's status and totals."""
    return show_organism(call.organism, await call.pump.journal.totals())


@api.route("GET", f"{V1}/organism/config", role=Role.VIEWER, media_types=[JSON])
async def get_config(call: ServerCall) -> RawResponse:
    """The configuration file, with variables unexpanded and secrets masked."""
    return RawResponse(call.organism.spec.shown, JSON)


@api.route("GET", f"{V1}/nodes", role=Role.VIEWER)
async def list_nodes(call: Call) -> Nodes:
    """The processes that serve the organism."""
    nodes = await call.pump.nodes()
    oldest_first = sorted(nodes, key=lambda node: node.started_at)
    usual = mode([node.digest for node in oldest_first] or [""])
    shown = [
        Node(n.name, n.here, to_iso(n.started_at), to_iso(n.seen_at), n.threads, n.digest, n.digest != usual)
        for n in nodes
    ]
    return Nodes(shown)


@api.route("GET", f"{V1}/agents", role=Role.VIEWER)
async def list_agents(call: Call, query: AgentsQuery) -> Agents:
    """The agents with their current states, in the order of the file."""
    agents = list(filter(query.matches, await show_agents(call.pump, builtin=query.builtin)))
    return Agents(agents[query.offset :][: query.limit], len(agents), query.limit, query.offset)


@api.route("GET", V1 + "/agents/{name}", role=Role.VIEWER)
async def get_agent(call: Call, name: str) -> Agent:
    """One agent, with its current state."""
    usage = await call.pump.journal.usage()
    return show_agent(call.pump, call.pump.registry.find(name), usage)


@api.route("GET", V1 + "/agents/{name}/config", role=Role.VIEWER, media_types=[JSON])
async def get_agent_config(call: Call, name: str) -> RawResponse:
    """The agent's section of the configuration file, with secrets masked."""
    return RawResponse(call.pump.registry.find(name).shown, JSON)


@api.route("GET", V1 + "/agents/{name}/schema", role=Role.VIEWER, media_types=[XML, JSON])
async def get_agent_schema(call: Call, name: str, query: SchemaQuery) -> RawResponse:
    """What the agent accepts: its XSD, a JSON Schema, or an example payload."""
    payload = call.pump.registry.find(name).payload
    if query.format == "xsd":
        return RawResponse(payload.xsd, XML)
    make = payload.json_schema if query.format == "json" else payload.example
    return RawResponse(await trio.to_thread.run_sync(make), JSON)


@api.route("GET", V1 + "/agents/{name}/schema/{file}", role=Role.VIEWER, media_types=[XML])
async def get_agent_schema_file(call: Call, name: str, file: str) -> RawResponse:
    """A file that the agent's XSD imports or includes, at the relative location that the XSD gives."""
    files = call.pump.registry.find(name).payload.xsd_files(SERVED_NAME)
    if (text := files.get(f"{SERVED_NAME}/{file}")) is None:
        raise NotFound(f"the XSD of {name} refers to no such file")
    return RawResponse(text, XML)
