"""Opens one resource, whatever its form, where it belongs: on trio, on asyncio, or in a thread."""

import inspect
from collections.abc import AsyncIterator, Awaitable, Callable
from concurrent.futures import Future
from contextlib import (
    AbstractAsyncContextManager,
    AbstractContextManager,
    asynccontextmanager,
    contextmanager,
)
from functools import partial
from typing import Any

import trio

from xmlpipeline.aio.loop import AsyncioThread, run_on, tell_trio, wait_for_future
from xmlpipeline.pump.registry import is_async
from xmlpipeline.pump.resources import Resource
from xmlpipeline.settings.resources import ResourceSpec
from xmlpipeline.settings.specs import Loop

Opened = Callable[[Any], Future[None]]
"""Is given the open resource. The future that it returns ends when that is to be closed."""


@asynccontextmanager
async def open_resource(spec: ResourceSpec, loop: Loop, thread: AsyncioThread) -> AsyncIterator[Resource]:
    """An async one belongs to `loop`. A plain one may block, so it gets a thread unless it names a loop."""
    if loop == "asyncio":
        manager = await run_on(thread.loop, partial(_call, spec.open))
    elif spec.loop or is_async(spec.open):
        manager = await _call(spec.open)
    else:
        [made] = await trio.to_thread.run_sync(lambda: [spec.open()], abandon_on_cancel=True)
        manager = await _call(lambda: made)
    if spec.loop is None and not isinstance(manager, AbstractAsyncContextManager):
        async with _held_elsewhere(partial(_hold_in_thread, manager)) as value:
            yield Resource(value, None)
    elif loop == "asyncio":
        async with _held_elsewhere(
            lambda opened: run_on(thread.loop, partial(_hold, manager, opened))
        ) as value:
            yield Resource(value, loop)
    else:
        async with _entered(manager) as value:
            yield Resource(value, loop)


async def _call(function: Callable[[], Any]) -> Any:
    """The context manager that the function stands for."""
    made = function()
    if inspect.isawaitable(made) and not isinstance(made, AbstractAsyncContextManager):
        made = await made
    if inspect.isasyncgen(made):
        return asynccontextmanager(lambda: made)()
    if inspect.isgenerator(made):
        return contextmanager(lambda: made)()
    if not isinstance(made, AbstractAsyncContextManager | AbstractContextManager):
        raise TypeError(
            f"it returned a {type(made).__name__}, which is no context manager; "
            "write `yield` for `return`, and close it after that"
        )
    return made


@asynccontextmanager
async def _entered(manager: Any) -> AsyncIterator[Any]:
    if isinstance(manager, AbstractAsyncContextManager):
        async with manager as value:
            yield value
    else:
        with manager as value:
            yield value


@asynccontextmanager
async def _held_elsewhere(hold: Callable[[Opened], Awaitable[None]]) -> AsyncIterator[Any]:
    token, entered, values = trio.lowlevel.current_trio_token(), trio.Event(), []
    close: Future[None] = Future()
    close.set_running_or_notify_cancel()

    def opened(value: Any) -> Future[None]:
        values.append(value)
        tell_trio(token, entered.set)
        return close

    async with trio.open_nursery() as tasks:
        tasks.start_soon(hold, opened)
        try:
            await entered.wait()
            yield values[0]
        finally:
            close.set_result(None)  # So one that opens after it was given up is closed at once.


async def _hold(manager: Any, opened: Opened) -> None:
    async with _entered(manager) as value:
        await wait_for_future(opened(value))


async def _hold_in_thread(manager: AbstractContextManager[Any], opened: Opened) -> None:
    def hold() -> None:
        with manager as value:
            opened(value).result()

    await trio.to_thread.run_sync(hold, abandon_on_cancel=True, limiter=trio.CapacityLimiter(1))
