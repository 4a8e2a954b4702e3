"""One model call with no organism around it."""

from contextlib import aclosing, asynccontextmanager, nullcontext
from pathlib import Path

from xmlpipeline.config import config_from_mapping
from xmlpipeline.models.aliases import AliasFactory, fallback_chain
from xmlpipeline.models.chat import Prompt, Turn
from xmlpipeline.models.retry import ModelCall

HELLO = Prompt(turns=(Turn("user", "Hello"),))


class RecordingMeter:
    """A meter with no budget, which records what it is told."""

    def __init__(self):
        self.deltas = []
        self.failures = []

    async def check_user_budget(self):
        pass

    @asynccontextmanager
    async def reserve(self, alias, prompt, least, wanted):
        yield wanted

    def begin(self, calls_in_text):
        pass

    def traced(self, alias, prompt, buffer):
        return nullcontext([])

    def delta(self, alias, channel, text):
        self.deltas.append((channel, text))

    def charge(self, alias, usage):
        return usage

    def failed(self, alias, reason):
        self.failures.append(reason)

    def cancelled(self, alias, usage, text):
        self.failures.append("cancelled")


def configured(**aliases):
    agents = [{"name": "a", "model": next(iter(aliases))}]
    return config_from_mapping({"models": aliases, "agents": agents}, Path(__file__).parent)


async def complete(alias, prompt=HELLO, meter=None, providers=None, **fallbacks):
    spec = configured(main={**alias, "fallback": list(fallbacks)}, **fallbacks)
    async with aclosing(AliasFactory(providers and providers.get)) as factory:
        aliases = await factory.build(spec.models, {})
        return await ModelCall(prompt, meter or RecordingMeter(), spec.redact).make(
            fallback_chain("main", aliases)
        )
