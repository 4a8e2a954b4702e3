"""What built-in handlers may do beyond their `Context`. None of it is public."""

import math
from bisect import bisect_right
from collections.abc import AsyncIterator, Callable, Mapping, Sequence
from contextlib import asynccontextmanager
from typing import Any, TypeVar

import trio

from xmlpipeline.journal import Batch, Effects, Journal, Message, Progress, Usage
from xmlpipeline.journal.memos import Memo, Returned
from xmlpipeline.journal.waiting import CANCELLED
from xmlpipeline.money import NANODOLLARS, format_dollars, to_nanodollars
from xmlpipeline.pump.context import Context, replay_of
from xmlpipeline.pump.failures import AgentError, BudgetExceeded
from xmlpipeline.pump.registry import Registry
from xmlpipeline.pump.replay import operations
from xmlpipeline.pump.state import Delivery
from xmlpipeline.pump.tracing import TraceQueue
from xmlpipeline.pump.unlisted import limited_wait
from xmlpipeline.settings.specs import CONSOLE, AgentSpec

T = TypeVar("T")

_AT_LIMIT = "the thread reached limits."
_MARK = "mark:step:0"


class System:
    """A built-in handler's access to its step, its thread and the journal."""

    def __init__(self, ctx: Context) -> None:
        self._ctx = ctx
        self._step = ctx._step

    @property
    def spec(self) -> AgentSpec:
        return self._step.spec

    @property
    def registry(self) -> Registry:
        """The agents as they are now, which a reload may have changed since the step began."""
        return self._step.transitions.registry

    @property
    def message(self) -> Message:
        return self._step.delivery.message

    @property
    def delivery(self) -> Delivery:
        """For reading."""
        return self._step.delivery

    def service(self, kind: type[T]) -> T:
        """What the organism provides under this class, in the version that the step began with."""
        return self._step.registry.service(kind)

    @property
    def journal(self) -> Journal:
        """For reading. Put what the step's course depends on through `ctx.once`."""
        return self._step.environment.journal

    @property
    def traces(self) -> TraceQueue | None:
        """None unless traces are on."""
        return self._step.environment.traces

    @property
    def messages_left(self) -> int:
        return self.registry.limits.max_messages - self._step.delivery.thread.messages_spent

    @property
    def tokens_left(self) -> int:
        return self.registry.limits.max_tokens - self._step.delivery.thread.tokens_spent

    @property
    def nanodollars_left(self) -> float:
        """Infinite without a `max_cost`."""
        limit = self.registry.limits.max_cost
        spent = self._step.delivery.thread.nanodollars_spent
        return math.inf if limit is None else max(0, to_nanodollars(limit) - spent)

    @property
    def out_of_budget(self) -> bool:
        """Whether the tokens are spent, or some step's model call has been refused at a limit."""
        return self.tokens_left <= 0 or (self._step.delivery.thread.error or "").startswith(_AT_LIMIT)

    def peers(self) -> list[AgentSpec]:
        """The agents that are this one's peers, other than itself and the built-in ones."""
        agents = self.registry.agents.values()
        return [
            a for a in agents if self.spec.has_peer(a.name) and not a.builtin and a.name != self.spec.name
        ]

    async def wait_for_tools(self, addresses: Sequence[str]) -> None:
        """Wait, with no slot held, while any of these is a tool that its MCP server has not listed yet."""
        while reasons := self.registry.unlisted.why_missing(addresses):
            with limited_wait(reasons):
                await self._step.wait(self._step.transitions.swapped.park)

    @property
    def mark(self) -> str | None:
        """The step's note to its later runs. Unlike a `once`, it can be changed, and no retry clears it."""
        memos = self._step.delivery.memos
        memo = memos.values.get(_MARK) if memos else None
        return memo.state.text if memo and isinstance(memo.state, Returned) else None

    def set_mark(self, text: str | None) -> Batch:
        """Returns the batch that commits it."""
        step = self._step
        if step.live and text != self.mark:
            memo = None if text is None else Memo(Returned(text), task="", optional=True)
            step.transitions.memos.write(step.delivery, _MARK, memo)
        return step.transitions.committer.batch

    @property
    def in_auto_retry(self) -> bool:
        """Whether this step, or one that waits for its answer, has failed and is under its `retry`."""
        delivery: Delivery | None = self._step.delivery
        while delivery is not None and not delivery.progress.failures:
            delivery = delivery.asker
        return delivery is not None

    def key(self, name: str) -> str:
        """`name`, numbered by how often the step has asked for it, to tell like things apart in `once`."""
        return replay_of(self._ctx).numbered(name)

    def clean(self, text: str) -> str:
        """An error's text with secrets masked, fit to store and to show."""
        return self._step.transitions.sanitize(self._step.delivery.thread, text)

    async def ask_view(self, to: str, payload: object, timeout: float | None = None) -> str | None:
        """`ctx.ask`, for the answer as the API shows it: JSON text with secret fields masked."""
        [answer] = await operations.ask_all(replay_of(self._ctx), [(to, payload)], timeout, views=True)
        if isinstance(answer, AgentError):
            raise answer
        return None if answer is None else str(answer)

    def take_edit(self) -> str | None:
        """If a person edited the calling task's latest ask, the JSON view of what was sent in its place."""
        return replay_of(self._ctx).edits.pop(trio.lowlevel.current_task(), None)

    async def publish(self, key: str, effects: Effects) -> None:
        """Commit records and journalled events now, exactly once however often the step runs."""
        await operations.publish(replay_of(self._ctx), key, effects)

    def on_commit(self, effects: Effects) -> None:
        """Commit records and journalled events with the step, and not if it fails."""
        self._step.effects += (effects.copied(),)

    async def wait_for(self, name: str, timeout: float | None, effects: Effects) -> Any:
        """`ctx.wait_for`, with records and events that are committed once, as the wait opens."""
        return await operations.wait_for(replay_of(self._ctx), name, timeout, effects)

    @asynccontextmanager
    async def reserve(self, least: int, wanted: int, cost: Callable[[int], int]) -> AsyncIterator[int]:
        """Hold `wanted` tokens and their cost, or as many as the thread's budgets allow, and say how many.

        `cost` gives the nanodollars for a number of tokens. Waits while other reservations are in the way.
        If fewer than `least` can be had, raises `BudgetExceeded` and the thread will end as `error`.
        """
        thread, threads = self._step.delivery.thread, self._step.transitions.threads
        while True:
            if error := self._shortfall(least, cost(least)):
                if self._step.live:
                    threads.mark_error(thread, error)
                raise BudgetExceeded(error)
            tokens, money = min(wanted, self.tokens_left), self.nanodollars_left
            if (nanodollars := cost(tokens)) > money:
                tokens = least + bisect_right(range(least + 1, tokens), money, key=cost)
                nanodollars = cost(tokens)
            enough_tokens = tokens <= self.tokens_left - thread.tokens_reserved
            if enough_tokens and (not nanodollars or nanodollars <= money - thread.nanodollars_reserved):
                break
            await self._step.wait(threads.next_unreserve(thread).wait)
        threads.reserve(thread, tokens, nanodollars)
        try:
            yield tokens
        finally:
            threads.unreserve(thread, tokens, nanodollars)

    def _shortfall(self, tokens: int, nanodollars: int) -> str | None:
        """The limit that does not leave so much, in words."""
        limits = self.registry.limits
        if tokens > self.tokens_left:
            limit = f"max_tokens ({limits.max_tokens})"
            needed, left = str(tokens), str(max(self.tokens_left, 0))
        elif limits.max_cost is not None and nanodollars > self.nanodollars_left:
            limit = f"max_cost ({format_dollars(limits.max_cost)})"
            needed, left = (format_dollars(n / NANODOLLARS) for n in (nanodollars, self.nanodollars_left))
        else:
            return None
        return f"{_AT_LIMIT}{limit}: {needed} needed, {left} left"

    def charge(self, usage: Usage) -> None:
        """Count tokens and their cost against the thread, even while the step is being cancelled.

        Called last thing inside `ctx.once`, with no checkpoint after it, it shares the result's commit.
        """
        if self._step.delivery.phase != "ended":
            self._step.transitions.threads.charge(self._step.delivery.thread, usage)

    def observe(self, name: str, facts: Mapping[str, Any]) -> Mapping[str, Any]:
        """`facts`, which the step has read of other actors. In the replay of an export, the recorded ones."""
        _ = self._ctx.state  # So that the step has a recording, with which this part expires.
        return self._step.observe(name, facts)

    def record_part(self, name: str, **objects: Mapping[str, Any] | bytes) -> None:
        """Add JSON objects, or their texts, to the step's recording, even while it is being cancelled."""
        self._step.transitions.recorder(self._step.delivery).part(name, **objects)

    @property
    def cancelled(self) -> bool:
        """Whether the step is unwinding after a cancel of its thread's work."""
        delivery = self._step.delivery
        return delivery.phase == "ending" and delivery.progress.error == CANCELLED

    def commit_while_cancelled(self, effects: Effects) -> None:
        """Commit records before the actor's next step begins. A crash before that loses them."""
        if self.cancelled:
            self._step.transitions.committer.batch.apply(effects)

    def keep(self, payload: object, why: str) -> None:
        """Put a payload into the history as `dropped`, even while the step is being cancelled."""
        step, message = self._step, self._step.delivery.message
        if step.delivery.phase != "ended":
            kept = step.registry.route(step.spec, CONSOLE, payload)
            progress = Progress("dropped", error=self.clean(why))
            threads = step.transitions.threads
            threads.append_history(step.delivery.thread, message.recipient, kept, message, progress)
