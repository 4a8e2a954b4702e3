"""The route of the MCP server. The `mcp` library speaks the protocol, and `tools` answers it."""

from functools import cache
from importlib import import_module

import trio

from xmlpipeline.errors import NotFound
from xmlpipeline.patterns.mcp_server.config import MCP_SERVER
from xmlpipeline.payloads.parsing import refuse_wide_json
from xmlpipeline.web.asgi import AsgiResponse
from xmlpipeline.web.audit import INJECTS
from xmlpipeline.web.errors import coded_error
from xmlpipeline.web.grants import Role
from xmlpipeline.web.limits import max_json_values
from xmlpipeline.web.routing import Api, Call, run_parser

api = Api("MCP", prefixes=[], error=coded_error)


@cache
def _import_library() -> None:
    """It is optional, and its import takes a second."""
    import_module(f"{__name__}.tools")


@api.route("POST", "/mcp", role=Role.OPERATOR, users=True, raw=True, action=INJECTS)
async def serve_mcp(call: Call) -> AsgiResponse:
    """The agents of `mcp_server` as tools, over MCP's streamable HTTP transport.

    The body is one JSON-RPC message. There are no sessions. A user is offered only `public` agents.
    """
    if (served := MCP_SERVER.of(call.pump.registry.spec)) is None:
        raise NotFound("this organism has no mcp_server section, and so offers no tools")
    limit = max_json_values(call.pump.registry.spec)
    await run_parser(lambda body: refuse_wide_json(body.decode(errors="replace"), limit), call.data)
    if not _import_library.cache_info().currsize:
        await trio.to_thread.run_sync(_import_library)
    from xmlpipeline.patterns.mcp_server.api.tools import Tools

    return AsgiResponse(Tools(call, served).serve)
