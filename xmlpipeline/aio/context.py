"""The Context of a handler that runs on asyncio. It is made from `Context`, so it has all that that has."""

import asyncio
import inspect
from collections.abc import Awaitable, Callable
from contextvars import copy_context
from functools import partial, wraps
from typing import Any

import attrs
import trio

from xmlpipeline.aio.loop import AsyncioThread, run_on
from xmlpipeline.aio.step import AsyncioStep
from xmlpipeline.aio.trio_thread import call_and_block
from xmlpipeline.pump import Context
from xmlpipeline.pump.registry import is_async
from xmlpipeline.pump.replay.operations import Delegated
from xmlpipeline.settings import AgentSpec


def on_asyncio(thread: AsyncioThread, agent: AgentSpec) -> AgentSpec:
    """The agent as the kernel runs it: with a handler that runs its own on the thread's loop."""
    handler = agent.handler
    assert handler is not None

    async def bridged(payload: Any, ctx: Context) -> Any:
        step = AsyncioStep(ctx._step, ctx._root, thread.loop)
        return await step.run(handler, payload, AsyncioContext(ctx, step))

    if (approval := agent.approval_function) is not None and is_async(inspect.unwrap(approval)):

        async def bridged_approval(payload: Any) -> Any:
            return await run_on(thread.loop, partial(approval, payload))

        agent = attrs.evolve(agent, approval_function=bridged_approval)
    return attrs.evolve(agent, loop="asyncio", handler=bridged)


class AsyncioContext(Context):
    """Passes each call to the step's own Context, on trio. `bridge` makes the members that are not here."""

    __slots__ = ("_asyncio", "_inner")

    def __init__(self, inner: Context, step: AsyncioStep) -> None:
        super().__init__(inner._step, inner._root)
        self._inner = inner
        self._asyncio = step

    def once(self, key: str, fn: Callable[..., Any], *args: Any) -> Any:
        function = Delegated(fn, self._asyncio.call_function) if callable(fn) else fn
        return self._coroutine("once", partial(self._inner.once, key, function, *args))

    def resource(self, name: str) -> Any:
        return self._inner.resource(name)  # Any thread may.

    def _coroutine(self, name: str, call: Callable[[], Awaitable[Any]]) -> Any:
        coroutine: Any = self._await(name, call)
        coroutine.__name__, coroutine.__qualname__ = name, f"Context.{name}"
        self._step.coroutines.append(coroutine)
        return coroutine

    async def _await(self, name: str, call: Callable[[], Awaitable[Any]]) -> Any:
        if trio.lowlevel.in_trio_task():  # From a plain `def` handler, by `trio.from_thread.run`.
            return await call()
        if asyncio.get_running_loop() is not self._asyncio.link.loop:
            raise RuntimeError(f"ctx.{name} was awaited on another event loop than the handler's")
        return await self._asyncio.call(call)


def bridge(name: str, member: object) -> object:
    """The counterpart of a member of `Context`. Raises `TypeError` for a kind that has none."""
    if isinstance(member, property) and member.fset is None:
        return property(lambda ctx: getattr(ctx._inner, name), doc=member.__doc__)
    function = inspect.unwrap(member) if inspect.isfunction(member) else None
    if function is None or inspect.isgeneratorfunction(function) or inspect.isasyncgenfunction(function):
        raise TypeError(f"Context.{name} is neither a plain method, an async one nor a read-only property")

    @wraps(function)
    def awaited(ctx: AsyncioContext, /, *args: Any, **kwargs: Any) -> Any:
        return ctx._coroutine(name, partial(getattr(ctx._inner, name), *args, **kwargs))

    @wraps(function)
    def plain(ctx: AsyncioContext, /, *args: Any, **kwargs: Any) -> Any:
        call = partial(copy_context().run, getattr(ctx._inner, name), *args, **kwargs)
        return call_and_block(ctx._asyncio.link.token, call)

    return awaited if inspect.iscoroutinefunction(function) else plain


for _name, _member in vars(Context).items():
    if not _name.startswith("_") and _name not in vars(AsyncioContext):
        setattr(AsyncioContext, _name, bridge(_name, _member))
