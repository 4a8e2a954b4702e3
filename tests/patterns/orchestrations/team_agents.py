"""The agents of the test organism."""

from pathlib import Path

import attrs
import trio

from xmlpipeline import Secret


async def billing(payload, ctx):
    return {"text": f"billed: {payload.question}"}


async def shout(payload, ctx):
    return {"text": payload.text.upper()}


async def broken(payload, ctx):
    raise ValueError("out of order")


async def gate(payload, ctx):
    """Holds its delegation open until the test signals `go`."""
    await ctx.wait_for("go")
    return {"text": f"{payload.text}, let through"}


async def tally(payload, ctx):
    """Leaves a mark outside the journal each time that it runs."""
    async with await trio.open_file(Path(__file__).with_name("marks"), "a") as marks:
        await marks.write("x")
    return {"text": "counted"}


async def double(payload, ctx):
    return {"text": str(2 * payload.number)}


@attrs.frozen
class Login:
    user: str
    password: Secret


async def login(payload: Login, ctx):
    return {"text": f"welcome, {payload.user} ({len(payload.password)})"}


async def guard(payload, ctx):
    return {"action": "deny" if payload.agent == "shout" else "allow", "reason": f"no {payload.agent}"}


async def patron(payload, ctx):
    return {"text": (await ctx.ask("poet", {"topic": payload.text})).text}
