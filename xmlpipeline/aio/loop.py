"""An organism's asyncio event loop, in a thread of its own, and how trio awaits something on a loop."""

import asyncio
import logging
import threading
from collections.abc import AsyncIterator, Awaitable, Callable
from concurrent.futures import Future
from contextlib import asynccontextmanager, suppress
from contextvars import Context, ContextVar, copy_context
from functools import partial
from typing import Any, Protocol, TypeVar
from weakref import WeakKeyDictionary

import outcome
import trio

from xmlpipeline.aio.clock import in_real_time
from xmlpipeline.exception_groups import without
from xmlpipeline.pump import blocking
from xmlpipeline.pump.step import Step

log = logging.getLogger("xmlpipeline")

T = TypeVar("T")

CANCEL_TIMEOUT = 5.0
"""Seconds for which asyncio code is waited for once it has been cancelled. It may ignore that."""


class Observer(Protocol):
    """Is told what the loop is asked to do, by the code in whose context it is `current_observer`."""

    @property
    def kernel_step(self) -> Step: ...

    def callback_scheduled(self) -> None: ...

    def task_created(self, task: asyncio.Task[Any]) -> None: ...

    def take_timer(
        self, when: float, callback: Callable[..., object], args: tuple[Any, ...], context: Context
    ) -> asyncio.TimerHandle | None:
        """None leaves the timer to the loop."""


current_observer: ContextVar[Observer | None] = ContextVar("current_observer", default=None)


def _observer_in(context: Context | None) -> Observer | None:
    return current_observer.get() if context is None else context.get(current_observer)


class _ObservedLoop(asyncio.SelectorEventLoop):
    def __init__(self) -> None:
        super().__init__()
        self._steps: WeakKeyDictionary[asyncio.Task[Any], Step] = WeakKeyDictionary()

    def report_blockages(self, thread: int, stop: threading.Event) -> None:
        """From another thread than the loop's, name each handler that holds up the others."""
        for _, turned in blocking.blockages(self.call_soon_threadsafe, stop):
            task = asyncio.current_task(self)
            blocking.report("the asyncio loop", self._steps.get(task) if task else None, thread)
            turned.wait()

    def call_soon(self, callback: Any, *args: Any, context: Context | None = None) -> asyncio.Handle:  # type: ignore[override]
        if (observer := _observer_in(context)) is not None:
            observer.callback_scheduled()
        return super().call_soon(callback, *args, context=context)

    def call_at(  # type: ignore[override]
        self, when: float, callback: Any, *args: Any, context: Context | None = None
    ) -> asyncio.TimerHandle:
        if (observer := _observer_in(context)) is not None:
            context = copy_context() if context is None else context
            if (handle := observer.take_timer(when, callback, args, context)) is not None:
                return handle
        return super().call_at(when, callback, *args, context=context)

    def create_task(self, coro: Any, **options: Any) -> asyncio.Task[Any]:
        task = super().create_task(coro, **options)
        if (observer := _observer_in(options.get("context"))) is not None:
            observer.task_created(task)
            self._steps[task] = observer.kernel_step
        return task


class AsyncioThread:
    """Starts with the first use of `loop`, so an organism without asyncio code has no such thread."""

    def __init__(self) -> None:
        self._loop: _ObservedLoop | None = None
        self._closing = False
        self._closed = trio.Event()

    @property
    def loop(self) -> asyncio.AbstractEventLoop:
        if self._loop is None:
            self._loop = _ObservedLoop()
            run = partial(self._run, self._loop, trio.lowlevel.current_trio_token())
            threading.Thread(
                target=Context().run, args=[run], name="xmlpipeline asyncio", daemon=True
            ).start()
        return self._loop

    async def aclose(self) -> None:
        """Cancel the tasks that are left, as `asyncio.run` does, and end the thread."""
        if self._loop is None:
            return
        self._loop.call_soon_threadsafe(self._stop)
        with in_real_time(), trio.move_on_after(CANCEL_TIMEOUT, shield=True):
            await self._closed.wait()
        if not self._closed.is_set():
            log.warning("code on the asyncio loop has not ended %gs after it was cancelled", CANCEL_TIMEOUT)

    def _stop(self) -> None:
        self._closing = True
        asyncio.get_running_loop().stop()

    def _run(self, loop: _ObservedLoop, token: trio.lowlevel.TrioToken) -> None:
        ended = threading.Event()
        watch = partial(loop.report_blockages, threading.get_ident(), ended)
        threading.Thread(target=watch, name="asyncio loop monitor", daemon=True).start()
        try:
            with asyncio.Runner(loop_factory=lambda: loop):
                while not self._closing:
                    # Neither `sys.exit()` in a task nor `loop.stop()` may take the loop from the other steps.
                    with suppress(SystemExit, KeyboardInterrupt):
                        loop.run_forever()
        finally:
            ended.set()
            tell_trio(token, self._closed.set)


