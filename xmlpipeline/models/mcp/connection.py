"""One session with an MCP server. Of each call that fails, it says whether the tool may have run."""

import logging
from collections.abc import AsyncIterator, Callable
from contextlib import AbstractAsyncContextManager, asynccontextmanager, suppress
from typing import Any, Self

import attrs
import httpx2
import mcp
import pydantic
import trio
from mcp import types
from mcp.shared.exceptions import ConnectionClosedError, MCPError, SessionNotFoundError
from mcp.types.version import MODERN_PROTOCOL_VERSIONS

from xmlpipeline.errors import Unavailable
from xmlpipeline.models.mcp.transports import HttpRefusal

logger = logging.getLogger(__name__)

MAX_TOOLS = 1000
MAX_PAGES = 1000
RELISTEN_DELAY = 5.0

_REFUSAL_CODES = (types.INVALID_PARAMS, types.METHOD_NOT_FOUND)


class McpFailure(Unavailable):
    """The server could not be started or reached, or its tool reported an error."""


class NotRun(McpFailure):
    """The call never reached its tool."""


class OutcomeUnknown(McpFailure):
    """The call was sent, and no result came."""


class Connection:
    def __init__(self, name: str, timeout: float, on_change: Callable[[], None]) -> None:
        """`on_change` is called whenever the server's tools may have changed."""
        self.lost = trio.Event()
        """Set when it is of no use for new calls."""
        self._name = name
        self._timeout = timeout
        self._on_change = on_change
        self._client: mcp.Client

    @asynccontextmanager
    async def open(self, transport: AbstractAsyncContextManager[Any], legacy: bool) -> AsyncIterator[None]:
        """`legacy` skips the probe for the protocol versions that have no sessions."""

        @asynccontextmanager
        async def streams() -> AsyncIterator[Any]:
            async with transport as (incoming, outgoing):
                yield _Incoming(self._name, incoming, self.lost), outgoing

        async with (
            mcp.Client(
                streams(),
                mode="legacy" if legacy else "auto",
                cache=None,
                message_handler=self._notified,
                validate_tool_results=False,  # It would have no time limit, and lose a call that has run.
            ) as self._client,
            trio.open_nursery() as nursery,
        ):
            nursery.start_soon(self._listen)
            yield
            nursery.cancel_scope.cancel()

    async def list_tools(self) -> list[types.Tool]:
        tools: list[types.Tool] = []
        cursor = None
        with trio.fail_after(self._timeout):
            for _ in range(MAX_PAGES):
                page = await self._client.list_tools(cursor=cursor)
                tools += page.tools
                if len(tools) > MAX_TOOLS:
                    raise McpFailure(f"it lists more than {MAX_TOOLS} tools")
                if not (cursor := page.next_cursor):
                    return tools
        raise McpFailure(f"its list of tools has more than {MAX_PAGES} pages")

    async def call(self, tool: str, arguments: dict[str, Any]) -> types.CallToolResult:
        """Send a call once. Raises `NotRun` or `OutcomeUnknown`."""
        server = f"the MCP server {self._name!r}"
        if self.lost.is_set():
            raise NotRun(f"{server} went away")
        try:
            with trio.fail_after(self._timeout):
                return await self._client.call_tool(tool, arguments)
        except trio.TooSlowError:
            raise OutcomeUnknown(
                f"{server} did not answer within its timeout of {self._timeout:g}s"
            ) from None
        except SessionNotFoundError:
            self.lost.set()
            raise NotRun(f"{server} has lost the session") from None
        except ConnectionClosedError as error:
            if isinstance(cause := error.__cause__, HttpRefusal):
                kind = NotRun if cause.status < 500 and cause.status not in (408, 499) else OutcomeUnknown
                raise kind(f"{server} answered {cause}") from None
            self.lost.set()
            # A stream that is being resumed can fail to connect too, long after its call was sent.
            if (
                isinstance(cause, httpx2.ConnectError | httpx2.ConnectTimeout)
                and cause.request.method == "POST"
            ):
                raise NotRun(f"{server} cannot be reached: {cause}") from None
            raise OutcomeUnknown(f"{server} went away during the call") from None
        except MCPError as error:
            if error.code in _REFUSAL_CODES:
                self._on_change()
                raise NotRun(str(error)) from None
            raise OutcomeUnknown(str(error)) from None
        except (pydantic.ValidationError, RuntimeError) as error:
            raise OutcomeUnknown(f"{server} gave a result that cannot be read: {error}") from None

    async def _notified(self, message: object) -> None:
        if isinstance(message, types.ToolListChangedNotification):
            self._on_change()

    async def _listen(self) -> None:
        """From protocol version 2026-07-28 on, a server tells of changes only those who subscribe."""
        offered = self._client.server_capabilities.tools
        while offered and offered.list_changed and self._client.protocol_version in MODERN_PROTOCOL_VERSIONS:
            with suppress(Exception):  # A server that is gone is noticed by the next listing or call.
                async with self._client.listen(tools_list_changed=True) as changes:
                    self._on_change()
                    async for _ in changes:
                        self._on_change()
            await trio.sleep(RELISTEN_DELAY)


@attrs.define
class _Incoming(trio.abc.AsyncResource):
    """A transport's incoming stream. It tells of its end, and mends lists of tools.

    The library tells only callers of the end, and refuses a whole list for one odd tool.
    """

    _server: str
    _stream: Any
    _ended: trio.Event

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> Any:
        try:
            item = await self._stream.__anext__()
        except Exception:
            self._ended.set()
            raise
        result = getattr(getattr(item, "message", None), "result", None)
        if isinstance(result, dict) and isinstance(result.get("tools"), list) and "content" not in result:
            result["tools"] = [tool for tool in map(self._mended, result["tools"]) if tool]
        return item

    async def aclose(self) -> None:
        await self._stream.aclose()

    def _mended(self, tool: Any) -> dict[str, Any] | None:
        """The parts of a tool that are used, in the form that the library takes; None if it has no such."""
        if not isinstance(tool, dict) or not isinstance(tool.get("name"), str):
            logger.warning("the MCP server %r lists a tool with no name, which is left out", self._server)
            return None
        if isinstance(how := tool.get("execution"), dict) and how.get("taskSupport") == "required":
            logger.warning(
                "%s.%.100s is left out, because it runs only as a task", self._server, tool["name"]
            )
            return None
        given, hints = tool.get("inputSchema"), tool.get("annotations")
        schema = {k: v for k, v in given.items() if v is not None} if isinstance(given, dict) else {}
        properties, required = schema.get("properties", {}), schema.get("required", [])
        if properties == []:  # How PHP writes an empty object.
            properties = {}
        if not (
            isinstance(properties, dict)
            and all(isinstance(each, dict | bool) for each in properties.values())
            and isinstance(required, list)
            and all(isinstance(each, str) for each in required)
            and isinstance(schema.get("$schema", ""), str)
        ):
            logger.warning(
                "%s.%.100s is left out, because its schema is malformed", self._server, tool["name"]
            )
            return None
        if "properties" in schema:
            schema["properties"] = {
                name: {} if each is True else {"not": {}} if each is False else each
                for name, each in properties.items()
            }
        return {
            **{key: tool[key] for key in ("name", "title", "description") if isinstance(tool.get(key), str)},
            "inputSchema": schema | {"type": "object"},
            "annotations": {
                key: isinstance(hints, dict) and hints.get(key) is True
                for key in ("readOnlyHint", "idempotentHint")
            },
        }
