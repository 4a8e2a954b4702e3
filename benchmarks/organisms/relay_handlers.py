"""Three hops, of which the last checks what the first two did."""

import attrs

from xmlpipeline import Context, Forward


@attrs.frozen
class Hop:
    number: int
    text: str


async def first(hop: Hop, ctx: Context) -> Forward:
    return Forward("second", Hop(hop.number, hop.text + "a"))


async def second(hop: Hop, ctx: Context) -> Forward:
    return Forward("third", Hop(hop.number, hop.text + "b"))


async def third(hop: Hop, ctx: Context) -> None:
    if not hop.text.endswith(f"{hop.number}ab"):
        raise ValueError(f"wrong text for conversation {hop.number}")


async def waiter(hop: Hop, ctx: Context) -> None:
    await ctx.wait_for("go")
