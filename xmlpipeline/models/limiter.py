"""An alias's limits on concurrency and rate, shared by all of its callers in this process."""

from collections import deque
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

import attrs
import trio

MINUTE = 60.0


@attrs.define
class Permit:
    """One request of the last minute. Its caller corrects `tokens` once the true figure is known."""

    at: float
    tokens: int


class RateLimiter:
    """An alias's limiter, which lets requests through in the order in which they came."""

    def __init__(self, concurrency: int, requests_per_minute: int | None, tokens_per_minute: int | None):
        self._slots = trio.Semaphore(concurrency)
        self._queue = trio.StrictFIFOLock()
        self._requests = requests_per_minute
        self._tokens = tokens_per_minute
        self._recent: deque[Permit] = deque()
        self._paused_until = float("-inf")
        self.cooldown_until = float("-inf")
        """Until this time, callers that have a fallback try that first."""

    def pause_for(self, seconds: float) -> None:
        """Hold everyone back: what a provider asks of one caller, it asks of all."""
        self._paused_until = max(self._paused_until, trio.current_time() + seconds)

    @asynccontextmanager
    async def acquire(self, tokens: int) -> AsyncIterator[Permit]:
        async with self._slots:
            async with self._queue:
                while (start := self._next_start(tokens)) > trio.current_time():  # noqa: ASYNC110
                    await trio.sleep_until(start)
                permit = Permit(trio.current_time(), tokens)
                if self._requests or self._tokens:
                    self._recent.append(permit)
            yield permit

    def _next_start(self, tokens: int) -> float:
        while self._recent and self._recent[0].at + MINUTE <= trio.current_time():
            self._recent.popleft()
        too_many = self._requests is not None and len(self._recent) >= self._requests
        too_much = self._tokens is not None and sum(p.tokens for p in self._recent) + tokens > self._tokens
        # A request larger than a whole minute's tokens goes alone rather than never.
        if self._recent and (too_many or too_much):
            return max(self._paused_until, self._recent[0].at + MINUTE)
        return self._paused_until
