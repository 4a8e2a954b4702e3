"""Trio in a thread of its own, for callers that run on asyncio or on no event loop."""

import asyncio
import threading
from collections.abc import Awaitable, Callable
from concurrent.futures import Future
from contextlib import AbstractAsyncContextManager, suppress
from contextvars import Context, copy_context
from functools import partial
from typing import Any, Generic, TypeVar

import outcome
import trio

from xmlpipeline.exception_groups import without

T = TypeVar("T")


def call_and_block(token: trio.lowlevel.TrioToken, function: Callable[[], T]) -> T:
    """Call a quick function in the thread of the token's trio run, from any thread."""
    if trio.lowlevel.in_trio_run() and trio.lowlevel.current_trio_token() is token:
        return function()
    done: Future[outcome.Outcome[T]] = Future()
    try:
        token.run_sync_soon(lambda: done.set_result(outcome.capture(function)))
    except trio.RunFinishedError:
        return function()  # No other thread is left to use what it touches.
    return done.result().unwrap()


class Pending(Generic[T]):
    """An async function that runs as a task in a `TrioThread`. One of `wait` and `block` takes its result."""

    def __init__(self, token: trio.lowlevel.TrioToken, function: Callable[[], Awaitable[T]]) -> None:
        self._token = token
        self._function = function
        self._scope = trio.CancelScope()
        self.done: Future[outcome.Outcome[T]] = Future()
        self.done.set_running_or_notify_cancel()

    async def run(self) -> None:
        with self._scope:
            result = await outcome.acapture(self._function)
        if isinstance(result, outcome.Error):
            failure = without(result.error, trio.Cancelled)
            result = outcome.Error(failure or RuntimeError("it was closed while this call was under way"))
        self.done.set_result(result)

    def cancel(self) -> None:
        with suppress(trio.RunFinishedError):
            self._token.run_sync_soon(self._scope.cancel)

    async def wait(self) -> T:
        """On asyncio. A cancellation is passed on, and raised when the task has ended."""
        try:
            return (await asyncio.wrap_future(self.done)).unwrap()
        except asyncio.CancelledError:
            self.cancel()
            await asyncio.wrap_future(self.done)
            raise

    def block(self) -> T:
        """In plain code. Ctrl-C cancels the task."""
        try:
            result = self.done.result()
        except BaseException:
            self.cancel()
            raise
        return result.unwrap()


class TrioThread:
    """Runs until `close`. What is submitted after that gets a short run of its own."""

    def __init__(self) -> None:
        self._lock = threading.RLock()  # The garbage collector may call `close`.
        self.closed = False
        self._nursery: trio.Nursery
        self._ended: Future[None] = Future()
        self._ended.set_running_or_notify_cancel()
        started: Future[trio.lowlevel.TrioToken] = Future()
        run = partial(self._run, started)
        threading.Thread(target=Context().run, args=[run], name="xmlpipeline trio", daemon=True).start()
        self.token = started.result()

    def submit(self, function: Callable[[], Awaitable[T]]) -> Pending[T]:
        pending, context = Pending(self.token, function), copy_context()
        with self._lock:
            if self.closed:
                threading.Thread(target=context.run, args=[trio.run, pending.run], daemon=True).start()
            else:
                self.token.run_sync_soon(lambda: context.run(self._nursery.start_soon, pending.run))
        return pending

    def close(self) -> None:
        """Cancel the tasks that are left, and end the thread."""
        with self._lock:
            if not self.closed:
                self.closed = True
                self.token.run_sync_soon(self._nursery.cancel_scope.cancel)

    async def aclose(self) -> None:
        """On asyncio: `close`, and wait for the end."""
        self.close()
        await asyncio.wrap_future(self._ended)

    def _run(self, started: Future[trio.lowlevel.TrioToken]) -> None:
        async def main() -> None:
            async with trio.open_nursery() as self._nursery:
                started.set_result(trio.lowlevel.current_trio_token())
                await trio.sleep_forever()

        try:
            trio.run(main)
        except BaseException as error:
            if not started.done():
                started.set_exception(error)
            raise
        finally:
            self._ended.set_result(None)


class Block(Generic[T]):
    """An `async with` block on trio, which another thread enters and leaves. One task holds it throughout."""

    def __init__(self, thread: TrioThread, manager: Callable[[], AbstractAsyncContextManager[T]]) -> None:
        self._thread = thread
        self._manager = manager
        self._value: T
        self._entered, self._left = trio.Event(), trio.Event()
        self._error: Exception | None = None
        self._holder: Pending[None]
        if thread.closed:
            raise RuntimeError("it has been closed")

    async def __aenter__(self) -> T:
        try:
            entered = await self._enter().wait()
        except asyncio.CancelledError as cancelled:
            await self.__aexit__(type(cancelled), cancelled, None)
            raise
        if not entered:
            await self._holder.wait()
        return self._value

    async def __aexit__(self, kind: Any, error: BaseException | None, traceback: Any) -> None:
        self._leave(error)
        try:
            await self._holder.wait()
        except Exception:
            if error is None or error is self._error:
                raise

    def __enter__(self) -> T:
        try:
            entered = self._enter().block()
        except BaseException:
            self._holder.cancel()
            raise
        if not entered:
            self._holder.block()
        return self._value

    def __exit__(self, kind: Any, error: BaseException | None, traceback: Any) -> None:
        self._leave(error)
        try:
            self._holder.block()
        except Exception:
            if error is None or error is self._error:
                raise

    def _enter(self) -> Pending[bool]:
        async def entered() -> bool:
            await self._entered.wait()
            return hasattr(self, "_value")

        self._holder = self._thread.submit(self._hold)
        return self._thread.submit(entered)

    def _leave(self, error: BaseException | None) -> None:
        """An exception is raised in the block on trio too. A cancellation or Ctrl-C cancels it."""
        if error is None or isinstance(error, Exception):
            self._error = error
            call_and_block(self._thread.token, self._left.set)
        else:
            self._holder.cancel()

    async def _hold(self) -> None:
        try:
            async with self._manager() as self._value:
                self._entered.set()
                await self._left.wait()
                if self._error is not None:
                    raise self._error
        finally:
            self._entered.set()
