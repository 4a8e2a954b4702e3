"""The agents of hello-world. Each class is a payload, and yields the XSD that checks it."""

import attrs

from xmlpipeline import Context, Forward


@attrs.frozen
class Greeting:
    name: str


@attrs.frozen
class GreetingResponse:
    message: str
    original_sender: str


@attrs.frozen
class ShoutedResponse:
    message: str
    original_sender: str


@attrs.frozen
class Reply:
    text: str


@attrs.frozen
class Welcome:
    text: str
    guests: list[str]


async def greet(payload: Greeting, ctx: Context) -> Forward:
    """Forward hands the work on, and with it the duty to answer."""
    return Forward("shouter", GreetingResponse(f"Hello, {payload.name}!", ctx.sender))


async def shout(payload: GreetingResponse, ctx: Context) -> Forward:
    return Forward("response-handler", ShoutedResponse(payload.message.upper(), payload.original_sender))


async def respond(payload: ShoutedResponse, ctx: Context) -> Reply:
    """A returned payload answers whoever asked; where nobody did, the console."""
    return Reply(payload.message)


async def host(payload: Greeting, ctx: Context) -> Welcome:
    """Asks the three above for a greeting, and remembers everyone whom it has met in this thread."""
    greeting = await ctx.ask("greeter", payload, timeout=30)
    guests = ctx.state.setdefault("guests", [])
    guests.append(payload.name)
    return Welcome(greeting.text, guests)


def initials(name: str, separator: str = ".") -> str:
    """A plain function can be an agent too: its parameters are the payload, and its result is the reply."""
    return "".join(word[0].upper() + separator for word in name.split())
