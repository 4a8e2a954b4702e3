"""The tools of the test organism."""

from pathlib import Path

import attrs
import trio

from xmlpipeline import Secret


async def calculator(payload, ctx):
    if "42 * 17" not in payload.question:
        raise ValueError("too hard")
    return {"text": "714"}


async def web_search(payload, ctx):
    return {"text": f"{payload.query}: " + "found " * 2000}


async def gate(payload, ctx):
    """Holds a task in flight until the test signals its name."""
    await ctx.wait_for(payload.name)
    return {"text": "opened"}


async def pay(payload, ctx):
    await trio.Path(Path(payload.receipt)).write_text("paid")
    return {"text": "paid"}


async def double(payload, ctx):
    return {"text": str(2 * payload.number)}


@attrs.frozen
class Login:
    user: str
    password: Secret


async def login(payload: Login, ctx):
    return {"text": "welcome"}
