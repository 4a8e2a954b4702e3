import attrs

from xmlpipeline import Context


@attrs.frozen
class Note:
    text: str


async def order(note: Note, ctx: Context) -> Note:
    ctx.state["orders"] = ctx.state.get("orders", 0) + 1
    first_attempt = await ctx.once("attempt", lambda: ctx.attempt)
    charged = await ctx.ask("charge", note)
    shipped = await ctx.ask("ship", note)
    return Note(f"order {ctx.state['orders']}, attempt {first_attempt}: {charged.text}, {shipped.text}")


async def ship(note: Note, ctx: Context) -> Note:
    if note.text == "later":
        await ctx.sleep(5)
        return Note(f"{await ctx.wait_for('early')} {await ctx.wait_for('late')}")
    return note


async def answer(note: Note, ctx: Context) -> Note:
    return Note("<<DONE>>" if "<<DONE>>" in note.text else f"{ctx.name.partition('/')[0]} says yes")


async def flaky(note: Note, ctx: Context) -> Note:
    if ctx.attempt == 1:
        raise ValueError("not yet")
    return note
