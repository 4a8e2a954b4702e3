"""One model call with no organism around it."""

from contextlib import aclosing, asynccontextmanager
from pathlib import Path

from xmlpipeline.config import config_from_mapping
from xmlpipeline.models.aliases import Clients, chain
from xmlpipeline.models.chat import Prompt, Turn
from xmlpipeline.models.retry import Call

HELLO = Prompt(turns=(Turn("user", "Hello"),))


class Notebook:
    """An account with no limit, which notes what it is told."""

    def __init__(self):
        self.pieces = []
        self.broken = []

    @asynccontextmanager
    async def reserve(self, least, wanted):
        yield wanted

    def piece(self, alias, channel, text):
        self.pieces.append((channel, text))

    def charge(self, alias, usage):
        pass

    def failed(self, alias, reason):
        self.broken.append(reason)

    def cancelled(self, alias, usage, text):
        self.broken.append("cancelled")


def configured(**aliases):
    agents = [{"name": "a", "model": next(iter(aliases))}]
    return config_from_mapping({"models": aliases, "agents": agents}, Path(__file__).parent)


async def complete(alias, prompt=HELLO, notebook=None, stand_ins=None, **fallbacks):
    spec = configured(main={**alias, "fallback": list(fallbacks)}, **fallbacks)
    async with aclosing(Clients(stand_ins and stand_ins.get)) as clients:
        aliases = await clients.aliases(spec.models, {})
        return await Call(prompt, notebook or Notebook(), spec.redact).make(chain("main", aliases))
