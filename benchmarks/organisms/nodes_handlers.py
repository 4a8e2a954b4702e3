"""A handler that holds its slot while it waits, as one that calls a service does."""

from typing import Any

import trio

from xmlpipeline import Context


async def wait(payload: dict[str, Any], ctx: Context) -> dict[str, str]:
    await trio.sleep(0.05)
    return {"text": payload["text"]}
