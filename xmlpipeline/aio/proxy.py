"""Objects that live on trio, as callers on asyncio use them."""

import asyncio
import inspect
from collections.abc import AsyncIterator, Awaitable, Callable, Coroutine
from contextlib import AbstractAsyncContextManager, asynccontextmanager
from contextvars import ContextVar, copy_context
from functools import cache, partial, wraps
from typing import Any, ParamSpec, TypeVar

import trio

from xmlpipeline.aio.loop import run_on
from xmlpipeline.aio.trio_thread import Block, TrioThread, call_and_block

P = ParamSpec("P")
T = TypeVar("T")

_embedding_loop: ContextVar[asyncio.AbstractEventLoop | None] = ContextVar("embedding_loop", default=None)


def on_either_loop(
    manager: Callable[P, AbstractAsyncContextManager[T]],
) -> Callable[P, AbstractAsyncContextManager[T]]:
    """Under asyncio, the block is held by trio in a thread of its own, and its value is a `Proxy`."""

    @asynccontextmanager
    async def under_asyncio(make: Callable[[], AbstractAsyncContextManager[T]]) -> AsyncIterator[Any]:
        loop, thread = asyncio.get_running_loop(), TrioThread()

        def made() -> AbstractAsyncContextManager[T]:
            _embedding_loop.set(loop)
            return make()

        try:
            async with Block(thread, made) as value:
                yield Proxy(value, thread)
        finally:
            await thread.aclose()

    @wraps(manager)
    @asynccontextmanager
    async def either(*args: P.args, **kwargs: P.kwargs) -> AsyncIterator[T]:
        make = partial(manager, *args, **kwargs)
        async with make() if trio.lowlevel.in_trio_task() else under_asyncio(make) as value:
            yield value

    return either


def on_trio(function: Callable[P, Awaitable[T]]) -> Callable[P, Coroutine[Any, Any, T]]:
    """Under asyncio, the call is made on trio, in a thread of its own."""

    @on_either_loop
    @asynccontextmanager
    async def held(call: Callable[[], Awaitable[T]], results: list[T]) -> AsyncIterator[None]:
        results.append(await call())
        yield

    @wraps(function)
    async def either(*args: P.args, **kwargs: P.kwargs) -> T:
        results: list[T] = []
        async with held(partial(function, *args, **kwargs), results):
            return results[0]

    return either


async def call_back(function: Callable[..., Any], *args: Any) -> Any:
    """Call a function of the embedding program's, plain or async, on that program's own loop."""

    async def call() -> Any:
        result = function(*args)
        return await result if inspect.isawaitable(result) else result

    loop = _embedding_loop.get()
    return await (call() if loop is None else run_on(loop, call))


class Proxy:
    """Has the attributes of its target, and runs its methods in the target's thread.

    What those give is a proxy in turn if it has async methods or is a context manager.
    """

    def __init__(self, target: object, thread: TrioThread) -> None:
        self._proxied = target
        self._trio_thread = thread

    def __repr__(self) -> str:
        return f"<proxy of {self._proxied!r}>"

    def __getattr__(self, name: str) -> Any:
        target = self._proxied
        if not inspect.isfunction(getattr(type(target), name, None)):
            return self._call_plain(getattr, target, name)
        method = getattr(target, name)
        call = self._call_async if inspect.iscoroutinefunction(method) else self._call_plain
        return wraps(method)(partial(call, method))

    def __enter__(self) -> Any:
        return self.__getattr__("__enter__")()

    def __exit__(self, *error: object) -> Any:
        return self.__getattr__("__exit__")(*error)

    def _call_plain(self, function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
        result = call_and_block(
            self._trio_thread.token, partial(copy_context().run, function, *args, **kwargs)
        )
        return self._call_async(lambda: result) if inspect.iscoroutine(result) else self._proxy_of(result)

    async def _call_async(self, function: Callable[..., Awaitable[Any]], /, *args: Any, **kwargs: Any) -> Any:
        call, thread = partial(function, *args, **kwargs), self._trio_thread
        if trio.lowlevel.in_trio_task() and trio.lowlevel.current_trio_token() is thread.token:
            return await call()  # From one of the organism's own handlers.
        return self._proxy_of(await thread.submit(call).wait())

    def _proxy_of(self, value: object) -> Any:
        return Proxy(value, self._trio_thread) if _lives_on_trio(type(value)) else value  # type: ignore[arg-type]


@cache
def _lives_on_trio(cls: type) -> bool:
    members = [member for base in cls.__mro__ for member in vars(base).values()]
    return hasattr(cls, "__enter__") or any(map(inspect.iscoroutinefunction, members))


def accepts_proxy(function: Callable[P, Coroutine[Any, Any, T]]) -> Callable[P, Coroutine[Any, Any, T]]:
    """Given a `Proxy`, the function runs in that one's thread, and gets its target."""

    @wraps(function)
    async def call(*args: P.args, **kwargs: P.kwargs) -> T:
        proxy = next((each for each in (*args, *kwargs.values()) if isinstance(each, Proxy)), None)
        if proxy is None:
            return await function(*args, **kwargs)
        positional = [proxy._proxied if each is proxy else each for each in args]
        named = {name: proxy._proxied if each is proxy else each for name, each in kwargs.items()}
        result: T = await proxy._call_async(function, *positional, **named)
        return result

    return call
