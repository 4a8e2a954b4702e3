"""Each tool of an MCP server as an agent, whose messages are validated like any other's."""

import hashlib
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import attrs
import trio
from mcp.types import CallToolResult
from mcp.types import Tool as McpTool

from xmlpipeline.errors import Invalid, suggestion
from xmlpipeline.models.json_schema import validation
from xmlpipeline.models.mcp.arguments import ToolArguments
from xmlpipeline.models.mcp.connection import McpFailure, NotRun, OutcomeUnknown
from xmlpipeline.models.mcp.records import TOOL_REPLY
from xmlpipeline.models.mcp.results import reply_of, within
from xmlpipeline.models.mcp.server import McpServer
from xmlpipeline.payloads import SchemaError
from xmlpipeline.pump import Context, System
from xmlpipeline.settings.agents import root_name
from xmlpipeline.settings.models import McpServerSpec
from xmlpipeline.settings.specs import DEFAULT_TIMEOUT, AgentSpec

MAX_SENDS = 3
"""How often a call is sent that the server surely did not run, or that may safely run twice."""

_SENT, _REPORTED = "sent", "reported"
"""The marks of a call that may have run: before its step has failed for that, and after."""


@attrs.frozen
class ToolAgents:
    agents: Sequence[AgentSpec]
    missing: Sequence[str]
    """Words for each tool that the settings name, and that is not there."""
    unusable: Sequence[str]
    """Words for each tool that is left out for its schema."""


def tool_agents(server: McpServer, tools: Sequence[McpTool], spec: McpServerSpec) -> ToolAgents:
    """An agent `SERVER.TOOL` for each chosen tool. Compiling takes time, so it is for a worker thread."""
    listed = {tool.name: tool for tool in reversed(tools)}
    guarded = () if isinstance(spec.approval, bool) else spec.approval
    absent = [name for name in (*spec.tools, *guarded) if name != "*" and name not in listed]
    missing = [f"the MCP server {server.name!r} has no tool {n!r}{suggestion(n, listed)}" for n in absent]
    # A guarded tool that is gone may have been renamed, and nothing tells to what.
    guard_all = spec.approval is True or "*" in guarded or any(name in guarded for name in absent)
    chosen = [name for name in dict.fromkeys(t.name for t in tools) if {"*", name} & set(spec.tools)]
    validator = validation.SubprocessValidator()
    agents, unusable = [], []
    for name, plain in _plain_names(chosen).items():
        try:
            agents.append(_agent(server, listed[name], plain, validator, guard_all or name in guarded))
        except (Invalid, SchemaError, TypeError, ValueError, RecursionError, OverflowError) as error:
            unusable.append(f"{server.name}.{plain} is left out, because its schema cannot be used: {error}")
    return ToolAgents(agents, missing, unusable)


def _plain_names(names: Sequence[str]) -> dict[str, str]:
    """Each tool's part of its agent's name. Those that would collide get a digest of their own name."""
    plain = {name: re.sub(r"[^\w.-]", "_", name) or "_" for name in names}
    taken = Counter(plain.values())
    return {
        name: each if each == name or taken[each] == 1 else f"{each}_{_digest(name)}"
        for name, each in plain.items()
    }


def _digest(name: str) -> str:
    return hashlib.sha256(name.encode(errors="replace")).hexdigest()[:8]


def _agent(
    server: McpServer, tool: McpTool, plain: str, validator: validation.SubprocessValidator, approval: bool
) -> AgentSpec:
    name = f"{server.name}.{plain}"
    arguments = ToolArguments(root_name(plain), tool.input_schema, f"{name}/payload")
    hints = tool.annotations
    repeatable = bool(hints and (hints.read_only_hint or hints.idempotent_hint))

    async def call_tool(payload: Mapping[str, Any], ctx: Context) -> dict[str, Any]:
        system = System(ctx)
        with server.in_use():
            given = await arguments.validated(payload, validator)
            result = await _call(system, server, tool.name, given, repeatable)
        if result.is_error:
            system.set_mark(None)
            raise McpFailure(reply_of(result)["text"] or "the tool failed and gave no reason")
        limit = system.registry.limits.max_payload
        return await trio.to_thread.run_sync(lambda: within(limit, reply_of(result)))

    return AgentSpec(
        name=name,
        description=tool.description or tool.title or "",
        payload=arguments,
        reply=TOOL_REPLY,
        handler=call_tool,
        timeout=2 * MAX_SENDS * server.spec.timeout + DEFAULT_TIMEOUT,  # Each wait has a limit of its own.
        approval=approval,
        stateless=True,
        shown={"name": name, "mcp": server.name, "tool": tool.name, "approval": approval},
    )


async def _call(
    system: System, server: McpServer, tool: str, arguments: dict[str, Any], repeatable: bool
) -> CallToolResult:
    """Make the call. One that may have run is made again only if it is `repeatable`, or a person asks."""
    try:
        if not repeatable and (system.mark == _SENT or (system.mark == _REPORTED and system.in_auto_retry)):
            raise OutcomeUnknown("an earlier attempt at this call got no answer")
        sends = 0
        while True:
            sends += 1
            async with server.connection() as connection:
                if not repeatable:
                    await system.set_mark(_SENT).committed()
                try:
                    return await connection.call(tool, arguments)
                except NotRun:
                    system.set_mark(None)
                    if sends == MAX_SENDS or not connection.lost.is_set():
                        raise
                except OutcomeUnknown:
                    if sends == MAX_SENDS or not (repeatable and connection.lost.is_set()):
                        raise
    except OutcomeUnknown as unknown:
        if repeatable:
            raise
        system.set_mark(_REPORTED)  # With no checkpoint after it, this shares the failure's commit.
        raise McpFailure(f"{unknown}. The call may have run, so it is not repeated") from None
