"""The tools of runs, which are agents with a handler and MCP tools; and calling one with no run."""

from contextlib import suppress
from typing import Any

import trio

from xmlpipeline.errors import Invalid, Malformed, NotFound, Refusal, suggestion, validation_error
from xmlpipeline.models import view_text
from xmlpipeline.patterns.kernel import Injection, Query, Registry, StreamPump, describe, new_id
from xmlpipeline.patterns.text import filled, needed_fields
from xmlpipeline.settings import AgentSpec
from xmlpipeline.settings.specs import CONSOLE

INVOKE_TIMEOUT = 30.0


def tool_catalog(registry: Registry) -> dict[str, AgentSpec]:
    return {name: a for name, a in registry.agents.items() if not a.builtin and a.driven_by is None}


def tools_named(registry: Registry, name: str) -> list[str]:
    """The tool of this name, or all those of the MCP server of this name; empty if there are none.

    Raises `Unavailable` while that server has not listed them.
    """
    catalog, server = tool_catalog(registry), name.removesuffix(".*")
    registry.unlisted.refuse(f"{server}.")
    if server in registry.spec.mcp:
        return [tool for tool in catalog if tool.startswith(f"{server}.")]
    return [name] if name in catalog else []


def tool_payload(tool: AgentSpec, given: str | dict[str, Any] | None) -> dict[str, Any]:
    """A tool's input as its payload. An object is the payload itself; text fills the only required field."""
    if not isinstance(given, str):
        return given or {}
    fields = needed_fields(tool.payload)
    if len(fields) != 1:
        raise validation_error(
            "input", f"must be an object, because {tool.name} takes {fields or 'no fields'}"
        )
    return filled(tool.payload, fields[0], given)


class ToolNotFound(NotFound):
    code = "TOOL_NOT_FOUND"


class ToolFailed(Exception):
    """The tool was sent its message, and gave no answer."""


async def invoke(
    pump: StreamPump, name: str, given: str | dict[str, Any] | None, *, large: bool = False
) -> str:
    """Call a tool with an ordinary message, and return its answer. A timeout or a cancel kills its thread."""
    pump.registry.unlisted.refuse(name)
    catalog = tool_catalog(pump.registry)
    if name not in catalog:
        raise ToolNotFound(f"there is no tool {name[:100]!r}{suggestion(name, catalog)}")
    thread_id = new_id()
    injection = Injection(name, tool_payload(catalog[name], given), new_thread_id=thread_id)
    running = True
    try:
        await pump.inject(injection, large=large)
        thread = await pump.finished(thread_id, INVOKE_TIMEOUT)
        running = thread.status == "active"
        messages = (await pump.journal.thread_messages(thread_id, Query(limit=1000))).items
    except Invalid as invalid:
        running = False
        raise Malformed(f"input: {describe(invalid)}", invalid.details) from None
    finally:
        if running:
            with trio.CancelScope(shield=True), suppress(Refusal):  # It may have just ended, or never begun.
                await pump.kill(thread_id)

    if running:
        held = any(message.progress.status == "held" for message in messages)
        what = "was not approved" if held else "did not finish"
        raise ToolFailed(f"{name} {what} within {INVOKE_TIMEOUT:g}s")
    if messages[0].progress.status == "denied":
        raise ToolFailed(f"{name}: {messages[0].progress.error}")
    if thread.status != "completed":
        raise ToolFailed(thread.error or f"the call of {name} was killed")
    replies = await pump.journal.replies(thread_id, 0, CONSOLE)
    return view_text(replies[-1].view if replies else None)