@asynccontextmanager
async def open_asyncio_thread() -> AsyncIterator[AsyncioThread]:
    thread = AsyncioThread()
    try:
        yield thread
    finally:
        await thread.aclose()


def tell_trio(token: trio.lowlevel.TrioToken, function: Callable[[], object]) -> None:
    """Have trio call `function`, which must not raise, unless its run is over."""
    with suppress(trio.RunFinishedError):
        token.run_sync_soon(function)


class Job:
    """An async function that trio has an asyncio loop run, as one task."""

    def __init__(
        self, function: Callable[[], Awaitable[Any]], tell: Callable[[Callable[[], None]], None]
    ) -> None:
        """`tell` has trio call a function."""
        self._function = function
        self._tell = tell
        self._task: asyncio.Task[None]
        self._outcome: outcome.Outcome[Any] = outcome.Error(asyncio.CancelledError())
        self.ended = trio.Event()

    def start(self, context: Context) -> asyncio.Task[None]:
        """On the asyncio side, as is `cancel`."""
        self._task = asyncio.get_running_loop().create_task(self._run(), context=context)
        self._task.add_done_callback(lambda _: self._tell(self.ended.set), context=context)
        return self._task

    def cancel(self) -> None:
        self._task.cancel()

    async def result(self, cancel: Callable[[], object], keep_waiting: Callable[[], bool] = bool) -> Any:
        """What it came to. If the caller is cancelled, `cancel` passes that on and the task has time to end.

        That is `CANCEL_TIMEOUT`, again and again while `keep_waiting`. A result that it gives counts.
        """
        cancelled = None
        try:
            await self.ended.wait()
        except trio.Cancelled as error:
            cancelled = error
            cancel()
            while not self.ended.is_set():
                with trio.move_on_after(CANCEL_TIMEOUT, shield=True):
                    await self.ended.wait()
                if not (self.ended.is_set() or keep_waiting()):
                    log.warning(
                        "a task on the asyncio loop runs on %gs after it was cancelled", CANCEL_TIMEOUT
                    )
                    raise
        if isinstance(self._outcome, outcome.Value):
            return self._outcome.value
        assert isinstance(self._outcome, outcome.Error)
        if (failure := without(self._outcome.error, asyncio.CancelledError)) is not None:
            raise failure
        if cancelled is not None:
            raise cancelled
        raise RuntimeError("asyncio.CancelledError was raised and not caught") from self._outcome.error

    async def _run(self) -> None:
        try:
            self._outcome = outcome.Value(await self._function())
        except BaseException as error:
            self._outcome = outcome.Error(error)


async def run_on(loop: asyncio.AbstractEventLoop, function: Callable[[], Awaitable[T]]) -> T:
    """From trio, await `function()` on an asyncio loop in another thread. A cancellation is passed on."""
    job = Job(function, partial(tell_trio, trio.lowlevel.current_trio_token()))
    loop.call_soon_threadsafe(job.start, copy_context())
    result: T = await job.result(partial(loop.call_soon_threadsafe, job.cancel))
    return result


async def wait_for_future(future: Future[T]) -> T:
    """On asyncio, wait for a future that another thread ends."""
    return await asyncio.wrap_future(future)
