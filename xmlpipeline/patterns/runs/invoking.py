"""Calls one tool, with no run. The call is an ordinary message, so schemas and approvals apply to it."""

from contextlib import suppress
from typing import Any

import trio

from xmlpipeline.errors import Invalid, Malformed, NotFound, Refusal, suggestion
from xmlpipeline.models import view_text
from xmlpipeline.patterns.kernel import Injection, Query, StreamPump, describe, new_id
from xmlpipeline.patterns.runs.catalog import tool_catalog, tool_payload
from xmlpipeline.settings.specs import CONSOLE

TIME_LIMIT = 30.0


class ToolNotFound(NotFound):
    code = "TOOL_NOT_FOUND"


class ToolFailed(Exception):
    """The tool was sent its message, and gave no answer."""


async def invoke(
    pump: StreamPump, name: str, given: str | dict[str, Any] | None, *, large: bool = False
) -> str:
    """The tool's answer as text. A call that runs out of time, or is cancelled, has its thread killed."""
    catalog = tool_catalog(pump.registry)
    if name not in catalog:
        raise ToolNotFound(f"there is no tool {name[:100]!r}{suggestion(name, catalog)}")
    thread_id = new_id()
    injection = Injection(name, tool_payload(catalog[name], given), new_thread_id=thread_id)
    running = True
    try:
        await pump.inject(injection, large=large)
        thread = await pump.finished(thread_id, TIME_LIMIT)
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
        raise ToolFailed(f"{name} {'was not approved' if held else 'did not finish'} within {TIME_LIMIT:g}s")
    if messages[0].progress.status == "denied":
        raise ToolFailed(f"{name}: {messages[0].progress.error}")
    if thread.status != "completed":
        raise ToolFailed(thread.error or f"the call of {name} was killed")
    replies = await pump.journal.replies(thread_id, 0, CONSOLE)
    return view_text(replies[-1].view if replies else None)
