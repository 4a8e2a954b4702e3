"""One step whose handler runs on asyncio: its tasks there, and a trio task for each call of its Context."""

import asyncio
import math
import sys
import traceback
from collections.abc import Awaitable, Callable, Sequence
from contextvars import Context, copy_context
from functools import partial
from inspect import isawaitable
from typing import Any
from weakref import WeakKeyDictionary

import attrs
import outcome
import trio

from xmlpipeline.aio.link import Link
from xmlpipeline.aio.loop import Job, current_observer
from xmlpipeline.aio.timers import SLEEP, TIMEOUTS, Timer
from xmlpipeline.exception_groups import without
from xmlpipeline.pump.registry import is_async
from xmlpipeline.pump.replay.tasks import (
    BY_A_SIBLING,
    REMOTE_CALL,
    Branch,
    Deadline,
    RemoteCaller,
    current_branch,
    remote_caller,
)
from xmlpipeline.pump.step import ENDED, Step


@attrs.define(eq=False)
class _Task:
    """What is known of an asyncio task of the step."""

    branch: Branch
    parent: "_Task | None" = None
    enclosing: Sequence[Timer] = ()
    """The timeouts inside which it was started, outermost first."""
    timeouts: dict[Timer, None] = attrs.field(factory=dict)

    def child(self, name: str) -> "_Task":
        return _Task(self.branch.child(name), self, [*self.enclosing, *self.timeouts])

    def deadlines(self) -> list[Deadline]:
        """The timeouts that may cancel it. A memo knows one by its index, so that is the same in each run.

        Those that the tasks above it have set since come last: they may be waiting for it, or for any other.
        """
        timers, above = dict.fromkeys([*self.enclosing, *self.timeouts]), self.parent
        while above is not None:
            timers, above = timers | above.timeouts, above.parent
        return [trio.CancelScope() if timer.over else timer for timer in timers]


@attrs.define(eq=False)
class _Call:
    """A call of the Context. `function` makes it, on trio."""

    function: Callable[[], Awaitable[Any]]
    scope: trio.CancelScope = attrs.field(factory=trio.CancelScope)
    waiter: "_Waiter | None" = None
    result: outcome.Outcome[Any] | None = None

    def end(self, result: outcome.Outcome[Any]) -> None:
        self.result = result
        if self.waiter is not None and not self.waiter.done():
            self.waiter.set_result(None)


class _Waiter(asyncio.Future[None]):
    by_a_sibling = False
    """Whether a task group cancelled it because of an exception. Only the stack says so."""

    def cancel(self, msg: Any = None) -> bool:
        self.by_a_sibling = any(
            frame.f_globals.get("__name__") == "asyncio.taskgroups"
            and isinstance(frame.f_locals.get("exc"), Exception)
            for frame, _ in traceback.walk_stack(sys._getframe())
        )
        return super().cancel(msg)


class _Function:
    """The handler, or the function of a `once`, with all the tasks that it starts. It is their `Observer`."""

    def __init__(self, step: "AsyncioStep", branch: Branch) -> None:
        self.step = step
        self.kernel_step = step._step
        self.waits = 0
        """How many of its tasks wait for trio: in a call, or in a sleep on a virtual clock."""
        self._first = _Task(branch)
        self._tasks: WeakKeyDictionary[asyncio.Task[Any], _Task] = WeakKeyDictionary()
        self._begun = False

    @property
    def current_task(self) -> _Task:
        task = asyncio.current_task()
        return self._first if task is None else self._tasks.get(task, self._first)

    def callback_scheduled(self) -> None:
        self.step.link.scheduled = True

    def task_created(self, task: asyncio.Task[Any]) -> None:
        if self._begun and not self.step.ended:
            parent = self.current_task
            parent.branch.tasks.several = True
            name = getattr(task.get_coro(), "__qualname__", "")
            self._tasks[task] = parent.child(name)
        self._begun = True

    def take_timer(
        self, when: float, callback: Callable[..., object], args: tuple[Any, ...], context: Context
    ) -> asyncio.TimerHandle | None:
        step, name = self.step, getattr(callback, "__qualname__", None)
        if step.ended or not (name in TIMEOUTS or (name == SLEEP and step.link.virtual)):
            return None
        timeouts = self.current_task.timeouts
        ended = self._slept if name == SLEEP else timeouts.pop
        timer = Timer(step.link, when, partial(callback, *args), context, ended)
        if name == SLEEP:
            self.waits += 1
        else:
            timeouts[timer] = None
        if step.link.virtual:
            step.link.to_trio(partial(step.follow_virtual_clock, timer))
        return timer.handle

    def _slept(self, _: Timer) -> None:
        self.waits -= 1


