"""Handlers for the organisms that the office's tests watch."""

import attrs
import trio


@attrs.frozen
class Order:
    text: str
    number: int = 0


async def obey(payload: Order, ctx):
    """Takes up the state that the text names, or else answers with it."""
    if payload.text == "work":
        await trio.sleep_forever()
    if payload.text == "wait":
        await ctx.wait_for("ever")
    if payload.text.startswith("fail"):
        raise ValueError(payload.text)
    return payload
