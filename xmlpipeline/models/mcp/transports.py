"""The three ways to an MCP server: a program's pipes, streamable HTTP, and the older HTTP with SSE."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from functools import partial
from pathlib import Path
from typing import Any

import httpx2
import mcp
import trio
from mcp.client.sse import sse_client
from mcp.client.streamable_http import MCP_SESSION_ID, streamable_http_client

from xmlpipeline.models.mcp import line_limit
from xmlpipeline.models.mcp.stderr import StderrLog
from xmlpipeline.settings.models import McpServerSpec

MAX_EVENT_SIZE = 64 * 1024 * 1024

_PING = {"jsonrpc": "2.0", "id": "session-check", "method": "ping"}
_IS_PING = "xmlpipeline.ping"


class HttpRefusal(httpx2.RequestError):
    """An HTTP error's status, which the library would not pass on. It fails only its own request."""

    def __init__(self, response: httpx2.Response, body: str) -> None:
        super().__init__(f"HTTP {response.status_code} {' '.join(body.split())}".rstrip())
        self.status = response.status_code


@asynccontextmanager
async def stdio(spec: McpServerSpec, directory: Path, log: StderrLog) -> AsyncIterator[Any]:
    program, *arguments = spec.command
    parameters = mcp.StdioServerParameters(
        command=program,
        args=arguments,
        env=dict(spec.env),
        cwd=spec.cwd or directory,
        encoding=line_limit.ENCODING,
    )
    with log.pipe() as errors:
        async with mcp.stdio_client(parameters, errlog=errors) as streams:
            yield streams


@asynccontextmanager
async def streamable_http(spec: McpServerSpec) -> AsyncIterator[Any]:
    async with await _http_client(spec) as http:
        http.event_hooks = {"response": [partial(_check_status, http)]}
        async with streamable_http_client(
            spec.url or "",
            http_client=http,
            max_sse_event_size=MAX_EVENT_SIZE,
            keep_open_on_network_error=True,
        ) as streams:
            yield streams


@asynccontextmanager
async def sse(spec: McpServerSpec, lost: trio.Event) -> AsyncIterator[Any]:
    async def check_status(response: httpx2.Response) -> None:
        if response.is_error:  # The library sends nothing more after this.
            lost.set()

    http = await _http_client(spec)
    http.event_hooks = {"response": [check_status]}
    async with sse_client(
        spec.url or "", httpx_client_factory=lambda *_, **__: http, max_sse_event_size=MAX_EVENT_SIZE
    ) as streams:
        yield streams


async def _http_client(spec: McpServerSpec) -> httpx2.AsyncClient:
    # The stream of notifications may rightly be silent for hours; a call has a time limit of its own.
    timeout = httpx2.Timeout(spec.timeout, read=None)
    return await trio.to_thread.run_sync(
        lambda: httpx2.AsyncClient(headers=dict(spec.headers), timeout=timeout)
    )


async def _check_status(http: httpx2.AsyncClient, response: httpx2.Response) -> None:
    request, status = response.request, response.status_code
    is_probe = _IS_PING in request.extensions or request.headers.get("mcp-method") == "server/discover"
    if status < 400 or request.method != "POST" or is_probe:
        return
    if MCP_SESSION_ID in request.headers:
        # Many servers answer 400 where the specification says 404. A ping tells that from a bad request.
        if status == 404 or (status == 400 and await _refuses_ping(http, request)):
            response.status_code = 404
            return
    elif status in (400, 404) and "mcp-method" in request.headers and _is_json(response):
        return  # An error of the protocol's own, which the library may be able to mend.
    raise HttpRefusal(response, (await response.aread())[:300].decode(errors="replace"))


def _is_json(response: httpx2.Response) -> bool:
    return str(response.headers.get("content-type", "")).startswith("application/json")


async def _refuses_ping(http: httpx2.AsyncClient, refused: httpx2.Request) -> bool:
    names = ("accept", MCP_SESSION_ID, "mcp-protocol-version")
    headers = {name: refused.headers[name] for name in names if name in refused.headers}
    async with http.stream(
        "POST", refused.url, json=_PING, headers=headers, extensions={_IS_PING: 1}
    ) as pong:
        return pong.status_code in (400, 404)
