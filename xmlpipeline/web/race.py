"""A race of tasks."""

from collections.abc import Awaitable, Callable

import trio


async def race(*tasks: Callable[[], Awaitable[None]]) -> None:
    """Run the tasks until one of them ends, and cancel the others."""

    async def run(task: Callable[[], Awaitable[None]]) -> None:
        await task()
        nursery.cancel_scope.cancel()

    async with trio.open_nursery() as nursery:
        for task in tasks:
            nursery.start_soon(run, task)
