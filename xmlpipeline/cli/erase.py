"""The command that erases threads."""

from collections.abc import Sequence

import click
import trio

from xmlpipeline.cli.options import Remote, remote_command
from xmlpipeline.cli.terminal import echo_err
from xmlpipeline.client import ClientError

AT_ONCE = 100
"""Erasures that come together share one rewriting of a SQLite journal."""


@remote_command
@click.argument("thread_ids", metavar="THREAD...", nargs=-1, required=True)
async def erase(remote: Remote, thread_ids: Sequence[str]) -> None:
    """Erase threads that have ended. It cannot be undone."""
    limiter, failures = trio.CapacityLimiter(AT_ONCE), list[ClientError]()

    async def erase_one(thread_id: str) -> None:
        try:
            async with limiter:
                await remote.client.erase(thread_id)
        except ClientError as error:
            failures.append(error)
        else:
            remote.report({"thread_id": thread_id, "status": "erased"}, f"Erased {thread_id}")

    async with trio.open_nursery() as nursery:
        for thread_id in dict.fromkeys(thread_ids):
            nursery.start_soon(erase_one, thread_id)
    if failures:
        *others, last = {str(error): error for error in failures}.values()
        for error in () if remote.as_json else others:
            echo_err(f"Error: {error}")
        raise last
