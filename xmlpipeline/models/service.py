"""Turns the model and MCP sections of a config into running parts, anew at each reload."""

import logging
from collections.abc import AsyncIterator, Container, Iterable, Mapping, Sequence
from contextlib import aclosing, asynccontextmanager
from functools import partial
from importlib import import_module
from typing import TYPE_CHECKING

import attrs
import trio

from xmlpipeline.errors import Invalid, suggestion
from xmlpipeline.models.agent import ask_model, memory_of_cancelled, model_agent
from xmlpipeline.models.aliases import Aliases, AliasFactory, ProviderFactory
from xmlpipeline.pump import PermanentError
from xmlpipeline.pump.cancellation import ModelMemory
from xmlpipeline.pump.context import ModelAccess
from xmlpipeline.pump.unlisted import Unlisted
from xmlpipeline.settings import AgentSpec, OrganismSpec
from xmlpipeline.settings.handoffs import linked

if TYPE_CHECKING:
    from xmlpipeline.models.mcp.server import McpServer

logger = logging.getLogger(__name__)


@attrs.frozen
class Models:
    """What one version of the config gives to the pump."""

    aliases: Aliases = attrs.field(factory=Aliases)
    agents: Sequence[AgentSpec] = ()
    """The config's agents, each with a handler and its peers spelt out, and then the MCP tools."""
    servers: Mapping[str, "McpServer"] = attrs.field(factory=dict)
    tools: Mapping[str, object] = attrs.field(factory=dict)
    """Each server's list of tools, from which the agents were made."""
    unlisted: Unlisted = attrs.field(factory=Unlisted)
    mistakes: Sequence[str] = ()
    """Words for each tool that the config names, and that is not there."""

    @property
    def services(self) -> list[object]:
        return [self, self.aliases, ModelAccess(ask_model), ModelMemory(memory_of_cancelled)]


class ModelService:
    """The owner of the aliases and the MCP servers, which it keeps from one reload to the next."""

    def __init__(self, nursery: trio.Nursery, factory: AliasFactory) -> None:
        self._nursery = nursery
        self._factory = factory
        self._current = Models()
        self._tools_changed = trio.lowlevel.ParkingLot()

    @asynccontextmanager
    async def prepare(self, spec: OrganismSpec, *, reloading: bool = False) -> AsyncIterator[Models]:
        """Make the parts for `spec`, keeping those that have not changed, or raise a `Refusal`.

        A new server that does not start, or a named tool that is not there, refuses a reload, since the
        running version can go on. At any other time it is logged. If the block succeeds, servers that are
        no longer wanted stop. If not, those that it started do.
        """
        servers: dict[str, McpServer] = {}
        try:
            aliases = await self._factory.build(spec.models, self._current.aliases)
            if spec.mcp:
                await self._start_servers(spec, servers, reloading)
            models = await _assemble(spec, aliases, servers)
            # What was already amiss does not stand in the way of a reload that is about something else.
            if mistakes := [each for each in models.mistakes if each not in self._current.mistakes]:
                if reloading:
                    raise Invalid("; ".join(mistakes))
                logger.warning("%s", "; ".join(mistakes))
            yield models
        except BaseException:
            _retire(servers.values(), keeping=self._current)
            raise
        _retire(self._current.servers.values(), keeping=models)
        self._current = models
        self._tools_changed.unpark_all()

    @property
    def outdated(self) -> bool:
        """Whether a server has listed other tools since the parts were made."""
        current = self._current
        return any(server.tools is not current.tools[name] for name, server in current.servers.items())

    async def wait_until_outdated(self) -> None:
        while not self.outdated:
            await self._tools_changed.park()

    async def list_tools(self) -> None:
        """Have every server that can be reached list its tools again."""
        async with trio.open_nursery() as nursery:
            for server in self._current.servers.values():
                nursery.start_soon(server.refresh)

    async def _start_servers(
        self, spec: OrganismSpec, servers: dict[str, "McpServer"], reloading: bool
    ) -> None:
        try:
            await trio.to_thread.run_sync(import_module, "xmlpipeline.models.mcp.agents")
        except ModuleNotFoundError as error:
            raise Invalid(f"MCP servers need an extra: pip install '.[mcp]' in a clone ({error})") from None
        from xmlpipeline.models.mcp.server import McpServer

        new = []
        for name, wanted in spec.mcp.items():
            server = self._current.servers.get(name)
            if not (server and server.serves(wanted)):
                server = McpServer(name, wanted, spec.directory, spec.redact, self._tools_changed.unpark_all)
                self._nursery.start_soon(server.run)
                new.append(server)
            servers[name] = server
        if reloading:
            await self.list_tools()
        for server in new:
            await server.tried.wait()
        if reloading and (down := [server.not_started for server in new if server.tools is None]):
            raise Invalid("; ".join(down))


@asynccontextmanager
async def open_models(providers: ProviderFactory | None = None) -> AsyncIterator[ModelService]:
    async with aclosing(AliasFactory(providers)) as factory, trio.open_nursery() as nursery:
        yield ModelService(nursery, factory)
        nursery.cancel_scope.cancel()


def _retire(servers: Iterable["McpServer"], keeping: Models) -> None:
    for server in servers:
        if server not in keeping.servers.values():
            server.retire()


async def _assemble(spec: OrganismSpec, aliases: Aliases, servers: Mapping[str, "McpServer"]) -> Models:
    listings = {name: server.tools for name, server in servers.items()}
    down = {name: server.not_started for name, server in servers.items() if server.tools is None}
    tools: list[AgentSpec] = []
    mistakes: list[str] = []
    for name, listing in listings.items():
        if listing is not None:
            from xmlpipeline.models.mcp.agents import tool_agents

            made = await trio.to_thread.run_sync(tool_agents, servers[name], listing, spec.mcp[name])
            tools += made.agents
            mistakes += made.missing
            for problem in made.unusable:
                logger.warning("%s", spec.redact(problem))
    names = [tool.name for tool in tools]
    agents = [_resolved(agent, spec, names, down, mistakes) for agent in spec.agents]
    links = linked(agents)
    agents = [attrs.evolve(a, linked=links[a.name]) if a.name in links else a for a in agents]
    return Models(aliases, [*agents, *tools], servers, listings, Unlisted(down), mistakes)


def _resolved(
    agent: AgentSpec, spec: OrganismSpec, tools: Sequence[str], down: Container[str], mistakes: list[str]
) -> AgentSpec:
    """The agent with its handler, and its peers spelt out. Adds to `mistakes` each peer that is not there."""
    handler = model_agent if agent.driven_by else agent.handler
    peers: list[str] = []
    for peer in agent.peers:
        server, _, tool = peer.partition(".")
        if server in spec.mcp and tool in ("", "*"):
            peers += [f"{server}.*"] if server in down else [n for n in tools if n.startswith(f"{server}.")]
            continue
        peers.append(peer)
        if server in spec.mcp and server not in down and peer not in tools:
            advice = suggestion(peer, tools)
            mistakes.append(f"{agent.name} has the peer {peer!r}, and there is no such tool{advice}")
            if agent.driven_by:  # A model would do without the tool, and nobody would know.
                handler = partial(_fail, mistakes[-1])
    return attrs.evolve(agent, handler=handler, peers=tuple(dict.fromkeys(peers)))


async def _fail(reason: str, _payload: object, _ctx: object) -> None:
    raise PermanentError(reason)
