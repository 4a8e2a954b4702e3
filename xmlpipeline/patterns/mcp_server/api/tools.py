"""The tools that one request is offered, and its call of one."""

from collections.abc import Mapping
from itertools import count
from typing import Any

import trio
from mcp import MCPError, types
from mcp.server import Server, ServerRequestContext
from mcp.server.streamable_http_manager import StreamableHTTPSessionManager

from xmlpipeline.errors import Malformed
from xmlpipeline.patterns.kernel import Injection, Receipt
from xmlpipeline.patterns.mcp_server.config import ServedTools
from xmlpipeline.patterns.mcp_server.results import error_result, reply_result
from xmlpipeline.payloads import parse_json
from xmlpipeline.version import __version__
from xmlpipeline.web.asgi import Receive, Scope, Send
from xmlpipeline.web.output import Output
from xmlpipeline.web.routing import MAX_INLINE_BYTES, Call, run_parser
from xmlpipeline.web.users import inject_as, outcome_as

PROGRESS_INTERVAL = 5.0

_DIALECT = "https://json-schema.org/draft/2020-12/schema"

THREAD_ID = "xmlpipeline/thread_id"
THREAD_KEY = "xmlpipeline/thread_key"
IDEMPOTENCY_KEY = "xmlpipeline/idempotency_key"


class Tools:
    """An MCP server for one request. Nothing outlasts it, so any node can take the next, under any config."""

    def __init__(self, call: Call, served: ServedTools) -> None:
        self._call = call
        self._timeout = served.timeout
        self._spec = call.pump.registry.spec
        servers = self._spec.mcp.keys() & served.agents
        self._offered = {
            name: agent
            for name, agent in call.pump.registry.agents.items()
            if (name in served.agents or name.partition(".")[0] in servers)
            and (call.grant.user is None or agent.public)
        }

    async def serve(self, scope: Scope, receive: Receive, send: Send) -> None:
        server = Server(
            self._spec.name,
            version=__version__,
            on_list_tools=self._list_tools,
            on_call_tool=self._call_tool,
            get_tool_input_schema=self._input_schema,
        )
        # The body's size, the host and the origin have been checked, as for any route.
        size = len(self._call.data) + 1
        manager = StreamableHTTPSessionManager(server, stateless=True, max_request_body_size=size)
        async with manager.run():
            await manager.handle_request(scope, receive, send)

    def _input_schema(self, name: str) -> dict[str, Any] | None:
        agent = self._offered.get(name)
        return agent.payload.prompt_schema() if agent else None

    async def _list_tools(self, _context: object, _params: object) -> types.ListToolsResult:
        tools = []
        for name, agent in self._offered.items():
            schema = {"$schema": _DIALECT, **agent.payload.prompt_schema()}
            description = agent.description or schema.get("description") or name
            tools.append(types.Tool(name=name, description=description, input_schema=schema))
        return types.ListToolsResult(tools=tools)

    async def _call_tool(
        self, context: ServerRequestContext[Any], params: types.CallToolRequestParams
    ) -> types.CallToolResult:
        if params.name not in self._offered:
            raise MCPError(types.INVALID_PARAMS, f"there is no tool {params.name[:100]!r}")
        async with trio.open_nursery() as nursery:
            nursery.start_soon(_report_progress, context)
            try:
                result = await self._result(await self._inject(params.name, params.meta or {}))
            except Exception as error:
                result = error_result(self._reason(error, params.name))
            nursery.cancel_scope.cancel()
        return types.CallToolResult.model_validate(result)

    async def _inject(self, name: str, meta: Mapping[str, Any]) -> Receipt:
        call = self._call
        arguments = await run_parser(_exact_arguments, call.data)
        injection = Injection(name, arguments, thread_key=meta.get(THREAD_KEY))
        return await inject_as(
            call.pump, call.grant, injection, key=meta.get(IDEMPOTENCY_KEY), large=call.large
        )

    async def _result(self, receipt: Receipt) -> dict[str, Any]:
        outcome = await outcome_as(self._call.pump, self._call.grant, receipt, self._timeout, "reply")
        thread = outcome.thread
        if outcome.replies:
            views = [reply.view for reply in outcome.replies]
            large = sum(map(len, views)) > MAX_INLINE_BYTES
            result = await trio.to_thread.run_sync(reply_result, views) if large else reply_result(views)
        elif outcome.error or thread.status == "killed":
            result = error_result(outcome.error or "the thread was killed")
        elif thread.status == "active" and not outcome.no_reply:
            result = error_result(
                f"There is no reply yet. The work goes on in the thread {thread.id}, and may be waiting "
                "for a person's approval. Do not call again: that would do it a second time."
            )
        else:
            result = reply_result([])
        return result | {"_meta": {THREAD_ID: thread.id}}

    def _reason(self, error: Exception, name: str) -> str:
        """A model can mend its arguments only if it is told what is wrong, so this is a result."""
        failure = self._call.grant.shown(Output(lambda: self._spec.redact).failure(error, f"calling {name}"))
        unsaid = [str(each) for each in failure.details if each.problem not in failure.message]
        return "; ".join([failure.message, *unsaid])


def _exact_arguments(body: bytes) -> object:
    """The library reads each decimal as a float, which would change an amount such as `19.90`."""
    match parse_json(body, zeros=True):
        case {"params": dict(params)}:
            return params.get("arguments") or {}
    raise Malformed("the request has no params")


async def _report_progress(context: ServerRequestContext[Any]) -> None:
    """For clients that give up on a silent call. Only one that has asked for progress is sent it."""
    for number in count():
        await context.session.report_progress(number * PROGRESS_INTERVAL)
        await trio.sleep(PROGRESS_INTERVAL)