class AsyncioStep:
    def __init__(self, step: Step, root: Branch, loop: asyncio.AbstractEventLoop) -> None:
        self.link = Link(loop, lambda: bool(self._running) and all(each.waits for each in self._running))
        self.ended = False
        """The handler has ended, or has been given up."""
        self._step = step
        self._root = root
        self._handler = _Function(self, root)
        # Trio's
        self._calls: dict[_Call, None] = {}
        self._nursery: trio.Nursery
        self._helpers: trio.Nursery
        self._handler_job: Job | None = None
        self._cancelled = False
        # Asyncio's
        self._running: set[_Function] = set()

    # On trio

    async def run(self, handler: Callable[..., Any], *args: Any) -> Any:
        """Call the handler. The calls that it leaves under way are given up, as `asyncio.run` would."""
        self._root.tasks.remote = self.link
        async with trio.open_nursery() as self._helpers:
            # In an empty context, so that it does not count as one of the handler's tasks.
            Context().run(self._helpers.start_soon, self.link.serve, self._root.tasks)
            try:
                async with trio.open_nursery() as self._nursery:
                    result = await outcome.acapture(self._call_function, self._handler, handler, args)
                    self.ended = True
                    for call in self._calls:
                        call.scope.cancel(BY_A_SIBLING)
            finally:
                self.ended = True
                self.link.close()
                self._root.tasks.remote = None
                self._helpers.cancel_scope.cancel()
        await trio.lowlevel.checkpoint_if_cancelled()  # The handler may have caught its cancellation.
        return result.unwrap()

    async def call_function(self, function: Callable[..., Any], *args: Any) -> Any:
        """Call the function of a `once`."""
        return await self._call_function(_Function(self, current_branch.get() or self._root), function, args)

    def follow_virtual_clock(self, timer: Timer) -> None:
        if not self.ended:
            Context().run(self._helpers.start_soon, timer.follow_virtual_clock)

    async def _call_function(
        self, observer: _Function, function: Callable[..., Any], args: tuple[Any, ...]
    ) -> Any:
        step = self._step
        if is_async(function):
            begin = partial(function, *args)
        elif isawaitable(result := await step.call_in_thread(function, *args)):
            begin = partial(_itself, result)
        else:
            return result

        async def run() -> Any:
            self._running.add(observer)
            try:
                with step.using_resources():
                    return await begin()
            finally:
                self._running.remove(observer)

        job, context = Job(run, self.link.to_trio), copy_context()
        context.run(current_observer.set, observer)
        self.link.to_asyncio(partial(job.start, context))
        if observer is self._handler:
            self._handler_job = job
            return await job.result(self._cancel_handler)
        # What a `once` comes to must be recorded, so it is waited for as long as the step lasts.
        return await job.result(
            partial(self.link.to_asyncio, job.cancel),
            keep_waiting=lambda: step.live and not (self._cancelled or step.scope.cancel_called),
        )

    def _cancel_handler(self) -> None:
        if self._handler_job is not None and not self._cancelled:
            self.link.to_asyncio(self._handler_job.cancel)
        self._cancelled = True

    def _start(self, call: _Call, context: Context) -> None:
        if self.ended:
            self.link.to_asyncio(partial(call.end, outcome.Error(RuntimeError(ENDED))))
        else:
            self._calls[call] = None
            context.run(lambda: self._nursery.start_soon(self._make, call, name=REMOTE_CALL))

    async def _make(self, call: _Call) -> None:
        with call.scope:
            result = await outcome.acapture(call.function)
        del self._calls[call]
        if trio.current_effective_deadline() == -math.inf:
            self._cancel_handler()  # First, so that the handler is cancelled once, and from the top.
        self.link.to_asyncio(partial(call.end, result))

    # On asyncio

    async def call(self, function: Callable[[], Awaitable[Any]]) -> Any:
        """Await `function()` on trio.

        A cancellation is passed on, and waits for trio's answer, since giving a call up is an outcome to be
        recorded. If the outcome stands all the same, it is returned, and the next `await` is cancelled.
        """
        if self.ended:
            raise RuntimeError(ENDED)
        observer = current_observer.get()
        if not isinstance(observer, _Function) or observer.step is not self:
            observer = self._handler
        caller, context, call = observer.current_task, copy_context(), _Call(function)
        context.run(current_branch.set, caller.branch)
        context.run(remote_caller.set, RemoteCaller(caller.deadlines(), sys.exception()))
        self.link.to_trio(partial(self._start, call, context))
        task = asyncio.current_task()
        assert task is not None
        earlier_cancellations = task.cancelling()
        observer.waits += 1
        try:
            cancelled = await self._wait_for(call)
        finally:
            observer.waits -= 1
        assert call.result is not None
        if isinstance(call.result, outcome.Error):
            if (failure := without(call.result.error, trio.Cancelled)) is None:
                # By that cause, a retry knows which call a `TimeoutError` came from.
                raise cancelled or asyncio.CancelledError() from call.result.error
            call.result = outcome.Error(failure)
        if cancelled is not None:
            self.link.loop.call_soon(_cancel_again, task, earlier_cancellations, *cancelled.args[:1])
        return call.result.unwrap()

    async def _wait_for(self, call: _Call) -> asyncio.CancelledError | None:
        """Wait for its result. Returns the cancellation that came meanwhile."""
        cancelled = None
        while call.result is None:
            call.waiter = waiter = _Waiter()
            try:
                await waiter
            except asyncio.CancelledError as error:
                if cancelled is None:
                    self.link.to_trio(
                        partial(call.scope.cancel, BY_A_SIBLING if waiter.by_a_sibling else None)
                    )
                cancelled = error
        return cancelled


def _cancel_again(task: asyncio.Task[Any], earlier: int, message: Any = None) -> None:
    """Deliver a cancellation that was put off, unless the block that it was meant for has been left."""
    if task.cancelling() > earlier:
        task.uncancel()
        task.cancel(message)


def _itself(value: Any) -> Any:
    return value
