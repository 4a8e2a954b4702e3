"""One model call from start to end. This is the only place where a request is ever repeated."""

import hashlib
import itertools
import logging
import random
import re
from collections.abc import Callable, Sequence
from contextlib import AbstractAsyncContextManager
from typing import Protocol

import attrs
import trio

from xmlpipeline.backoff import backoff_delay
from xmlpipeline.models import context_window, protocols
from xmlpipeline.models.aliases import Alias
from xmlpipeline.models.chat import Completion, ModelError, Prompt, TokenUsage
from xmlpipeline.models.providers.base import Channel, Draft, Failure
from xmlpipeline.settings.models import ModelProtocol, ModelRetry

logger = logging.getLogger(__name__)

LEAST_OUTPUT = 16
"""A call is not worth making if the budget leaves the model fewer tokens than this."""

MAX_REASON = 1000

_CALL_ID = re.compile(r"[A-Za-z0-9_-]{1,40}")


class Account(Protocol):
    """Pays for a call, keeps what comes of it, and is told how it goes."""

    def reserve(self, least: int, wanted: int) -> AbstractAsyncContextManager[int]:
        """Set aside between `least` and `wanted` tokens for one attempt, or raise."""

    def piece(self, alias: str, channel: Channel, text: str) -> None: ...

    def charge(self, alias: str, usage: TokenUsage) -> None:
        """Count what an attempt cost, however it ended."""

    def failed(self, alias: str, reason: str) -> None: ...

    def cancelled(self, alias: str, usage: TokenUsage, text: str) -> None: ...


@attrs.define
class Call:
    prompt: Prompt
    account: Account
    redact: Callable[[str], str]
    protocol: ModelProtocol | None = None
    """None leaves it to each alias."""
    _spent: TokenUsage = attrs.field(init=False, default=TokenUsage())

    async def make(self, chain: Sequence[Alias]) -> Completion:
        """Try each alias in turn. Raises `ModelError`, with the reason of each, if none answers."""
        reasons = []
        now = trio.current_time()
        for alias in sorted(chain, key=lambda alias: alias.gate.shunned_until > now):
            try:
                return await self._persist(alias)
            except ModelError as error:
                reasons.append(f"model {alias.name!r}: {error}")
        raise ModelError("; ".join(reasons))

    async def _persist(self, alias: Alias) -> Completion:
        spec = alias.spec
        room = spec.context_window - min(spec.max_output_tokens, spec.context_window // 2)
        sent = self._worded(alias, room)
        for attempt in itertools.count(1):
            try:
                return await self._attempt(alias, sent)
            except Failure as error:
                failure = error
            reason = self._reason(failure)
            logger.info("attempt %d at model %r failed: %s", attempt, alias.name, reason)
            self.account.failed(alias.name, reason)
            wait = pause(spec.retry, attempt, failure.retry_after)
            if failure.retry_after and failure.transient and wait <= spec.retry.max_wait:
                alias.gate.close_for(wait)
            if attempt >= spec.retry.attempts or not (failure.transient or failure.overflow):
                break
            if failure.overflow:
                sent = self._shorter(alias, sent, reason)
            elif wait > spec.retry.max_wait:
                alias.gate.shunned_until = trio.current_time() + spec.retry.max_wait
                raise ModelError(f"{reason} (it asks for a wait of {wait:.0f} s, more than retry.max_wait)")
            else:
                await trio.sleep(wait)
        raise ModelError(reason if attempt == 1 else f"{reason} (after {attempt} attempts)")

    def _reason(self, failure: Failure) -> str:
        # In this order, because half a key would no longer be recognised.
        return context_window.shorten(self.redact(str(failure)), MAX_REASON)

    def _speaks_xml(self, alias: Alias) -> bool:
        return (self.protocol or alias.spec.protocol) == "xml"

    def _worded(self, alias: Alias, room: int) -> Prompt:
        word = protocols.xml_prompt if self._speaks_xml(alias) else protocols.native_prompt
        fitted = context_window.fit(word(self.prompt), room)
        # Without tools on offer, earlier calls and results have to go as text too.
        return fitted if fitted.tools else protocols.as_text(fitted)

    def _shorter(self, alias: Alias, sent: Prompt, reason: str) -> Prompt:
        """The provider's count is the one that matters, so give up history until it is content."""
        size = context_window.prompt_tokens(sent)
        for room in (size // 2, size * 3 // 4):
            try:
                return self._worded(alias, room)
            except ModelError:
                continue
        raise ModelError(reason)

    async def _attempt(self, alias: Alias, sent: Prompt) -> Completion:
        estimate = context_window.prompt_tokens(sent)
        output = max(1, min(alias.spec.max_output_tokens, alias.spec.context_window - estimate))
        draft = Draft(lambda channel, text: self.account.piece(alias.name, channel, text))
        least = estimate + min(output, LEAST_OUTPUT)
        async with (
            self.account.reserve(least, estimate + output) as granted,
            alias.gate.enter(estimate) as passage,
        ):
            began = trio.current_time()
            try:
                await alias.provider.attempt(sent, granted - estimate, draft)
            except trio.Cancelled:
                self.account.cancelled(alias.name, draft.usage(estimate), draft.text)
                raise
            finally:
                usage = draft.usage(estimate)
                passage.tokens = usage.total
                self._spent += usage
                self.account.charge(alias.name, usage)
        read = protocols.with_xml_calls if self._speaks_xml(alias) else protocols.with_native_calls
        completion = _with_usable_ids(read(draft.completion(), self.prompt), self.prompt)
        return attrs.evolve(
            completion, usage=self._spent, model=alias.name, seconds=trio.current_time() - began
        )


def pause(retry: ModelRetry, attempt: int, asked: float | None) -> float:
    """Seconds to wait after a failed attempt: what the provider asked for, or a doubling backoff."""
    if asked:
        return asked
    # The jitter is too small to undo the doubling, and enough to part callers that failed together.
    return backoff_delay(attempt, retry.backoff * random.uniform(0.8, 1.0), retry.max_wait)


def _with_usable_ids(completion: Completion, prompt: Prompt) -> Completion:
    """Replace each call id that is missing, taken, or of a form that some provider would refuse."""
    taken = {call.id for turn in prompt.turns for call in turn.calls}
    calls = []
    for call in completion.turn.calls:
        call_id = call.id
        while call_id in taken or not _CALL_ID.fullmatch(call_id):
            call_id = hashlib.sha256(f"{call_id} {len(taken)}".encode()).hexdigest()[:9]
        taken.add(call_id)
        calls.append(attrs.evolve(call, id=call_id))
    return attrs.evolve(completion, turn=attrs.evolve(completion.turn, calls=tuple(calls)))
