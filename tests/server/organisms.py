"""The organism that the server's tests talk to."""

import attrs
import trio

from xmlpipeline import Forward

KEYS = {"viewer": "viewer-key-0001", "operator": "operator-key-0002", "admin": "admin-key-0003"}
AUTH = {"keys": [{"key_env": f"TEST_{role.upper()}_KEY", "role": role} for role in KEYS]}


def key_of(role):
    return {"X-API-Key": KEYS[role]}


@attrs.frozen
class Greeting:
    name: str


@attrs.frozen
class Text:
    text: str


async def greet(payload, ctx):
    return Forward("shouter", Text(f"Hello, {payload.name}!"))


async def shout(payload, ctx):
    return Text(payload.text.upper())


async def echo(payload, ctx):
    return payload


async def fail_once(payload, ctx):
    if ctx.attempt == 1:
        raise ValueError(f"cannot stand {payload.text}")
    return payload


async def wait_for_go(payload, ctx):
    return Text(str(await ctx.wait_for("go")))


async def hang(payload, ctx):
    await trio.sleep_forever()


async def announce(payload, ctx):
    ctx.emit("progress", text=payload.text)


def agent(name, handler, payload=Text, **settings):
    return {
        "name": name,
        "description": f"The {name}",
        "payload_class": payload,
        "handler": handler,
        **settings,
    }


def organism(*more_agents, **sections):
    agents = [
        agent("greeter", greet, Greeting, peers=["shouter"], agent=True),
        agent("shouter", shout),
        agent("echo", echo),
        agent("flaky", fail_once),
        agent("waiter", wait_for_go),
        agent("hanger", hang),
        agent("announcer", announce),
        agent("guarded", echo, approval=True),
    ]
    return {"organism": {"name": "test", "grace": 0}, "agents": [*agents, *more_agents], **sections}
