"""Keeps a connection to one MCP server, and makes a new one whenever it is lost."""

import logging
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager
from pathlib import Path
from typing import Any, Self

import attrs
import httpx2
import mcp
import trio
from mcp.client.streamable_http import streamable_http_client
from mcp.shared.exceptions import ConnectionClosedError, MCPError, SessionNotFoundError

from xmlpipeline.backoff import backoff_delay
from xmlpipeline.errors import Unavailable
from xmlpipeline.exception_groups import leaf_errors
from xmlpipeline.models.mcp.stderr import StderrLog
from xmlpipeline.settings.models import McpServerSpec
from xmlpipeline.settings.secrets import Redactor

logger = logging.getLogger(__name__)

FIRST_RESTART_DELAY = 0.1
MAX_RESTART_DELAY = 30.0
"""Between restarts the delay doubles up to this. A server that ran for as long starts afresh."""

MAX_TOOLS = 1000


class McpFailure(Unavailable):
    """The server could not be started or reached, or its tool reported an error."""


class McpServer:
    """A connection to one MCP server, with its process if it is a command."""

    def __init__(self, name: str, spec: McpServerSpec, directory: Path, redact: Redactor) -> None:
        self.name = name
        self.spec = spec
        self.tools: list[mcp.types.Tool] = []
        """As listed at the first start."""
        self._directory = directory
        self._redact = redact
        self._client: mcp.Client | None = None
        self._start_ended = trio.Event()
        """Set when the start that is under way has succeeded or failed."""
        self._lost = trio.Event()
        self._error = ""
        self._calls = 0
        self._retired = False
        self._scope = trio.CancelScope()

    def serves(self, spec: McpServerSpec) -> bool:
        """Whether `spec` is of this very server, whichever of its tools it chooses."""
        return attrs.evolve(spec, tools=self.spec.tools, approval=self.spec.approval) == self.spec

    async def run(self, task_status: trio.TaskStatus[None] = trio.TASK_STATUS_IGNORED) -> None:
        """Serve until retired. Has started once the tools are listed; raises `McpFailure` if it cannot."""
        started = False
        failures = 0
        with self._scope:
            while True:
                began, this_start = trio.current_time(), self._start_ended
                log = StderrLog(self.name, self._redact)
                try:
                    async with self._session(log) as tools:
                        if not started:
                            self.tools, started = tools, True
                            task_status.started()
                        await self._lost.wait()
                    self._error = "the connection was closed"
                except Exception as error:  # Whatever a server does, the organism goes on.
                    self._error = self._redact(_reason(leaf_errors(error)[0]))
                if not this_start.is_set():
                    self._end_start()
                if not started:
                    said = "".join(f"\n  {line}" for line in await log.last_lines())
                    raise McpFailure(f"the MCP server {self.name!r} did not start: {self._error}{said}")
                logger.warning("the MCP server %r is being restarted: %s", self.name, self._error)
                failures = 1 if trio.current_time() - began > MAX_RESTART_DELAY else failures + 1
                await trio.sleep(backoff_delay(failures, FIRST_RESTART_DELAY, MAX_RESTART_DELAY))

    @asynccontextmanager
    async def _session(self, log: StderrLog) -> AsyncIterator[list[mcp.types.Tool]]:
        self._lost = trio.Event()
        with trio.fail_after(self.spec.timeout) as starting:
            async with mcp.Client(self._transport(self._lost, log), cache=None) as client:
                tools = await _list_tools(client)
                starting.deadline = float("inf")
                self._client = client
                self._end_start()
                try:
                    yield tools
                finally:
                    self._drop(client)

    def _end_start(self) -> None:
        self._start_ended.set()
        self._start_ended = trio.Event()

    @asynccontextmanager
    async def _transport(self, lost: trio.Event, log: StderrLog) -> AsyncIterator[Any]:
        spec = self.spec
        async with AsyncExitStack() as stack:
            if spec.url:
                # The stream of notifications may rightly be silent for hours; a call has its step's timeout.
                timeout = httpx2.Timeout(spec.timeout, read=None)
                http = await trio.to_thread.run_sync(
                    lambda: httpx2.AsyncClient(headers=dict(spec.headers), timeout=timeout)
                )
                await stack.enter_async_context(http)
                transport = streamable_http_client(spec.url, http_client=http)
            else:
                program, *arguments = spec.command
                parameters = mcp.StdioServerParameters(
                    command=program, args=arguments, env=dict(spec.env), cwd=spec.cwd or self._directory
                )
                transport = mcp.stdio_client(parameters, errlog=stack.enter_context(log.pipe()))
            incoming, outgoing = await stack.enter_async_context(transport)
            yield _EndSignallingStream(incoming, lost), outgoing

    def _drop(self, client: mcp.Client | None) -> None:
        if self._client is client:
            self._client = None
            self._lost.set()

    async def call(self, tool: str, arguments: dict[str, Any]) -> mcp.types.CallToolResult:
        """Call a tool once. A call waits for a restart that is under way, but is never sent twice."""
        self._calls += 1
        try:
            if self._client is not None and self._lost.is_set():
                self._drop(self._client)
            if self._client is None and not self._scope.cancel_called:
                await self._start_ended.wait()
            if (client := self._client) is None:
                raise McpFailure(f"the MCP server {self.name!r} is down: {self._error or 'it was stopped'}")
            return await client.call_tool(tool, arguments)
        except (ConnectionClosedError, SessionNotFoundError):
            self._drop(client)
            raise McpFailure(f"the MCP server {self.name!r} went away during the call") from None
        except MCPError as error:
            raise McpFailure(str(error)) from None
        finally:
            self._calls -= 1
            if self._retired:
                self.retire()

    def retire(self) -> None:
        """Stop the server once the calls under way have ended."""
        self._retired = True
        if not self._calls:
            self._scope.cancel()


@attrs.define
class _EndSignallingStream(trio.abc.AsyncResource):
    """A transport's incoming stream, which tells of its end. The client itself tells only callers."""

    _stream: Any
    _ended: trio.Event

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> Any:
        try:
            return await self._stream.__anext__()
        except Exception:
            self._ended.set()
            raise

    async def aclose(self) -> None:
        await self._stream.aclose()


async def _list_tools(client: mcp.Client) -> list[mcp.types.Tool]:
    page = await client.list_tools()
    tools = list(page.tools)
    while page.next_cursor and len(tools) <= MAX_TOOLS:
        page = await client.list_tools(cursor=page.next_cursor)
        tools += page.tools
    if len(tools) > MAX_TOOLS:
        raise McpFailure(f"it lists more than {MAX_TOOLS} tools")
    return tools


def _reason(error: BaseException) -> str:
    if isinstance(error, trio.TooSlowError):
        return "it did not answer within its timeout"
    return str(error) or type(error).__name__
