"""Metering of model calls: the thread's token budget, its history and its watchers."""

from contextlib import AbstractAsyncContextManager, suppress

import attrs

from xmlpipeline import journal
from xmlpipeline.models.chat import TokenUsage
from xmlpipeline.models.job import Observer
from xmlpipeline.models.providers.base import Channel
from xmlpipeline.pump import AgentError, Context, System


@attrs.frozen
class PartialReply:
    """What a model had written when its step was stopped."""

    text: str
    model: str
    input_tokens: int
    output_tokens: int


class Meter:
    """One model call's link to its step. It reserves and charges tokens, and reports progress."""

    def __init__(self, ctx: Context, observer: Observer, iteration: int) -> None:
        self._ctx = ctx
        self._system = System(ctx)
        self._observer = observer
        self._iteration = iteration

    def reserve(self, least: int, wanted: int) -> AbstractAsyncContextManager[int]:
        return self._system.reserve(least, wanted)

    def delta(self, alias: str, channel: Channel, text: str) -> None:
        self._ctx.emit(channel, text=text, model=alias, iteration=self._iteration)
        if channel == "token":
            self._observer.token(text)
        else:
            self._observer.reasoning(text)

    def charge(self, alias: str, usage: TokenUsage) -> None:
        if usage.total:
            tokens = usage.input_tokens, usage.output_tokens
            self._system.charge(
                journal.Usage(self._system.spec.name, alias, *tokens, 1, int(usage.estimated))
            )

    def failed(self, alias: str, reason: str) -> None:
        self._ctx.emit("model_failed", model=alias, iteration=self._iteration, error=reason)
        self._observer.retracted()

    def cancelled(self, alias: str, usage: TokenUsage, text: str) -> None:
        if text:
            text = self._system.registry.redact(text)
            with suppress(AgentError):  # Too large to keep, which must not get in the way of a kill.
                partial = PartialReply(text, alias, usage.input_tokens, usage.output_tokens)
                self._system.keep(partial, "the step was stopped before the model had finished")
