"""A small organism for the loop's tests: a clerk whom a model drives, and tools that note their calls."""

from contextlib import asynccontextmanager
from pathlib import Path

import trio

from xmlpipeline import open_organism
from xmlpipeline.config import config_from_mapping

NOWHERE = {"provider": "openai", "model": "m", "base_url": "http://127.0.0.1:9"}


class Shop:
    def __init__(self):
        self.calls = []

    async def add(self, payload, ctx):
        self.calls.append(("add", payload.a, payload.b))
        return {"sum": payload.a + payload.b}

    async def pay(self, payload, ctx):
        self.calls.append(("pay", payload.amount))
        if payload.amount > 100:
            raise ValueError("not enough money")
        return {"text": "paid"}

    def config(self, alias=NOWHERE, *, agents=(), top=None, **clerk):
        add = {"payload": {"a": "int", "b": "int"}, "reply": {"sum": "int"}, "handler": self.add}
        return {
            "store": "memory",
            "models": {"smart": alias},
            "agents": [
                {"name": "clerk", "model": "smart", "prompt": "Serve.", "peers": ["add", "pay"], **clerk},
                {"name": "add", "description": "Adds two numbers", **add},
                {"name": "pay", "payload": {"amount": "int"}, "handler": self.pay},
                *agents,
            ],
            **(top or {}),
        }


@asynccontextmanager
async def running(config, **options):
    async with open_organism(config_from_mapping(config, Path(__file__).parent), **options) as organism:
        yield organism


async def events(organism, thread_id, kind):
    found = await organism.journal.events_after(0, 10_000)
    return [event for event in found if event.thread_id == thread_id and event.kind == kind]


async def until(condition):
    with trio.fail_after(30):
        while not (value := await condition()):  # noqa: ASYNC110
            await trio.sleep(0.01)
    return value
