"""The client for code that has no event loop."""

import os
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator
from contextlib import AbstractAsyncContextManager, AbstractContextManager
from functools import wraps
from typing import Any, Concatenate, ParamSpec, Self, TypeVar, overload

from xmlpipeline.aio.methods import blocking
from xmlpipeline.client.client import DEFAULT_URL, Client

P = ParamSpec("P")
T = TypeVar("T")


@overload
def _blocking(
    method: Callable[Concatenate[Client, P], Awaitable[T]],
) -> Callable[Concatenate["SyncClient", P], T]: ...
@overload
def _blocking(
    method: Callable[Concatenate[Client, P], AbstractAsyncContextManager[AsyncIterator[T]]],
) -> Callable[Concatenate["SyncClient", P], AbstractContextManager[Iterator[T]]]: ...
def _blocking(method: Callable[..., Any]) -> Callable[..., Any]:
    """The method of `SyncClient` for one of `Client`, with its parameters, types and docstring."""

    @wraps(method)
    def call(self: "SyncClient", /, *args: Any, **kwargs: Any) -> Any:
        return blocking(method, self._client, *args, **kwargs)

    return call


class SyncClient:
    """`Client` with no `await`. Use it in `with`; several threads may share one.

    Each call blocks until it has its answer. A stream, such as `events`, is used with `with` and `for`.
    """

    def __init__(
        self,
        url: str = DEFAULT_URL,
        *,
        key: str | None = None,
        ca: str | os.PathLike[str] | None = None,
        patience: float = 30.0,
    ) -> None:
        self._client = Client(url, key=key, ca=ca, patience=patience)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        try:
            blocking(Client.aclose, self._client)
        finally:
            self._client._trio_thread.close()

    inject = _blocking(Client.inject)
    events = _blocking(Client.events)
    status = _blocking(Client.status)
    agents = _blocking(Client.agents)
    schema = _blocking(Client.schema)
    threads = _blocking(Client.threads)
    thread = _blocking(Client.thread)
    step = _blocking(Client.step)
    export = _blocking(Client.export)
    messages = _blocking(Client.messages)
    approvals = _blocking(Client.approvals)
    audit = _blocking(Client.audit)
    decide = _blocking(Client.decide)
    signal = _blocking(Client.signal)
    cancel = _blocking(Client.cancel)
    kill = _blocking(Client.kill)
    erase = _blocking(Client.erase)
    retry = _blocking(Client.retry)
    dismiss = _blocking(Client.dismiss)
    unschedule = _blocking(Client.unschedule)
    pause = _blocking(Client.pause)
    resume = _blocking(Client.resume)
    schedules = _blocking(Client.schedules)
    run_schedule = _blocking(Client.run_schedule)
    pause_schedule = _blocking(Client.pause_schedule)
    resume_schedule = _blocking(Client.resume_schedule)
    reload = _blocking(Client.reload)
    stop = _blocking(Client.stop)
