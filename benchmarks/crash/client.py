"""A client that repeats each request, at any of the servers, until one answers it."""

import itertools
import random
from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress
from typing import Any

import attrs
import httpx
import trio

TIMEOUT = 120.0
"""Seconds that an inject may go unacknowledged, and that the last threads may take to end."""


async def until_answered(send: Callable[[], Awaitable[httpx.Response]]) -> httpx.Response:
    """Repeat a request until it gets an answer other than 503."""
    with trio.fail_after(TIMEOUT):
        while True:
            with suppress(httpx.TransportError):
                if (response := await send()).status_code != 503:
                    return response
            await trio.sleep(0.1)


@attrs.define
class Client:
    http: httpx.AsyncClient
    urls: Sequence[str]
    rng: random.Random
    acknowledged: int = 0
    numbers: "itertools.count[int]" = attrs.field(factory=itertools.count)
    """Gives each inject of a run a number of its own."""

    async def request(self, method: str, path: str, **options: Any) -> httpx.Response:
        """It may take effect more than once, if an answer is lost."""
        return await until_answered(
            lambda: self.http.request(method, f"{self.rng.choice(self.urls)}/api/v1{path}", **options)
        )

    async def get(self, path: str) -> Any:
        return (await self.request("GET", path)).raise_for_status().json()

    async def inject(self, to: str, number: int, **fields: Any) -> Any:
        """Inject `{"number": number}`, with the number as its idempotency key."""
        body, headers = {"to": to, "payload": {"number": number}, **fields}, {"Idempotency-Key": str(number)}
        response = await self.request("POST", "/inject", json=body, headers=headers)
        self.acknowledged += 1
        return response.raise_for_status().json()
