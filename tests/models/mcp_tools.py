"""A real MCP server for the tests: over stdio, or with `http` on a port that it prints."""

import os
import socket
import sys
from typing import Annotated

import anyio
import uvicorn
from mcp.server.mcpserver import MCPServer
from mcp.server.mcpserver.exceptions import ToolError
from pydantic import BaseModel, Field

server = MCPServer("tools", log_level="CRITICAL")


class Point(BaseModel):
    x: int
    y: int = 0


@server.tool()
def add(a: Annotated[int, Field(ge=0)], b: int = 10) -> str:
    """Adds two numbers."""
    return str(a + b)


@server.tool(name="points/sum")
def sum_points(points: list[Point]) -> str:
    return str(sum(point.x + point.y for point in points))


@server.tool()
async def pid(after: str | None = None) -> str:
    while after and not await anyio.Path(after).exists():  # noqa: ASYNC110
        await anyio.sleep(0.01)
    return str(os.getpid())


@server.tool()
def variable(name: str) -> str:
    return os.environ.get(name, "unset")


@server.tool()
def fail() -> str:
    raise ToolError("out of paper")


@server.tool()
def die() -> str:
    os._exit(1)


if sys.argv[1:] == ["http"]:
    listener = socket.create_server(("127.0.0.1", 0))
    print(listener.getsockname()[1], flush=True)
    uvicorn.Server(uvicorn.Config(server.streamable_http_app(), log_level="critical")).run([listener])
else:
    server.run()
