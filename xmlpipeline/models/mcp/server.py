"""Keeps a connection to one MCP server and the list of its tools, and connects anew whenever that is lost."""

import logging
import math
from collections import Counter
from collections.abc import AsyncIterator, Callable, Iterator
from contextlib import asynccontextmanager, contextmanager, suppress
from pathlib import Path

import attrs
import httpx2
import trio
from mcp.types import Tool

from xmlpipeline.backoff import backoff_delay
from xmlpipeline.exception_groups import leaf_errors
from xmlpipeline.models.mcp import transports
from xmlpipeline.models.mcp.connection import Connection, NotRun
from xmlpipeline.models.mcp.stderr import StderrLog
from xmlpipeline.settings.models import McpServerSpec
from xmlpipeline.settings.secrets import Redactor

logger = logging.getLogger(__name__)

FIRST_RESTART_DELAY = 0.1
MAX_RESTART_DELAY = 30.0
"""Between restarts the delay doubles up to this. A server that ran for as long starts afresh."""
WANTED_RESTART_DELAY = 2.0
"""The longest delay while a call waits, or the tools are unknown."""
MIN_LISTING_INTERVAL = 0.25
REFRESH_WAIT = 5.0

_NOT_STREAMABLE = (400, 404, 405)
"""The answers to a first request by which a client is to know a server that has only HTTP with SSE."""


