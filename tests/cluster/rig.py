"""Nodes in this process, each with its own server and its own connections to one PostgreSQL."""

from collections import defaultdict
from contextlib import AsyncExitStack, asynccontextmanager
from pathlib import Path

import trio

from tests.support.kernel import Note, agent
from tests.support.server import eventually, serving
from xmlpipeline import open_organism
from xmlpipeline.config import config_from_mapping
from xmlpipeline.pump import Injection


class World:
    """What the handlers of all nodes share with a test."""

    def __init__(self):
        self.starts = []
        """Of `gate`, each as node, text and attempt."""
        self.gates = defaultdict(trio.Event)

    def agents(self, node):
        async def where(payload, ctx):
            ctx.state["count"] = ctx.state.get("count", 0) + 1
            return Note(f"{payload.text} {ctx.state['count']} on {node}")

        async def gate(payload, ctx):
            self.starts.append((node, payload.text, ctx.attempt))
            await self.gates[payload.text].wait()
            return Note(f"{payload.text} on {node}")

        async def waiter(payload, ctx):
            return Note(f"{await ctx.wait_for('go')} on {node}")

        async def napper(payload, ctx):
            await ctx.sleep(float(payload.text))
            return Note(f"woke on {node}")

        async def flaky(payload, ctx):
            if ctx.attempt == 1:
                raise ValueError("not yet")
            return Note(f"mended on {node}")

        async def talker(payload, ctx):
            for word in payload.text.split():
                ctx.emit("token", text=word)
                await trio.lowlevel.checkpoint()
            return Note("said")

        async def front(payload, ctx):
            ctx.send("gate", payload)

        return [
            *(agent(handler.__name__, handler) for handler in (where, waiter, napper, flaky, talker)),
            agent("gate", gate, concurrency=2),
            agent("front", front, "gate"),
            agent("guarded", where, approval=True),
        ]

    def config(self, node, **sections):
        return {"organism": {"name": "test", "grace": 0}, "agents": self.agents(node), **sections}


@asynccontextmanager
async def node(store, name, config, directory=Path(__file__).parent):
    spec = config if isinstance(config, Path) else config_from_mapping(config, directory)
    async with open_organism(spec, store=store, node=name) as organism, serving(organism) as server:
        yield server


@asynccontextmanager
async def nodes(store, names, config, directory=Path(__file__).parent):
    """`config` is called with each name. The nodes have heard from each other when this yields."""
    async with AsyncExitStack() as stack:
        servers = [await stack.enter_async_context(node(store, n, config(n), directory)) for n in names]
        await acquainted(*servers)
        yield servers


async def acquainted(*servers):
    def heard(server):
        return sum(peer.digest is not None for peer in server.organism.pump._engine.remotes)

    await eventually(lambda: all(heard(server) == len(servers) - 1 for server in servers))


async def start(server, to, text="", **fields):
    return (await server.inject(to, {"text": text}, **fields))["thread_id"]


async def start_on(server, name, to, text=""):
    """A thread that only the named node may run."""
    return (await server.organism.pump.inject(Injection(to, Note(text), node=name))).thread_id


async def said(server, thread_id):
    """The texts that reached the console, once the thread has ended."""
    thread = await server.finished_thread(thread_id)
    return [message["payload"]["text"] for message in thread["messages"] if message["to"] == "console"]


async def shows(server, name, **fields):
    async def reached():
        return fields.items() <= (await server.get(f"/agents/{name}")).items()

    await eventually(reached)


async def refusal(server, path, body=None, **options):
    reply = await server.http.post(f"/api/v1{path}", json=body, **options)
    return reply.status_code, reply.json().get("message")
