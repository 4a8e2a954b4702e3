"""Tests of handlers under both loops: the fixture `loop`, and trio's words for what asyncio has as well.

On asyncio each is the standard library's own thing: `asyncio.timeout`, `TaskGroup` and so on.
"""

import asyncio
import math
from contextlib import asynccontextmanager
from types import SimpleNamespace

import pytest
import trio

from tests.support import kernel


@pytest.fixture(params=["trio", "asyncio"])
def loop(request, monkeypatch):
    """The loop of the handlers in each organism of `kernel.running`."""
    monkeypatch.setitem(kernel.ORGANISM, "loop", request.param)
    return request.param


def library():
    return trio if trio.lowlevel.in_trio_task() else asyncio


async def sleep(seconds):
    await library().sleep(seconds)


async def checkpoint():
    await sleep(0)


def move_on_after(seconds):
    return trio.move_on_after(seconds) if library() is trio else _Timeout(seconds, raises=False)


def fail_after(seconds):
    return trio.fail_after(seconds) if library() is trio else _Timeout(seconds, raises=True)


def cancel_scope():
    return move_on_after(math.inf)


TOO_SLOW = (trio.TooSlowError, TimeoutError)
CANCELLED = (trio.Cancelled, asyncio.CancelledError)


def open_nursery():
    return trio.open_nursery() if library() is trio else _task_group()


async def sleep_through_cancellation(seconds):
    if library() is trio:
        with trio.CancelScope(shield=True):
            await trio.sleep(seconds)
        return
    sleeping = asyncio.ensure_future(asyncio.sleep(seconds))
    try:
        await asyncio.shield(sleeping)
    except asyncio.CancelledError:
        await sleeping


@asynccontextmanager
async def _task_group():
    with cancel_scope() as scope:
        async with asyncio.TaskGroup() as group:

            def start_soon(function, *args, name=None):
                coroutine = function(*args)
                coroutine.__qualname__ = name or coroutine.__qualname__
                group.create_task(coroutine)

            yield SimpleNamespace(start_soon=start_soon, cancel_scope=scope)


class _Timeout:
    """`asyncio.timeout` in a plain `with`: it never waits as it is entered or left."""

    def __init__(self, seconds, raises):
        self._timeout = asyncio.timeout(None if seconds == math.inf else seconds)
        self._raises = raises
        self.cancelled_caught = False

    def cancel(self):
        if not self._timeout.expired():
            self._timeout.reschedule(0)

    def __enter__(self):
        _finish(self._timeout.__aenter__())
        return self

    def __exit__(self, *error):
        try:
            _finish(self._timeout.__aexit__(*error))
        except TimeoutError:
            self.cancelled_caught = True
            if self._raises:
                raise
        return self.cancelled_caught


def _finish(coroutine):
    with pytest.raises(StopIteration):
        coroutine.send(None)
