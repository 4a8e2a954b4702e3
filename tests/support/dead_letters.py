"""Agents that leave each kind of dead letter. Each takes `{text}`.

`fails` fails its first attempt. The others ask the agents that the words of the text name, each the next.
"""

from tests.support.server import eventually
from xmlpipeline import AgentError


async def _ask_next(payload, ctx):
    to, _, rest = payload["text"].partition(" ")
    return await ctx.ask(to, {"text": rest})


async def fails(payload, ctx):
    if ctx.attempt == 1:
        raise ValueError("out of order")
    return {"text": "mended"}


async def relays(payload, ctx):
    """Fails with the agent that it asks."""
    return await _ask_next(payload, ctx)


async def copes(payload, ctx):
    try:
        return await _ask_next(payload, ctx)
    except AgentError:
        return {"text": await ctx.once("fall back", lambda: "coped")}


async def copes_then_waits(payload, ctx):
    await copes(payload, ctx)
    return {"text": await ctx.wait_for("go")}


async def hesitates(payload, ctx):
    """Waits with no success since the failure, so it has not gone on yet."""
    try:
        return await _ask_next(payload, ctx)
    except AgentError:
        return {"text": await ctx.wait_for("go")}


async def wavers(payload, ctx):
    """Takes another course when it is retried, as new code would."""
    await ctx.once(f"<b>attempt {ctx.attempt}", int)
    return await fails(payload, ctx)


AGENTS = [
    {"name": f.__name__, "handler": f"{__name__}.{f.__name__}", "payload": {"text": "str"}, "peers": ["*"]}
    for f in (fails, relays, copes, copes_then_waits, hesitates, wavers)
]


def organism(**sections):
    return {"organism": {"name": "test", "grace": 0}, "agents": AGENTS, **sections}


async def start(server, chain, **fields):
    """Send along a chain of agents, and return the thread once it has ended or waits for a signal."""
    to, _, text = chain.partition(" ")
    return await at_rest(server, (await server.inject(to, {"text": text}, **fields))["thread_id"])


async def at_rest(server, thread_id):
    async def read():
        thread = await server.get(f"/threads/{thread_id}")
        queued = sum(message["status"] == "queued" for message in thread["messages"])
        waits = queued and queued == len(thread["waiting_for"])
        # Read again, because the parts of one answer may be of different moments.
        return (thread["status"] != "active" or waits) and await server.get(f"/threads/{thread_id}")

    return await eventually(read)


def letters(thread):
    """Each dead letter's agent, and whether it is handled."""
    return [(message["to"], message["handled"]) for message in thread["messages"] if "handled" in message]


def ids(thread, *agents):
    return [message["id"] for message in thread["messages"] if message["to"] in agents]
