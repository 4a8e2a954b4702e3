"""The methods of a class that is written for trio, for callers on asyncio or on no event loop."""

import asyncio
import inspect
import threading
import weakref
from collections.abc import AsyncIterator, Callable, Iterator
from contextlib import asynccontextmanager, contextmanager
from functools import partial, wraps
from typing import Any, Generic, TypeVar

import outcome
import trio

from xmlpipeline.aio.trio_thread import Block, Pending, TrioThread

T = TypeVar("T")


class Hosted:
    """Its public async methods work on asyncio too: there they run on trio, in a thread of its own.

    That is done to the class by `with_asyncio`. The thread starts with the first such call.
    """

    def __init__(self) -> None:
        self._host: TrioThread | None = None
        self._host_lock = threading.Lock()

    @property
    def _trio_thread(self) -> TrioThread:
        with self._host_lock:
            if self._host is None:
                self._host = TrioThread()
                weakref.finalize(self, self._host.close).atexit = False
            return self._host


H = TypeVar("H", bound=Hosted)


def with_asyncio(cls: type[H]) -> type[H]:
    """Each public method must be async, or an `asynccontextmanager` that gives an async iterator."""
    for name, method in list(vars(cls).items()):
        if inspect.isfunction(method) and not name.startswith("_"):
            setattr(cls, name, _stream(method) if is_stream(method) else _call(method))
    return cls


def is_stream(method: Callable[..., Any]) -> bool:
    if inspect.iscoroutinefunction(method):
        return False
    if inspect.isasyncgenfunction(method) or not inspect.isasyncgenfunction(inspect.unwrap(method)):
        raise TypeError(f"{method.__qualname__} is neither async nor an asynccontextmanager")
    return True


def _call(method: Callable[..., Any]) -> Callable[..., Any]:
    @wraps(method)
    async def call(self: Hosted, /, *args: Any, **kwargs: Any) -> Any:
        if trio.lowlevel.in_trio_task():
            return await method(self, *args, **kwargs)
        try:
            return await self._trio_thread.submit(partial(method, self, *args, **kwargs)).wait()
        finally:
            if method.__name__ == "aclose":
                await self._trio_thread.aclose()

    return call


def _stream(method: Callable[..., Any]) -> Callable[..., Any]:
    @wraps(method)
    @asynccontextmanager
    async def stream(self: Hosted, /, *args: Any, **kwargs: Any) -> AsyncIterator[Any]:
        manager = partial(method, self, *args, **kwargs)
        if trio.lowlevel.in_trio_task():
            async with manager() as items:
                yield items
        else:
            async with Block(self._trio_thread, manager) as items:
                yield _Items(self._trio_thread, items)

    return stream


def blocking(method: Callable[..., Any], hosted: Hosted, /, *args: Any, **kwargs: Any) -> Any:
    """Call a method with no `await`. One that is an async context manager gives a plain one."""
    call, thread = partial(method, hosted, *args, **kwargs), hosted._trio_thread
    return _blocking_stream(thread, call) if is_stream(method) else thread.submit(call).block()


@contextmanager
def _blocking_stream(thread: TrioThread, manager: Callable[[], Any]) -> Iterator[Iterator[Any]]:
    with Block(thread, manager) as items:
        yield _Items(thread, items)


class _Items(Generic[T]):
    """An async iterator on trio, as an iterator of either kind. A wait that is cancelled loses no item."""

    def __init__(self, thread: TrioThread, items: AsyncIterator[T]) -> None:
        self._thread = thread
        self._items = items
        self._kept: list[T] = []

    def __aiter__(self) -> "_Items[T]":
        return self

    def __iter__(self) -> "_Items[T]":
        return self

    async def __anext__(self) -> T:
        if self._kept:
            return self._kept.pop()
        pending: Pending[T] = self._thread.submit(self._items.__anext__)
        try:
            return await pending.wait()
        except asyncio.CancelledError:
            if pending.done.done() and isinstance(result := pending.done.result(), outcome.Value):
                self._kept.append(result.value)
            raise

    def __next__(self) -> T:
        try:
            return self._thread.submit(self._items.__anext__).block()
        except StopAsyncIteration:
            raise StopIteration from None
