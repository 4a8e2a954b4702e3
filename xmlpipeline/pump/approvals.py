"""Approval functions, which say whether a message must be held, and what a step is told of its approval."""

import inspect
import logging
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import Any

import attrs
import trio

from xmlpipeline.journal import Journal, JournalError, Message, agent_of
from xmlpipeline.journal.driver import on_virtual_clock
from xmlpipeline.pump.failures import describe
from xmlpipeline.pump.offloading import is_long, offload
from xmlpipeline.pump.registry import Registry, ValidatedMessage, is_async
from xmlpipeline.pump.transitions import APPROVAL

log = logging.getLogger("xmlpipeline")

TIMEOUT = 30.0
"""Seconds that an approval function has for one message."""
REREAD_INTERVAL = 0.25


@attrs.frozen
class Approval:
    """A person's decision to let a message through."""

    by: str | None
    """The name of the key, or the subject of the token. None where the caller was not identified."""
    reason: str | None


async def read_approval(journal: Journal, message: Message) -> Approval:
    """The decision on an approved message; or, if that is an edit, on the one which it replaced."""
    while True:
        with suppress(JournalError):  # It is no fault of the step, which must not fail for it.
            record = await journal.record(APPROVAL, message.id)
            if record is None and message.parent_id is not None:
                record = await journal.record(APPROVAL, message.parent_id)
            fields = record.data if record else {}
            return Approval(fields.get("by"), fields.get("reason"))
        await trio.sleep(REREAD_INTERVAL)


def awaiting_verdict(registry: Registry, messages: Iterable[object]) -> list[ValidatedMessage]:
    """Those that are for an agent with an approval function."""
    functions = registry.approval_functions
    return [
        each for each in messages if isinstance(each, ValidatedMessage) and agent_of(each.to) in functions
    ]


async def judge(registry: Registry, messages: Iterable[object]) -> None:
    """Mark the messages that need not be held, before they are stored. Any that is not marked is held."""
    timed_out: set[str] = set()
    for message in awaiting_verdict(registry, messages):
        agent = agent_of(message.to)
        try:
            if agent not in timed_out:  # The rest of a batch does not wait for it again.
                with trio.move_on_after(TIMEOUT):
                    message.exempt = not await must_be_held(message, *registry.approval_functions[agent])
                    continue
            timed_out.add(agent)
            why = f"it took over {TIMEOUT:g}s"
        except (Exception, SystemExit) as error:
            why = registry.redact.including(message.payload.secrets)(describe(error))
        log.warning("a message to %s is held, because its approval function failed: %s", agent, why)


async def must_be_held(
    message: ValidatedMessage, function: Callable[[Any], Any], threads: trio.CapacityLimiter
) -> bool:
    def payload() -> Any:
        """A copy, so that the handler gets what is stored, whatever the function does to its argument."""
        return message.type.from_xml(message.payload.xml).value

    # A virtual clock would jump while a thread ran, so it gets none.
    if is_async(function) or on_virtual_clock():
        verdict = function(await offload(payload) if is_long(message.payload.xml) else payload())
    else:
        [verdict] = await trio.to_thread.run_sync(
            lambda: [function(payload())], abandon_on_cancel=True, limiter=threads
        )
    verdict = await verdict if inspect.isawaitable(verdict) else verdict
    if verdict is None:
        raise TypeError("it returned None, and not True or False")
    return bool(verdict)
