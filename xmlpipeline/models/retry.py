"""One model call from start to end. This is the only place where a request is ever repeated."""

import logging
import random
from collections.abc import Callable, Sequence
from contextlib import suppress

import attrs
import trio

from xmlpipeline.backoff import backoff_delay
from xmlpipeline.models import context_window, file_rules, history, protocols
from xmlpipeline.models.aliases import Alias
from xmlpipeline.models.chat import Completion, ModelError, Origin, Prompt, TokenUsage
from xmlpipeline.models.dialect import Dialect, Remedy, more_output, refuses_reasoning, remedy_for
from xmlpipeline.models.json_schema.strict import strict_schema
from xmlpipeline.models.metering import Meter
from xmlpipeline.models.providers.base import ProviderError, ReplyBuffer
from xmlpipeline.settings.models import DEFAULT_OUTPUT_TOKENS, ModelProtocol

logger = logging.getLogger(__name__)

MIN_OUTPUT_TOKENS = 16
"""A call is not worth making if the budget leaves the model fewer tokens than this."""

MAX_REASON_LENGTH = 1000

MAX_REMEDIES = 8
"""How many refusals of one call are acted on. They do not count as attempts."""


@attrs.define
class _Wording:
    """How one call is put to one alias. The alias learns from it only once the call has been answered."""

    alias: Alias
    dialect: Dialect
    prompt: Prompt
    remedies: list[tuple[Remedy, str]] = attrs.field(factory=list)
    """Each with what called for it."""
    forget: bool = False
    """The server has refused the reasoning that it was sent back."""

    def adopt(self, remedy: Remedy | None, reason: str) -> bool:
        if remedy is None or len(self.remedies) >= MAX_REMEDIES:
            return False
        self.remedies.append((remedy, reason))
        self.dialect = remedy.apply(self.dialect)
        return True

    def remember(self) -> None:
        for remedy, reason in self.remedies:
            if (learnt := remedy.apply(self.alias.dialect)) != self.alias.dialect:
                self.alias.dialect = learnt
                advice = "model %r needed another call; `%s` in its entry would spare that. The cause: %s"
                logger.warning(advice, self.alias.name, remedy.setting, reason)


class _OutOfRoomToThink(ProviderError):
    pass


