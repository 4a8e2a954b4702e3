"""Wires a config into a running whole. This is the way in for a program that embeds an organism."""

import logging
import math
import os
import re
from collections.abc import AsyncIterator, Mapping
from contextlib import AsyncExitStack, asynccontextmanager
from datetime import datetime
from pathlib import Path
from typing import Any, get_args

import attrs
import trio

from xmlpipeline.aio.context import on_asyncio
from xmlpipeline.aio.loop import AsyncioThread, open_asyncio_thread
from xmlpipeline.aio.proxy import on_either_loop
from xmlpipeline.config import apply_env, load_config, resolve_store
from xmlpipeline.errors import Conflict, Invalid, Malformed, Refusal
from xmlpipeline.exception_groups import unwrap_group
from xmlpipeline.journal import NO_TAGS, Effects, Event, Journal, ThreadStatus, open_journal
from xmlpipeline.models import TOOL_REPLY, Models, ModelService, ProviderFactory, open_models
from xmlpipeline.patterns import PATTERNS
from xmlpipeline.payloads import parse_json
from xmlpipeline.pump import Delay, IfBusy, Injection, Receipt, Registry, StreamPump, WaitUntil
from xmlpipeline.pump.labels import check_subject
from xmlpipeline.pump.resources import Resources
from xmlpipeline.pump.tracing import called_from
from xmlpipeline.reloading.changes import Changes as Changes
from xmlpipeline.reloading.changes import Outline, compare
from xmlpipeline.reloading.dry_run import DryRun, dry_run
from xmlpipeline.resources import ResourceService, open_resource_service
from xmlpipeline.settings import OrganismSpec
from xmlpipeline.trace_context import TraceContext
from xmlpipeline.tracing import open_tracing

log = logging.getLogger("xmlpipeline")

TOOLS_RETRY_DELAY = 1.0
OTHER_NODES_TIMEOUT = 10.0

_NODE_NAME = re.compile(r"\w[\w.-]{0,63}")


@attrs.frozen
class Outcome:
    """How a thread stands after a message."""

    thread_id: str
    message_id: str
    status: ThreadStatus
    error: str | None
    replies: list[Any]
    """The payloads that have reached the console since, as JSON values."""


async def outcome_of(pump: StreamPump, receipt: Receipt, wait: float, until: WaitUntil = "end") -> Outcome:
    found = await pump.outcome(receipt, wait, until)
    views = [parse_json(reply.view) for reply in found.replies]
    return Outcome(receipt.thread_id, receipt.message_id, found.thread.status, found.error, views)


