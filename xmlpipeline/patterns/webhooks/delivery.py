"""Gives a request to its webhook's function, and commits the injects that the function returns."""

import inspect
from collections.abc import Sequence
from functools import partial
from typing import Any

import attrs
import trio

from xmlpipeline.errors import Full, NotFound, Refusal, Unavailable, suggestion
from xmlpipeline.patterns.kernel import (
    Effects,
    Injection,
    Receipt,
    Record,
    StreamPump,
    check_idempotency_key,
    describe,
)
from xmlpipeline.patterns.webhooks.config import WEBHOOKS, WebhookSpec
from xmlpipeline.patterns.webhooks.values import Inject, WebhookRequest
from xmlpipeline.settings import OrganismSpec

MAX_INJECTS = 1000
THREADS_PER_WEBHOOK = 16

_KIND = "webhook.delivery"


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

    async def call(self, hook: WebhookSpec, request: WebhookRequest) -> object:
        """What the function returns. Raises what it raises, or `TimeoutError`."""
        with trio.move_on_after(hook.timeout):
            # A virtual clock would jump while a thread ran.
            virtual = hasattr(trio.lowlevel.current_clock(), "autojump_threshold")
            if virtual or inspect.iscoroutinefunction(hook.function):
                result = hook.function(request)
            else:
                [result] = await trio.to_thread.run_sync(
                    lambda: [hook.function(request)], abandon_on_cancel=True, limiter=self._threads[hook.name]
                )
            return await result if inspect.isawaitable(result) else result
        raise TimeoutError(f"the function took more than its timeout of {hook.timeout:g} s")


async def commit(pump: StreamPump, hook: WebhookSpec, returned: object, large: bool) -> list[Receipt]:
    """Inject all that a function returned, or none of it. One whose key is known gets its first receipt.

    A sender's retry need not have the same bytes, so unlike `POST /inject` this compares no payloads.
    """
    injects = _as_list(returned)
    try:
        return await _commit(pump, injects, [_record_id(hook, each) for each in injects], large)
    except (Full, Unavailable):
        raise
    except Refusal as refusal:
        raise WebhookError(f"the function returned what cannot be injected: {describe(refusal)}") from None


async def _commit(
    pump: StreamPump, injects: Sequence[Inject], keys: Sequence[str | None], large: bool
) -> list[Receipt]:
    # One with no key is known by its place in the list.
    names = [place if key is None else key for place, key in enumerate(keys)]
    keyed = {key for key in keys if key is not None}
    async with pump.journal.exclusive(*(f"{_KIND}:{key}" for key in keyed)):
        receipts: dict[str | int, Receipt] = {}
        for key in keyed:
            if record := await pump.journal.record(_KIND, key):
                thread_id, message_id = record.data["ids"]
                receipts[key] = Receipt(thread_id, message_id, record.data["after"], exact=False)
        new: dict[str | int, Injection] = {}
        for name, inject in zip(names, injects, strict=True):
            if name not in receipts:
                new.setdefault(name, _injection(inject))
        if new:
            with trio.CancelScope(shield=True):  # The keys are not free again until the commit has ended.
                made = await pump.inject_all(
                    [*new.values()], note=partial(_records, [*new], pump.seq), large=large
                )
                receipts.update(zip(new, made, strict=True))
    return [receipts[name] for name in names]


def _as_list(returned: Any) -> list[Inject]:
    found = [] if returned is None else list(returned) if isinstance(returned, list | tuple) else [returned]
    for each in found:
        if not isinstance(each, Inject):
            wanted = "an xmlpipeline.Inject, a list of them, or None"
            raise WebhookError(f"the function must return {wanted}, and gave a {type(each).__name__}")
        if not isinstance(each.to, str) or not isinstance(each.thread_id, str | None):
            raise WebhookError("an Inject takes an agent's name first, and any thread_id as text")
    if len(found) > MAX_INJECTS:
        raise WebhookError(f"the function may return at most {MAX_INJECTS} injects, and gave {len(found)}")
    return found


def _record_id(hook: WebhookSpec, inject: Inject) -> str | None:
    if inject.idempotency_key is None:
        return None
    check_idempotency_key(inject.idempotency_key)
    return f"{hook.name}/{inject.idempotency_key}"


def _injection(inject: Inject) -> Injection:
    fields = attrs.asdict(inject, recurse=False)
    del fields["idempotency_key"]
    return Injection(**fields)


def _records(names: Sequence[str | int], after: int, ids: Sequence[tuple[str, str]]) -> Effects:
    """Each key is kept for as long as the thread that its message went to."""
    return Effects(
        [
            Record(_KIND, name, {"ids": [thread_id, message_id], "after": after}, thread_id=thread_id)
            for name, (thread_id, message_id) in zip(names, ids, strict=True)
            if isinstance(name, str)
        ]
    )
