"""Keeps each resource open for as long as some version of the config has it, and steps that run on that."""

import logging
import math
from collections.abc import AsyncIterator, Mapping
from contextlib import asynccontextmanager

import trio

from xmlpipeline.aio.clock import in_real_time
from xmlpipeline.aio.loop import AsyncioThread
from xmlpipeline.errors import Invalid
from xmlpipeline.pump.failures import describe
from xmlpipeline.pump.resources import Resource, Resources
from xmlpipeline.resources.fingerprint import fingerprint, starts_processes
from xmlpipeline.resources.opening import open_resource
from xmlpipeline.settings import OrganismSpec

log = logging.getLogger("xmlpipeline")

OPEN_TIMEOUT = 60.0
CLOSE_TIMEOUT = 10.0
AHEAD_TIMEOUT = 180.0
"""Seconds for which what was opened ahead of a reload waits for it."""
LAST_USE_TIMEOUT = 1.0
"""Seconds for which a stop waits for code that runs on after its step, before it closes resources."""


class _Held:
    """One resource, and the task that holds it open."""

    def __init__(self, name: str, spec: OrganismSpec, thread: AsyncioThread) -> None:
        self._name = name
        self._spec = spec.resources[name]
        self._loop = self._spec.loop or spec.organism.loop
        self._redact = spec.redact
        self._thread = thread
        self._fingerprint = fingerprint(self._spec.open, spec.modules)
        self._workers_code = spec.code if starts_processes(self._spec.open, spec.modules) else None
        self.resource: Resource | None = None
        self.ended = trio.Event()
        self._failure = ""
        self._settled, self._closing = trio.Event(), trio.Event()
        self._scope = trio.CancelScope(shield=True)

    def stands_for(self, new: "_Held") -> bool:
        """Whether it is open, and a reload has changed neither its entry nor any code that it runs."""
        if self._workers_code is not new._workers_code:
            return False
        same_function = self._spec.open is new._spec.open or self._fingerprint == new._fingerprint
        same_loop = (self._spec.loop, self._loop) == (new._spec.loop, new._loop)
        return same_function and same_loop and not self.ended.is_set()

    async def open(self, tasks: trio.Nursery) -> Resource:
        """Raises `Invalid`."""
        self._scope.relative_deadline = OPEN_TIMEOUT
        with in_real_time():
            tasks.start_soon(self._hold)
            await self._settled.wait()
        if self.resource is None:
            raise Invalid(f"the resource {self._name!r} cannot be opened: {self._failure}")
        return self.resource

    async def close(self) -> None:
        with in_real_time(), trio.CancelScope(shield=True):
            if not (self._closing.is_set() or self.ended.is_set()):
                self._closing.set()
                self._scope.deadline = trio.current_time() + (CLOSE_TIMEOUT if self.resource else 0)
            await self.ended.wait()

    async def _hold(self) -> None:
        try:
            with self._scope:
                async with open_resource(self._spec, self._loop, self._thread) as self.resource:
                    if not self._closing.is_set():
                        self._scope.deadline = math.inf
                    self._settled.set()
                    await self._closing.wait()
            if self._scope.cancelled_caught:
                self._failure = f"it took longer than {CLOSE_TIMEOUT if self.resource else OPEN_TIMEOUT:g}s"
        except (Exception, SystemExit, BaseExceptionGroup) as error:
            self._failure = self._redact(describe(error))
        finally:
            self._settled.set()
            self.ended.set()
        if self._failure and self.resource is not None:
            what = "did not close properly" if self._closing.is_set() else "has failed, until a reload"
            log.error("the resource %r %s: %s", self._name, what, self._failure)


class ResourceService:
    def __init__(self, tasks: trio.Nursery, thread: AsyncioThread, fakes: Mapping[str, object]) -> None:
        self._tasks = tasks
        self._thread = thread
        self._fakes = {name: Resource(value, None) for name, value in fakes.items()}
        self._open: list[_Held] = []
        """In the order of their opening."""
        self._versions: dict[Resources, dict[str, _Held]] = {}
        """Those that steps may use, with what each holds."""
        self._opening: dict[str, _Held] = {}
        self._retired: set[Resources] = set()
        self._ahead: Resources | None = None

    async def open(self, spec: OrganismSpec, running: Resources | None = None) -> Resources | None:
        """Open the spec's resources in their order, but for those of `running` that have not changed.

        Raises `Invalid`, after closing those that it has opened. Call `keep_only` afterwards.
        """
        resources = dict(self._fakes)
        try:
            for name in spec.resources:
                if name in self._fakes:
                    continue
                held = _Held(name, spec, self._thread)
                if (old := self._reusable(name, held, running)) and old.resource:
                    self._opening[name], resources[name] = old, old.resource
                else:
                    self._opening[name] = held
                    self._open.append(held)
                    resources[name] = await held.open(self._tasks)
        except BaseException:
            self._opening = {}
            await self._close_unneeded()
            raise
        if not resources:
            return None
        version = Resources(resources)
        self._versions[version], self._opening = self._opening, {}
        return version

    async def open_ahead(self, spec: OrganismSpec, running: Resources | None) -> None:
        """Open them for a reload that another node has yet to order. If it does not, they are closed."""
        try:
            self._ahead = ahead = await self.open(spec, running)
        except BaseException:
            self.keep_only(running)
            raise
        self._retire_all_but(running, ahead)
        if ahead is not None:
            self._tasks.start_soon(self._expire, ahead)

    def keep_only(self, running: Resources | None) -> None:
        """Close what other versions alone hold, once the last step that runs on each has ended."""
        self._ahead = None
        self._retire_all_but(running)

    def _retire_all_but(self, *kept: Resources | None) -> None:
        for version in self._versions.keys() - self._retired - {*kept}:
            assert version is not None
            self._retired.add(version)
            self._tasks.start_soon(self._retire, version)

    async def _expire(self, ahead: Resources) -> None:
        await trio.sleep(AHEAD_TIMEOUT)
        if self._ahead is ahead:
            self._ahead = None
            self._retired.add(ahead)
            await self._retire(ahead)

    def _reusable(self, name: str, new: _Held, running: Resources | None) -> _Held | None:
        for version in (running, self._ahead):
            old = self._versions.get(version, {}).get(name) if version else None
            if old and old.stands_for(new):
                return old
        return None

    async def aclose(self) -> None:
        deadline = trio.current_time() + LAST_USE_TIMEOUT
        for version in list(self._versions):
            with in_real_time(), trio.move_on_at(deadline, shield=True):
                await version.wait_unused()
        self._versions.clear()
        await self._close_unneeded()

    async def _retire(self, version: Resources) -> None:
        await version.wait_unused()
        self._versions.pop(version, None)
        self._retired.remove(version)
        await self._close_unneeded()

    async def _close_unneeded(self) -> None:
        needed = {held for each in [self._opening, *self._versions.values()] for held in each.values()}
        for held in [held for held in reversed(self._open) if held not in needed]:
            await held.close()
            if held in self._open:
                self._open.remove(held)


@asynccontextmanager
async def open_resource_service(
    thread: AsyncioThread, fakes: Mapping[str, object]
) -> AsyncIterator[ResourceService]:
    """`fakes` are values that stand for resources. Leaving the block closes all, even if it is cancelled."""
    async with trio.open_nursery() as tasks:
        service = ResourceService(tasks, thread, fakes)
        try:
            yield service
        finally:
            await service.aclose()
            tasks.cancel_scope.cancel()