class Organism:
    """A running organism, made by `open_organism`."""

    def __init__(
        self,
        pump: StreamPump,
        models: ModelService,
        resources: ResourceService,
        asyncio_thread: AsyncioThread,
        tasks: trio.Nursery,
        background: bool = True,
    ) -> None:
        self.pump = pump
        self.stopping = trio.Event()
        self.stopped = trio.Event()
        """Set when the grace period is over and the last commit made. The journal can still be read."""
        self._models = models
        self._resources = resources
        self._asyncio_thread = asyncio_thread
        self._tasks = tasks
        self._first_spec = self.spec
        self._started = trio.current_time()
        self._reloading = trio.Lock()
        self._dry_running = trio.Lock()
        pump.services.update(check=self._check, reload=self._follow_reload, tools=self._follow_tools)
        tasks.start_soon(self._watch_tools)
        self._background = trio.CancelScope()
        if background:
            tasks.start_soon(self._run_background)

    @property
    def spec(self) -> OrganismSpec:
        return self.pump.registry.spec

    @property
    def journal(self) -> Journal:
        return self.pump.journal

    @property
    def uptime(self) -> float:
        return trio.current_time() - self._started

    async def inject(
        self,
        to: str,
        payload: object,
        *,
        thread_id: str | None = None,
        thread_key: str | None = None,
        tags: Mapping[str, str] | None = None,
        after: Delay | None = None,
        at: datetime | None = None,
        user: str | None = None,
        if_busy: IfBusy = "queue",
        wait: float = math.inf,
        wait_until: WaitUntil = "end",
    ) -> Outcome:
        """Send a message from the console, and give its thread up to `wait` seconds to end.

        With `wait_until="reply"`, the wait ends at the first reply that this message causes. With `user`,
        the thread and its key are that end user's, and its steps have `ctx.user`.
        """
        if wait_until not in get_args(WaitUntil):
            raise Malformed(f"wait_until is 'end' or 'reply', not {wait_until!r}")
        injection = Injection(
            to,
            payload,
            thread_id,
            thread_key=thread_key,
            tags=tags or NO_TAGS,
            after=after,
            at=at,
            if_busy=if_busy,
        )
        if user is not None:
            check_subject(user)
            injection = attrs.evolve(injection, subject=user, by=user)
        with called_from(TraceContext.of_current_span()):
            receipt = await self.pump.inject(injection)
        return await outcome_of(self.pump, receipt, wait, wait_until)

    async def erase(self, thread_id: str) -> None:
        """Remove a finished thread for good: from the journal, from memory, and from SQLite's files."""
        await self.pump.erase(thread_id, _copies(self.journal, thread_id))

    async def reload(self) -> Changes:
        """Take up the file, its schemas and its handlers as they are now: all of them, or none.

        Every node reads its own files, and none changes unless all of them load and open their resources.
        """
        for node, refusal in (await self.pump.on_other_nodes("check")).items():
            async with self._loading():  # Mistakes that are here too are reported as on one node.
                pass
            raise Invalid(f"on the node {node!r}, {refusal.message}", refusal.details)
        changes = await self._reload(announce=True)
        for node, refusal in (await self.pump.on_other_nodes("reload")).items():
            raise Conflict(
                f"this node has reloaded, but {node!r} has not: {refusal.message}", refusal.details
            )
        return changes

    async def dry_run_reload(self) -> DryRun:
        """What `reload` would change, and which unfinished messages of any node it would refuse.

        It changes nothing: this node's files are loaded in another process.
        """
        return await dry_run(self.pump, self._path(), self._outline(), self._dry_running)

    def stop(self, grace: float | None = None) -> None:
        """Begin to stop: running steps get the grace period, and the rest stay queued in the journal."""
        if not self.stopping.is_set():
            self.stopping.set()
            self._background.cancel()
            self._tasks.start_soon(self._stop, self.spec.grace if grace is None else grace)

    def _path(self) -> Path:
        if self.spec.path is None:
            raise Conflict("this organism was not loaded from a file, so there is nothing to reload")
        return self.spec.path

    def _outline(self) -> Outline:
        return Outline.of(self.spec, self.pump.registry.agents.values(), started_with=self._first_spec)

    async def _check(self) -> None:
        async with self._loading() as spec:
            await self._resources.open_ahead(spec, self.pump.registry.resources)

    async def _follow_reload(self) -> None:
        await self._reload(announce=False)

    async def _reload(self, announce: bool) -> Changes:
        async with (
            self._loading() as spec,
            self._opening_resources(spec) as resources,
            self._models.prepare(spec, reloading=True) as models,
        ):
            new = _registry(spec, models, resources, self._asyncio_thread)
            outline = Outline.of(spec, new.agents.values(), started_with=spec)
            changes = compare(self._outline(), outline, self.spec.code is not spec.code)
            events = [Event("organism_reloaded", None, (), attrs.asdict(changes))] if announce else []
            with trio.CancelScope(shield=True):  # Once the agents are swapped, their servers must be.
                await self.pump.swap(new, Effects(events=events))
                self._background.cancel()
        return changes

    async def _run_background(self) -> None:
        """Run the patterns' background work, anew for each version of the config."""
        while not self.stopping.is_set():
            with trio.CancelScope() as self._background:
                async with trio.open_nursery() as tasks:
                    for pattern in PATTERNS:
                        if pattern.background is not None:
                            tasks.start_soon(pattern.background, self.pump)
                    await trio.sleep_forever()

    async def _watch_tools(self) -> None:
        """Take up each change of an MCP server's tools, after the other nodes, which may be sent its mail."""
        while True:
            await self._models.wait_until_outdated()
            try:
                with trio.move_on_after(OTHER_NODES_TIMEOUT):
                    await self.pump.on_other_nodes("tools")
                await self._swap_tools()
            except Refusal as refusal:
                log.debug("the changed tools cannot be taken up yet: %s", refusal)
                await trio.sleep(TOOLS_RETRY_DELAY)

    async def _follow_tools(self) -> None:
        await self._models.list_tools()
        await self._swap_tools()

    async def _swap_tools(self) -> None:
        async with self._reloading:
            if self._models.outdated:
                async with self._models.prepare(self.spec) as models:
                    new = _registry(self.spec, models, self.pump.registry.resources, self._asyncio_thread)
                    with trio.CancelScope(shield=True):
                        await self.pump.swap(new, Effects())

    @asynccontextmanager
    async def _opening_resources(self, spec: OrganismSpec) -> AsyncIterator[Resources | None]:
        """The spec's resources. Afterwards, those that the running version does not have begin to close."""
        try:
            yield await self._resources.open(spec, self.pump.registry.resources)
        finally:
            self._resources.keep_only(self.pump.registry.resources)

    @asynccontextmanager
    async def _loading(self) -> AsyncIterator[OrganismSpec]:
        """The file as it is now. Afterwards the environment and `sys.modules` are the running version's."""
        async with self._reloading:
            path, loaded = self._path(), None
            try:
                yield (loaded := await trio.to_thread.run_sync(_load, path))
            finally:
                apply_env(self.spec)
                if loaded is not None and (running := self.spec.code) and running is not loaded.code:
                    with trio.CancelScope(shield=True):
                        await trio.to_thread.run_sync(running.activate)

    async def _stop(self, grace: float) -> None:
        await self.pump.stop(grace)
        self.stopped.set()


