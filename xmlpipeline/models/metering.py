"""Metering of model calls: the thread's budgets, its history and its watchers."""

from contextlib import AbstractAsyncContextManager, AbstractContextManager, nullcontext, suppress

import attrs

from xmlpipeline import journal
from xmlpipeline.journal import spending
from xmlpipeline.models.aliases import Alias, Aliases
from xmlpipeline.models.chat import Prompt, TokenUsage
from xmlpipeline.models.job import Observer
from xmlpipeline.models.providers.base import Channel, ReplyBuffer
from xmlpipeline.models.traced import traced_request
from xmlpipeline.money import format_dollars, to_nanodollars
from xmlpipeline.pump import AgentError, BudgetExceeded, Context, System
from xmlpipeline.settings.prices import Pricing


@attrs.frozen
class PartialReply:
    """What a model had written when its step was stopped."""

    text: str
    model: str
    input_tokens: int
    output_tokens: int


class Meter:
    """One model call's link to its step. It reserves and charges tokens and money, and reports progress."""

    def __init__(self, ctx: Context, observer: Observer, iteration: int, is_answer: bool) -> None:
        self.call_id = ""
        """Names the latest attempt in its events."""
        self._ctx = ctx
        self._system = System(ctx)
        self._observer = observer
        self._iteration = iteration
        self._is_answer = is_answer
        self._calls_in_text = self._markup_seen = False

    def begin(self, calls_in_text: bool) -> None:
        """An attempt begins. With `calls_in_text`, the model writes its tool calls among its tokens."""
        self.call_id = journal.new_id()
        self._calls_in_text, self._markup_seen = calls_in_text, False

    def reserve(self, alias: Alias, prompt: int, least: int, wanted: int) -> AbstractAsyncContextManager[int]:
        """Hold from `least` to `wanted` tokens, of which `prompt` are input, and the most they can cost."""
        pricing = self._pricing(alias)
        for_an_hour = prompt if "'1h'" in str(alias.spec.options.get("cache_control")) else 0

        def cost(tokens: int) -> int:
            if pricing is None:
                return 0
            missed = TokenUsage(prompt, tokens - prompt)
            written = attrs.evolve(missed, cache_write_tokens=prompt, cache_write_1h_tokens=for_an_hour)
            return max(pricing(missed), pricing(written))

        match alias.spec.options.get("thinking"):
            case {"budget_tokens": int(thinking)}:  # Anthropic refuses an output limit that is not above it.
                least = max(least, min(wanted, prompt + thinking + 1))
        return self._system.reserve(least, wanted, cost)

    async def check_user_budget(self) -> None:
        """Raise `BudgetExceeded` if this is the work of an end user who has spent their money for today."""
        limit, user = self._system.registry.limits.max_user_cost, self._ctx.user
        if limit is None or user is None:
            return
        if await self._system.journal.read(spending.spent_today, user) >= to_nanodollars(limit):
            raise BudgetExceeded(
                f"{user} has reached limits.max_user_cost ({format_dollars(limit)}) for today"
            )

    def _pricing(self, alias: Alias) -> Pricing | None:
        """A step that began before a reload takes up a price that the reload added."""
        newest = self._system.registry.service(Aliases).get(alias.name, alias)
        return alias.pricing or newest.pricing

    def traced(
        self, alias: Alias, prompt: Prompt, buffer: ReplyBuffer
    ) -> AbstractContextManager[list[TokenUsage]]:
        """Makes a span of the block's request, if traces are on. The block adds its usage to the list."""
        if (traces := self._system.traces) is None:
            return nullcontext([])
        return traced_request(traces, self._system.message, alias, prompt, buffer)

    def delta(self, alias: str, channel: Channel, text: str) -> None:
        if channel == "reasoning":
            self._emit(channel, alias, text=text)
            self._observer.reasoning(text)
            return
        answer = self._answer_in(text)
        if answer:
            self._emit(channel, alias, text=answer, answer=True)
        if rest := text[len(answer) :]:
            self._emit(channel, alias, text=rest, answer=False)
        self._observer.token(text)

    def _answer_in(self, text: str) -> str:
        """The part that is for the outside. That ends where a tool call may begin."""
        if not self._is_answer or self._markup_seen:
            return ""
        self._markup_seen = self._calls_in_text and "<" in text
        return text.partition("<")[0] if self._markup_seen else text

    def _emit(self, kind: str, alias: str, **fields: object) -> None:
        call = {"call_id": self.call_id, "inject_id": self._system.message.inject_id}
        self._ctx.emit(kind, **fields, model=alias, iteration=self._iteration, **call)

    def charge(self, alias: Alias, usage: TokenUsage) -> TokenUsage:
        """Count one attempt against the thread, and return its usage with the cost."""
        if not usage.total:
            return usage
        pricing = self._pricing(alias)
        usage = attrs.evolve(usage, nanodollars=pricing(usage) if pricing else None)
        self._system.charge(
            journal.Usage(
                agent=self._system.spec.name,
                model=alias.name,
                input_tokens=usage.input_tokens,
                output_tokens=usage.output_tokens,
                estimated_calls=int(usage.estimated),
                cached_input_tokens=usage.cached_input_tokens,
                reasoning_tokens=usage.reasoning_tokens,
                nanodollars=usage.nanodollars or 0,
                priced_calls=int(pricing is not None),
                user=None if self._system.registry.limits.max_user_cost is None else self._ctx.user,
            )
        )
        return usage

    def failed(self, alias: str, reason: str) -> None:
        self._emit("model_failed", alias, error=reason)
        self._observer.retracted()

    def cancelled(self, alias: str, usage: TokenUsage, text: str) -> None:
        if text:
            text = self._system.registry.redact(text)
            with suppress(AgentError):  # Too large to keep, which must not get in the way of a kill.
                partial = PartialReply(text, alias, usage.input_tokens, usage.output_tokens)
                self._system.keep(partial, "the step was stopped before the model had finished")