class McpServer:
    """One MCP server, with its process if it is a command. `on_change` is called when its tools change."""

    def __init__(
        self,
        name: str,
        spec: McpServerSpec,
        directory: Path,
        redact: Redactor,
        on_change: Callable[[], object],
    ) -> None:
        self.name = name
        self.spec = spec
        self.tools: list[Tool] | None = None
        """As last listed; None until it has been reached."""
        self.error = ""
        """Why it was last down."""
        self.tried = trio.Event()
        """Set when the first attempt to connect has ended, either way."""
        self._directory = directory
        self._redact = redact
        self._on_change = on_change
        self._connection: Connection | None = None
        self._users: Counter[Connection | None] = Counter()
        """The calls on each connection; under None, all steps that use the server."""
        self._stale = False
        self._listing = trio.Lock()
        self._retired = False
        self._changed = trio.lowlevel.ParkingLot()
        self._scope = trio.CancelScope()

    def serves(self, spec: McpServerSpec) -> bool:
        """Whether `spec` is of this very server, whichever of its tools it chooses."""
        return attrs.evolve(spec, tools=self.spec.tools, approval=self.spec.approval) == self.spec

    async def run(self) -> None:
        """Serve until retired."""
        failures = 0
        with self._scope:
            async with trio.open_nursery() as nursery:
                nursery.start_soon(self._follow_changes)
                while True:
                    began, last_error = trio.current_time(), self.error
                    lost, reports = trio.open_memory_channel[str](2)
                    nursery.start_soon(self._session, lost.send_nowait)
                    self.error = await reports.receive()
                    if self.tools is not None:
                        remedy = "reconnected" if self.spec.url else "restarted"
                        logger.warning("the MCP server %r is being %s: %s", self.name, remedy, self.error)
                    elif self.error != last_error:
                        logger.warning("%s\nWork that needs its tools waits until it does", self.not_started)
                    self.tried.set()
                    failures = 1 if trio.current_time() - began > MAX_RESTART_DELAY else failures + 1
                    await self._pause(backoff_delay(failures, FIRST_RESTART_DELAY, MAX_RESTART_DELAY))

    @property
    def is_up(self) -> bool:
        """Whether it has a connection that is not known to be lost."""
        return self._working() is not None

    @property
    def not_started(self) -> str:
        return f"the MCP server {self.name!r} did not start: {self.error}"

    @contextmanager
    def in_use(self, connection: Connection | None = None) -> Iterator[None]:
        """Keep the server, or one of its connections, from being closed."""
        self._users[connection] += 1
        self._changed.unpark_all()
        try:
            yield
        finally:
            self._users -= Counter([connection])
            self._changed.unpark_all()
            if self._retired:
                self.retire()

    @asynccontextmanager
    async def connection(self) -> AsyncIterator[Connection]:
        """A working connection. Raises `NotRun` if there is none within the timeout."""
        with trio.move_on_after(self.spec.timeout):
            await self._until(lambda: self._working() is not None or self._scope.cancel_called)
        if (connection := self._working()) is None:
            raise NotRun(f"the MCP server {self.name!r} is down: {self.error or 'it was stopped'}")
        with self.in_use(connection):
            yield connection

    async def refresh(self) -> None:
        """List the tools again, if it can be reached. If that takes long, it is left to the background."""
        with trio.move_on_after(REFRESH_WAIT) as waiting, self.in_use():
            reachable = self._working() is not None
            await self._list_again()
            if reachable:  # The session may have turned out to be lost, and a new one lists the tools.
                await self._until(lambda: self._working() is not None)
        if waiting.cancelled_caught:
            self._mark_stale()

    async def _list_again(self) -> None:
        if (connection := self._working()) is None:
            return
        try:
            with self.in_use(connection):
                await self._list(connection)
        except Exception as error:  # Whatever a server does, the organism goes on.
            logger.warning("the MCP server %r did not list its tools: %s", self.name, self._reason(error))
            if isinstance(error, trio.TooSlowError):  # Some do nothing else during a call.
                self._mark_stale()
            else:
                connection.lost.set()

    def retire(self) -> None:
        """Stop the server once the calls under way have ended."""
        self._retired = True
        if not self._users:
            self._scope.cancel()

    def _working(self) -> Connection | None:
        return None if self._connection is None or self._connection.lost.is_set() else self._connection

    async def _until(self, condition: Callable[[], bool]) -> None:
        while not condition():
            await self._changed.park()

    async def _pause(self, delay: float) -> None:
        with trio.move_on_after(delay):
            await trio.sleep(WANTED_RESTART_DELAY)
            await self._until(lambda: bool(self._users) or (self.tools is None and bool(self.spec.url)))

    async def _session(self, report: Callable[[str], None]) -> None:
        """One connection. It reports why it is lost as soon as it is, and its calls may end after that."""
        log, earlier = StderrLog(self.name, self._redact), self._connection
        try:
            await self._serve(log, report, sse=False)
        except Exception as error:  # Whatever a server does, the organism goes on.
            reason = self._reason(error)
            if self._connection is earlier:
                if getattr(_cause(error), "status", None) in _NOT_STREAMABLE:
                    with suppress(Exception):
                        return await self._serve(log, report, sse=True)
                reason += "".join(f"\n  {line}" for line in await log.last_lines())
            report(reason)

    async def _serve(self, log: StderrLog, report: Callable[[str], None], sse: bool) -> None:
        spec = self.spec
        connection = Connection(self.name, spec.timeout, self._mark_stale)
        if spec.url:
            transport = transports.sse(spec, connection.lost) if sse else transports.streamable_http(spec)
        else:
            transport = transports.stdio(spec, self._directory, log)
        try:
            with trio.fail_after(spec.timeout) as starting:
                async with connection.open(transport, legacy=sse):
                    await self._list(connection)
                    starting.deadline = math.inf
                    self._connection = connection
                    self.tried.set()
                    self._changed.unpark_all()
                    await connection.lost.wait()
                    if spec.url:  # A program is not started again while it runs.
                        report("the connection was lost")
                    await self._until(lambda: not self._users[connection])
            report("the connection was closed")
        finally:
            connection.lost.set()

    async def _list(self, connection: Connection) -> None:
        async with self._listing:
            tools = await connection.list_tools()
            if tools != self.tools:
                self.tools = tools
                self._on_change()

    def _mark_stale(self) -> None:
        self._stale = True
        self._changed.unpark_all()

    async def _follow_changes(self) -> None:
        while True:
            await self._until(lambda: self._stale and self._working() is not None)
            self._stale = False
            await self._list_again()
            await trio.sleep(MIN_LISTING_INTERVAL)

    def _reason(self, error: BaseException) -> str:
        if isinstance(cause := _cause(error), trio.TooSlowError):
            return "it did not answer within its timeout"
        return self._redact(str(cause) or type(cause).__name__)


def _cause(error: BaseException) -> BaseException:
    leaf = leaf_errors(error)[0]
    return leaf.__cause__ if isinstance(leaf.__cause__, httpx2.RequestError) else leaf
