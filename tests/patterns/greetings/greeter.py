"""The built-in agent, and the service that it uses."""

import attrs

from xmlpipeline.patterns.kernel import Context, System

from .config import GreetingsSpec

GREETER = "system.greeter"


@attrs.frozen
class Visitor:
    name: str


@attrs.frozen
class Greeting:
    text: str


@attrs.frozen
class Phrasebook:
    spec: GreetingsSpec

    def greeting(self, name: str) -> str:
        return " ".join([*[self.spec.word] * self.spec.times, name])


async def greet(visitor: Visitor, ctx: Context) -> Greeting:
    return Greeting(System(ctx).service(Phrasebook).greeting(visitor.name))
