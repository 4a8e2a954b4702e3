"""Small organisms made in code, and ways to look at them."""

import asyncio
import json
import math
from pathlib import Path

import attrs
import trio

from xmlpipeline import open_organism
from xmlpipeline.config import config_from_mapping
from xmlpipeline.journal import Query
from xmlpipeline.pump import Injection

ORGANISM = {"name": "test", "grace": 0}


@attrs.frozen
class Note:
    text: str = ""


def agent(name, handler, *peers, **settings):
    return {"name": name, "handler": handler, "payload_class": Note, "peers": list(peers), **settings}


def running(store, *agents, **settings):
    config = {"agents": list(agents), **settings, "organism": {**ORGANISM, **settings.get("organism", {})}}
    return open_organism(config_from_mapping(config, Path(__file__).parent), store=store)


async def echo(payload, ctx):
    return payload


async def hang(payload, ctx):
    await (trio if trio.lowlevel.in_trio_task() else asyncio).sleep(math.inf)


async def start(organism, to, text="", thread_id=None):
    """Inject without waiting, and return the thread's id."""
    return (await organism.pump.inject(Injection(to, Note(text), thread_id))).thread_id


async def until(condition, timeout=30):
    with trio.fail_after(timeout):
        while True:
            result = condition()
            if result := await result if hasattr(result, "__await__") else result:
                return result
            await trio.sleep(0.005)


async def in_state(organism, name, state):
    await until(lambda: organism.pump.status(name).state == state)


async def ended(organism, thread_id):
    with trio.fail_after(60):
        return await organism.pump.finished(thread_id)


async def history(organism, thread_id):
    """Each message as (from, to, status)."""
    page = await organism.journal.thread_messages(thread_id, Query(limit=1000))
    return [(m.sender, m.recipient, m.progress.status) for m in page.items]


async def said(organism, thread_id):
    """The texts that reached the console."""
    return [json.loads(m.view)["text"] for m in await organism.journal.replies(thread_id, 0, "console")]


async def with_status(organism, status):
    """Oldest first."""
    return (await organism.journal.messages(Query(status=status))).items[::-1]


async def events(organism, thread_id, *kinds):
    return [event.fields for event in await organism.journal.thread_events(thread_id, *kinds)]