@attrs.define
class ModelCall:
    """One prompt, tried at each alias of a fallback chain with that alias's retries."""

    prompt: Prompt
    meter: Meter
    redact: Callable[[str], str]
    protocol: ModelProtocol | None = None
    """None leaves it to each alias."""
    failures: list[str] = attrs.field(init=False, factory=list)
    """Why each attempt so far has failed."""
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
        wording = _Wording(alias, alias.dialect, self.prompt)
        sent, origin = self._render(wording)
        attempt = 0
        while True:
            try:
                completion = await self._attempt(alias, sent, origin, len(wording.remedies) < MAX_REMEDIES)
            except ProviderError as error:
                failure = error
            else:
                wording.remember()
                return completion
            # Redacted first, because half a key would not be recognised.
            reason = context_window.shorten(self.redact(str(failure)), MAX_REASON_LENGTH)
            logger.info("an attempt at model %r failed: %s", alias.name, reason)
            self.meter.failed(alias.name, reason)
            self.failures.append(f"{alias.name}: {reason}")
            if self._mend(wording, sent, failure, reason):
                sent, origin = self._render(wording)
                continue
            attempt += 1
            # The jitter is too small to undo the doubling, and enough to part callers that failed together.
            first = spec.retry.backoff * random.uniform(0.8, 1.0)
            wait = failure.retry_after or backoff_delay(attempt, first, spec.retry.max_wait)
            if failure.retry_after and failure.transient and wait <= spec.retry.max_wait:
                alias.limiter.pause_for(wait)
            if attempt >= spec.retry.attempts or not (failure.transient or failure.overflow):
                break
            if failure.overflow:
                sent, origin = self._after_overflow(wording, sent, reason)
            elif wait > spec.retry.max_wait:
                alias.limiter.cooldown_until = trio.current_time() + spec.retry.max_wait
                raise ModelError(f"{reason} (it asks for a wait of {wait:.0f} s, more than retry.max_wait)")
            else:
                await trio.sleep(wait)
        if wording.remedies and (first_reason := wording.remedies[0][1]) != reason and not failure.overflow:
            reason = f"{reason} (the request had been changed after: {first_reason})"
        raise ModelError(reason if attempt == 1 else f"{reason} (after {attempt} attempts)")

    def _uses_xml(self, alias: Alias) -> bool:
        return (self.protocol or alias.spec.protocol) == "xml"

    def _mend(self, wording: _Wording, sent: Prompt, failure: ProviderError, reason: str) -> bool:
        """Change the wording as the failure asks, and say whether it asked for anything."""
        if isinstance(failure, _OutOfRoomToThink):
            return wording.adopt(more_output(wording.dialect), reason)
        if refuses_reasoning(failure.said) and not wording.forget and any(t.origin for t in sent.turns):
            logger.warning("model %r refused its earlier reasoning, which is dropped", wording.alias.name)
            wording.forget = True
            return True
        schema = sent.enforced.schema if sent.enforced and not failure.overflow else None
        refusal = failure.said, failure.status, wording.dialect, wording.alias.spec
        unexplained = not (failure.overflow or remedy_for(*refusal, None))
        if unexplained and (fewer := file_rules.after_refusal(wording.prompt, sent, failure.said)):
            logger.warning("model %r refused a file, which is left out: %s", wording.alias.name, reason)
            wording.prompt = fewer
            return True
        remedy = remedy_for(*refusal, schema)
        return wording.adopt(remedy, reason)

    def _render(self, wording: _Wording, room: int | None = None) -> tuple[Prompt, Origin]:
        alias, dialect, spec = wording.alias, wording.dialect, wording.alias.spec
        prompt = attrs.evolve(wording.prompt, dialect=dialect)
        if self._uses_xml(alias):
            prompt = protocols.xml_prompt(prompt)
        else:
            prompt = _with_structured_output(protocols.native_prompt(prompt))
        if room is not None:
            return history.prepare(prompt, alias, room, wording.forget)
        if dialect.room is not None:
            with suppress(ModelError):  # It is a guess, so the server has the last word.
                return history.prepare(prompt, alias, dialect.room, wording.forget)
        output = min(spec.max_output_tokens, spec.context_window // 2)
        return history.prepare(prompt, alias, spec.context_window - output, wording.forget)

    def _after_overflow(self, wording: _Wording, sent: Prompt, reason: str) -> tuple[Prompt, Origin]:
        """The prompt with less history, for a provider that found it too long by its own count."""
        room = context_window.prompt_tokens(sent) * 3 // 4
        try:
            shorter = self._render(wording, room)
        except ModelError:
            raise ModelError(reason) from None
        output = wording.alias.spec.fixed_output_tokens or min(room, DEFAULT_OUTPUT_TOKENS)
        if not any(turn.files for turn in sent.turns):  # Their estimate is too rough to learn from.
            wording.adopt(Remedy({"room": room}, f"context_window: {room + output}"), reason)
        return shorter

    async def _attempt(self, alias: Alias, sent: Prompt, origin: Origin, may_rise: bool) -> Completion:
        estimate = context_window.prompt_tokens(sent)
        output = max(1, min(sent.dialect.output_limit, alias.spec.context_window - estimate))
        buffer = ReplyBuffer(lambda channel, text: self.meter.delta(alias.name, channel, text))
        least = estimate + min(output, MIN_OUTPUT_TOKENS)
        self.meter.begin(calls_in_text=self._uses_xml(alias) and bool(self.prompt.tools))
        async with (
            self.meter.reserve(alias, estimate, least, estimate + output) as granted,
            alias.limiter.acquire(estimate) as permit,
        ):
            await self.meter.check_user_budget()  # After the wait for a slot, so that few calls overshoot it.
            began = trio.current_time()
            with self.meter.traced(alias, self.prompt, buffer) as charged:
                try:
                    await alias.provider(sent, granted - estimate, buffer)
                except trio.Cancelled:
                    self.meter.cancelled(alias.name, buffer.usage(estimate), buffer.text)
                    raise
                finally:
                    usage = buffer.usage(estimate)
                    permit.tokens = usage.total
                    charged.append(self.meter.charge(alias, usage))
                    self._spent += charged[0]
        allowed = granted - estimate
        at_limit = allowed == sent.dialect.output_limit
        if at_limit and may_rise and buffer.filled_by_thought(allowed) and more_output(sent.dialect):
            raise _OutOfRoomToThink(f"thinking filled the output limit of {allowed} tokens")
        read = protocols.with_xml_calls if self._uses_xml(alias) else protocols.with_native_calls
        completion = history.with_usable_ids(read(buffer.completion(origin), self.prompt), self.prompt)
        if at_limit:
            limit = f"max_output_tokens is {allowed}"
        else:
            cause = "context_window" if allowed == output else "limits.max_cost or limits.max_tokens"
            limit = f"{cause} left {allowed} tokens"
        return attrs.evolve(
            completion,
            usage=self._spent,
            model=alias.name,
            seconds=trio.current_time() - began,
            limit=limit if completion.stop == "length" else "",
        )


def _with_structured_output(prompt: Prompt) -> Prompt:
    if prompt.answer is None or prompt.prose:
        return prompt
    schema = strict_schema(prompt.answer.schema, all_required=prompt.dialect.api != "messages")
    if schema is None or not prompt.dialect.enforces(schema, bool(prompt.tools) and not prompt.repairing):
        return prompt
    return attrs.evolve(prompt, enforced=attrs.evolve(prompt.answer, schema=schema))
