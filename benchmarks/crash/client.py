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
        pause = 0.1
        while True:
            with suppress(httpx.TransportError):
                if (response := await send()).status_code != 503:
                    return response
            await trio.sleep(pause)
            pause = min(1.5 * pause, 1)


@attrs.define
class Client:
    http: httpx.AsyncClient
    urls: Sequence[str]
    rng: random.Random
    acknowledged: set[int] = attrs.field(factory=set)
    """The numbers of the injects that were acknowledged."""
    numbers: "itertools.count[int]" = attrs.field(factory=itertools.count)
    """Gives each inject of a run a number of its own."""
    repeated: set[int] = attrs.field(factory=set)
    """The numbers of the injects that were sent more than once. A copy may still be on its way."""
    acts: list[tuple[str, str]] = attrs.field(factory=list)
    """The action and the target of each act of steering, as the audit trail must have them."""

    async def request(self, method: str, path: str, **options: Any) -> httpx.Response:
        """It may take effect more than once, if an answer is lost."""
        return await until_answered(lambda: self.send(method, f"/api/v1{path}", **options))

    async def send(self, method: str, path: str, **options: Any) -> httpx.Response:
        """One try, at any of the servers."""
        return await self.http.request(method, self.rng.choice(self.urls) + path, **options)

    async def get(self, path: str, **query: Any) -> Any:
        return _json(await self.request("GET", path, params=query))

    async def inject(self, to: str, number: int, token: str = "", **fields: Any) -> Any:
        """Inject the number and any token, with the number as the idempotency key."""
        payload = {"number": number} | ({"token": token} if token else {})
        body, tries = {"to": to, "payload": payload, **fields}, itertools.count()

        async def send() -> httpx.Response:
            if next(tries):
                self.repeated.add(number)
            return await self.send(
                "POST", "/api/v1/inject", json=body, headers={"Idempotency-Key": str(number)}
            )

        answer = _json(await until_answered(send))
        self.acknowledged.add(number)
        return answer

    async def inject_and_wait(self, to: str, number: int, token: str = "", **fields: Any) -> Any:
        """Repeat an inject until its answer has a reply, or says that none will come."""
        with trio.fail_after(TIMEOUT):
            while True:
                answer = await self.inject(to, number, token, wait=3, **fields)
                if answer["replies"] or answer["status"] != "active":
                    return answer

    async def steer(
        self, action: str, target: str, path: str, *, method: str = "POST", done: int = 200, **options: Any
    ) -> None:
        """`done` is the status that a repeat gets, if the act has succeeded and its answer was lost."""
        if (response := await self.request(method, path, **options)).status_code != done:
            _json(response)
        self.acts.append((action, target))


def _json(response: httpx.Response) -> Any:
    if not response.is_success:
        raise RuntimeError(
            f"{response.request.method} {response.url}: {response.status_code} {response.text}"
        )
    return response.json()
