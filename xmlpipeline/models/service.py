"""Turns the model and MCP sections of a config into running parts, anew at each reload."""

from collections.abc import AsyncIterator, Iterable, Mapping, Sequence
from contextlib import aclosing, asynccontextmanager
from importlib import import_module
from typing import TYPE_CHECKING

import attrs
import trio

from xmlpipeline.errors import Invalid, Refusal, suggestion
from xmlpipeline.models.agent import ask_model, model_agent
from xmlpipeline.models.aliases import Aliases, AliasFactory, ProviderFactory
from xmlpipeline.pump.context import ModelAccess
from xmlpipeline.settings import AgentSpec, OrganismSpec

if TYPE_CHECKING:
    from xmlpipeline.models.mcp.server import McpServer


@attrs.frozen
class Models:
    """What one version of the config gives to the pump."""

    aliases: Aliases = attrs.field(factory=Aliases)
    agents: Sequence[AgentSpec] = ()
    """The config's agents, each with a handler and its peers spelt out, and then the MCP tools."""
    servers: Mapping[str, "McpServer"] = attrs.field(factory=dict)

    @property
    def services(self) -> list[object]:
        return [self.aliases, ModelAccess(ask_model)]


class ModelService:
    """The owner of the aliases and the MCP servers, which it keeps from one reload to the next."""

    def __init__(self, nursery: trio.Nursery, factory: AliasFactory) -> None:
        self._nursery = nursery
        self._factory = factory
        self._current = Models()

    @asynccontextmanager
    async def prepare(self, spec: OrganismSpec) -> AsyncIterator[Models]:
        """Make the parts for `spec`, keeping those that have not changed, or raise a `Refusal`.

        If the block succeeds, servers that are no longer wanted stop. If not, those that it started do.
        """
        servers: dict[str, McpServer] = {}
        try:
            aliases = await self._factory.build(spec.models, self._current.aliases)
            tools = await self._start_servers(spec, servers) if spec.mcp else []
            agents = [_resolved(agent, spec, tools) for agent in spec.agents]
            models = Models(aliases, [*agents, *tools], servers)
            yield models
        except BaseException:
            _retire(servers.values(), keeping=self._current)
            raise
        _retire(self._current.servers.values(), keeping=models)
        self._current = models

    async def _start_servers(self, spec: OrganismSpec, servers: dict[str, "McpServer"]) -> list[AgentSpec]:
        try:
            await trio.to_thread.run_sync(import_module, "xmlpipeline.models.mcp.agents")
        except ModuleNotFoundError as error:
            raise Invalid(f"MCP servers need an extra: pip install '.[mcp]' in a clone ({error})") from None
        from xmlpipeline.models.mcp.agents import tool_agents
        from xmlpipeline.models.mcp.server import McpServer

        refusals: list[Refusal] = []

        async def start(server: McpServer) -> None:
            try:
                await self._nursery.start(server.run)
            except Refusal as refusal:
                refusals.append(refusal)

        async with trio.open_nursery() as starting:
            for name, wanted in spec.mcp.items():
                running = self._current.servers.get(name)
                if running and running.serves(wanted):
                    servers[name] = running
                else:
                    servers[name] = McpServer(name, wanted, spec.directory, spec.redact)
                    starting.start_soon(start, servers[name])
        if refusals:
            raise Invalid(spec.redact("; ".join(sorted(map(str, refusals)))))
        return [agent for name, server in servers.items() for agent in tool_agents(server, spec.mcp[name])]


@asynccontextmanager
async def open_models(providers: ProviderFactory | None = None) -> AsyncIterator[ModelService]:
    async with aclosing(AliasFactory(providers)) as factory, trio.open_nursery() as nursery:
        yield ModelService(nursery, factory)
        nursery.cancel_scope.cancel()


def _retire(servers: Iterable["McpServer"], keeping: Models) -> None:
    for server in servers:
        if server not in keeping.servers.values():
            server.retire()


def _resolved(agent: AgentSpec, spec: OrganismSpec, tools: Sequence[AgentSpec]) -> AgentSpec:
    names = [tool.name for tool in tools]
    peers: list[str] = []
    for peer in agent.peers:
        server, _, tool = peer.partition(".")
        if server in spec.mcp and tool in ("", "*"):
            peers += [name for name in names if name.startswith(f"{server}.")]
        elif server in spec.mcp and peer not in names:
            raise Invalid(
                f"{agent.name} has the peer {peer!r}, and there is no such tool{suggestion(peer, names)}"
            )
        else:
            peers.append(peer)
    handler = model_agent if agent.driven_by else agent.handler
    return attrs.evolve(agent, handler=handler, peers=tuple(dict.fromkeys(peers)))