@asynccontextmanager
async def _copies(journal: Journal, thread_id: str) -> AsyncIterator[Effects]:
    """What all the patterns must change when the thread is erased."""
    async with AsyncExitStack() as locks:
        erasing = [pattern.erasing(journal, thread_id) for pattern in PATTERNS if pattern.erasing]
        changes = [await locks.enter_async_context(each) for each in erasing]
        records = [record for each in changes for record in each.records]
        yield Effects(records, [key for each in changes for key in each.removed])


def _registry(
    spec: OrganismSpec, models: Models, resources: Resources | None, asyncio_thread: AsyncioThread
) -> Registry:
    """Every agent of one version of the config, and the services that built-in handlers find by class."""
    bridged = {a.name for a in spec.agents if a.handler and (a.loop or spec.organism.loop) == "asyncio"}
    agents = [on_asyncio(asyncio_thread, a) if a.name in bridged else a for a in models.agents]
    agents += [agent for pattern in PATTERNS for agent in pattern.agents(spec)]
    services = [*models.services, *(service for pattern in PATTERNS for service in pattern.services(spec))]
    return Registry(spec, agents, [*services, asyncio_thread], models.unlisted, [TOOL_REPLY], resources)


@on_either_loop
@asynccontextmanager
async def open_organism(
    config: str | os.PathLike[str] | OrganismSpec,
    *,
    store: str | None = None,
    node: str | None = None,
    background: bool = True,
    stand_in: ProviderFactory | None = None,
    fake_resources: Mapping[str, object] | None = None,
) -> AsyncIterator[Organism]:
    """Run an organism for the length of the block, beginning with whatever its journal has unfinished.

    `store` overrides the file's. Leaving the block stops it with its grace period; an exception, at once.
    `node` names it among the nodes of a PostgreSQL store; by default it is named after its machine.
    With `background=False`, this process starts no thread of a schedule.
    `stand_in` and `fake_resources` are how `xmlpipeline.testing` replaces models and resources.
    Under asyncio, the organism runs in a thread of its own, and is used in the same way.
    """
    if node is not None and not _NODE_NAME.fullmatch(node):
        raise Invalid(
            f"a node's name is 1 to 64 letters, digits, dots, dashes and underscores, not {node[:80]!r}"
        )
    spec = config if isinstance(config, OrganismSpec) else await trio.to_thread.run_sync(_load, Path(config))
    store = spec.store if store is None else resolve_store(store, Path.cwd())
    try:
        async with (
            open_journal(store) as journal,
            open_tracing(journal, spec.name, wanted=stand_in is None) as tracing,
            open_models(stand_in) as service,
            open_asyncio_thread() as asyncio_thread,
            open_resource_service(asyncio_thread, fake_resources or {}) as resources,
            trio.open_nursery() as tasks,
        ):
            async with service.prepare(spec) as models:
                registry = _registry(spec, models, await resources.open(spec), asyncio_thread)
                pump = StreamPump(journal, registry, node=node, traces=tracing.queue if tracing else None)
            await tasks.start(pump.run)
            if tracing is not None:
                tasks.start_soon(tracing.run, pump)
            organism = Organism(pump, service, resources, asyncio_thread, tasks, background)
            yield organism
            organism.stop()
            await organism.stopped.wait()
            if tracing is not None:
                await tracing.flush()
            tasks.cancel_scope.cancel()
    except BaseExceptionGroup as group:
        # Callers expect what their own block raised, not the group that our nurseries put around it.
        error = unwrap_group(group, levels=3)
    else:
        return
    raise error


def _load(path: Path) -> OrganismSpec:
    apply_env(path)  # First, since a handler's module may read the environment as it is imported.
    return load_config(path)
