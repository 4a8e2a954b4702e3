"""One model call from start to end. This is the only place where a request is ever repeated."""

import hashlib
import itertools
import logging
import random
import re
from collections.abc import Callable, Sequence

import attrs
import trio

from xmlpipeline.backoff import backoff_delay
from xmlpipeline.models import context_window, protocols
from xmlpipeline.models.aliases import Alias
from xmlpipeline.models.chat import Completion, ModelError, Prompt, TokenUsage
from xmlpipeline.models.metering import Meter
from xmlpipeline.models.providers.base import ProviderError, ReplyBuffer
from xmlpipeline.settings.models import ModelProtocol

logger = logging.getLogger(__name__)

MIN_OUTPUT_TOKENS = 16
"""A call is not worth making if the budget leaves the model fewer tokens than this."""

MAX_REASON_LENGTH = 1000

_CALL_ID = re.compile(r"[A-Za-z0-9_-]{1,40}")


@attrs.define
class ModelCall:
    """One prompt, tried at each alias of a fallback chain with that alias's retries."""

    prompt: Prompt
    meter: Meter
    redact: Callable[[str], str]
    protocol: ModelProtocol | None = None
    """None leaves it to each alias."""
    _spent: TokenUsage = attrs.field(init=False, default=TokenUsage())

    async def make(self, chain: Sequence[Alias]) -> Completion:
        """Try each alias in turn. Raises `ModelError`, with the reason of each, if none answers."""
        reasons = []
        now = trio.current_time()
        for alias in sorted(chain, key=lambda alias: alias.limiter.cooldown_until > now):
            try:
                return await self._with_retries(alias)
            except ModelError as error:
                reasons.append(f"model {alias.name!r}: {error}")
        raise ModelError("; ".join(reasons))

    async def _with_retries(self, alias: Alias) -> Completion:
        spec = alias.spec
        room = spec.context_window - min(spec.max_output_tokens, spec.context_window // 2)
        sent = self._render(alias, room)
        for attempt in itertools.count(1):
            try:
                return await self._attempt(alias, sent)
            except ProviderError as error:
                failure = error
            # Redacted first, because half a key would not be recognised.
            reason = context_window.shorten(self.redact(str(failure)), MAX_REASON_LENGTH)
            logger.info("attempt %d at model %r failed: %s", attempt, alias.name, reason)
            self.meter.failed(alias.name, reason)
            # The jitter is too small to undo the doubling, and enough to part callers that failed together.
            first = spec.retry.backoff * random.uniform(0.8, 1.0)
            wait = failure.retry_after or backoff_delay(attempt, first, spec.retry.max_wait)
            if failure.retry_after and failure.transient and wait <= spec.retry.max_wait:
                alias.limiter.pause_for(wait)
            if attempt >= spec.retry.attempts or not (failure.transient or failure.overflow):
                break
            if failure.overflow:
                sent = self._after_overflow(alias, sent, reason)
            elif wait > spec.retry.max_wait:
                alias.limiter.cooldown_until = trio.current_time() + spec.retry.max_wait
                raise ModelError(f"{reason} (it asks for a wait of {wait:.0f} s, more than retry.max_wait)")
            else:
                await trio.sleep(wait)
        raise ModelError(reason if attempt == 1 else f"{reason} (after {attempt} attempts)")

    def _uses_xml(self, alias: Alias) -> bool:
        return (self.protocol or alias.spec.protocol) == "xml"

    def _render(self, alias: Alias, room: int) -> Prompt:
        render = protocols.xml_prompt if self._uses_xml(alias) else protocols.native_prompt
        fitted = context_window.fit(render(self.prompt), room)
        # Without tools on offer, earlier calls and results have to go as text too.
        return fitted if fitted.tools else protocols.as_text(fitted)

    def _after_overflow(self, alias: Alias, sent: Prompt, reason: str) -> Prompt:
        """The prompt with less history, for a provider that found it too long by its own count."""
        size = context_window.prompt_tokens(sent)
        for room in (size // 2, size * 3 // 4):
            try:
                return self._render(alias, room)
            except ModelError:
                continue
        raise ModelError(reason)

    async def _attempt(self, alias: Alias, sent: Prompt) -> Completion:
        estimate = context_window.prompt_tokens(sent)
        output = max(1, min(alias.spec.max_output_tokens, alias.spec.context_window - estimate))
        buffer = ReplyBuffer(lambda channel, text: self.meter.delta(alias.name, channel, text))
        least = estimate + min(output, MIN_OUTPUT_TOKENS)
        async with (
            self.meter.reserve(alias, estimate, least, estimate + output) as granted,
            alias.limiter.acquire(estimate) as permit,
        ):
            began = trio.current_time()
            try:
                await alias.provider(sent, granted - estimate, buffer)
            except trio.Cancelled:
                self.meter.cancelled(alias.name, buffer.usage(estimate), buffer.text)
                raise
            finally:
                usage = buffer.usage(estimate)
                permit.tokens = usage.total
                self._spent += self.meter.charge(alias, usage)
        read = protocols.with_xml_calls if self._uses_xml(alias) else protocols.with_native_calls
        completion = _with_usable_ids(read(buffer.completion(), self.prompt), self.prompt)
        return attrs.evolve(
            completion, usage=self._spent, model=alias.name, seconds=trio.current_time() - began
        )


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
