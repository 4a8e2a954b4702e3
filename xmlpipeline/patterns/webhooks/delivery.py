"""Gives a request to its webhook's function, and commits the injects that the function returns."""

import inspect
from typing import Any

import attrs
import trio

from xmlpipeline.aio.loop import AsyncioThread, run_on
from xmlpipeline.errors import Full, NotFound, Refusal, Unavailable, suggestion
from xmlpipeline.patterns.kernel import Injection, Receipt, StreamPump, describe, on_virtual_clock
from xmlpipeline.patterns.webhooks.config import WEBHOOKS, WebhookSpec
from xmlpipeline.patterns.webhooks.values import Inject, WebhookRequest
from xmlpipeline.settings import OrganismSpec

THREADS_PER_WEBHOOK = 16


class WebhookError(Exception):
    """A function failed, or returned what cannot be injected. A `Refusal` would blame the sender."""


class Webhooks:
    """The webhooks of one version of the config."""

    def __init__(self, spec: OrganismSpec) -> None:
        self._hooks = {hook.name: hook for hook in WEBHOOKS.of(spec)}
        self._threads = {name: trio.CapacityLimiter(THREADS_PER_WEBHOOK) for name in self._hooks}

    def find(self, name: str) -> WebhookSpec:
        if name not in self._hooks:
            raise NotFound(f"there is no webhook {name[:100]!r}{suggestion(name, self._hooks)}")
        return self._hooks[name]

    async def call(self, pump: StreamPump, hook: WebhookSpec, request: WebhookRequest) -> object:
        """What the function returns. Raises what it raises, or `TimeoutError`."""
        with trio.move_on_after(hook.timeout):
            if on_virtual_clock() or inspect.iscoroutinefunction(hook.function):
                result = hook.function(request)
            else:
                [result] = await trio.to_thread.run_sync(
                    lambda: [hook.function(request)], abandon_on_cancel=True, limiter=self._threads[hook.name]
                )
            if not inspect.isawaitable(result):
                return result
            if (hook.loop or pump.registry.spec.organism.loop) == "asyncio":
                return await run_on(pump.registry.service(AsyncioThread).loop, lambda: result)
            return await result
        raise TimeoutError(f"the function took more than its timeout of {hook.timeout:g} s")


async def commit(
    pump: StreamPump, hook: WebhookSpec, returned: object, large: bool, by: str | None = None
) -> list[Receipt]:
    """Inject all that a function returned, or none of it. One whose key is known gets its first receipt."""
    injections = [
        Injection(**attrs.asdict(each, recurse=False), webhook=hook.name, by=by or f"/hooks/{hook.name}")
        for each in _as_list(returned)
    ]
    try:
        return await pump.inject_all(injections, large=large) if injections else []
    except (Full, Unavailable):
        raise
    except Refusal as refusal:
        raise WebhookError(
            f"the function of {hook.name!r} returned what cannot be injected: {describe(refusal)}"
        ) from None


def _as_list(returned: Any) -> list[Inject]:
    found = [] if returned is None else list(returned) if isinstance(returned, list | tuple) else [returned]
    for each in found:
        if not isinstance(each, Inject):
            wanted = "an xmlpipeline.Inject, a list of them, or None"
            raise WebhookError(f"the function must return {wanted}, and gave a {type(each).__name__}")
        if not isinstance(each.to, str) or not isinstance(each.thread_id, str | None):
            raise WebhookError("an Inject takes an agent's name first, and any thread_id as text")
    return found
