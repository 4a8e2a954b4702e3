"""AG-UI and MCP behind a balancer: each request may reach another node than the one that has the thread."""

import json
from itertools import cycle

import trio

from tests.cluster.rig import nodes
from tests.support.ag_ui import Chat
from tests.support.kernel import Note, agent
from xmlpipeline.pump import Injection, System


async def test_a_chat_streams_waits_and_is_cancelled_through_a_node_that_does_not_run_it(store, world):
    heard = trio.Event()

    async def talker(payload, ctx):
        said = {"call_id": "call", "inject_id": System(ctx).message.inject_id, "answer": True}
        ctx.emit("token", text="Hello", **said)
        await heard.wait()
        return Note("Hello there")

    def config(name):
        return world.config(name) | {"agents": [*world.agents(name), agent("speaker", talker)]}

    async with nodes(store, "ab", config) as (a, b):
        first = await a.organism.pump.inject(Injection("where", Note("x"), node="a", thread_key="chat"))
        await a.finished_thread(first.thread_id)
        chat = Chat(b, "speaker")
        async with chat.running("Hi") as run:
            assert (await run.until("TEXT_MESSAGE_CONTENT"))["delta"] == "Hello"
            heard.set()
            await run.end()
        chat.agent = "guarded"
        async with chat.running("May I?") as run:
            await run.until("STEP_STARTED")
            await b.organism.pump.cancel(run.thread_id)
            assert (await run.end())["outcome"] == {"type": "cancelled"}
        assert chat.texts == ["x", "x 1 on a", "Hi", "Hello there", "May I?"]


async def test_the_requests_of_one_mcp_client_may_go_to_each_node_in_turn(store, world):
    async def request(method, **params):
        body = {"jsonrpc": "2.0", "id": 1, "method": method, "params": params}
        headers = {"accept": "application/json, text/event-stream"}
        reply = await next(balancer).http.post("/mcp", json=body, headers=headers)
        return json.loads(reply.text.partition("data: ")[2])["result"]

    async with nodes(store, "ab", lambda name: world.config(name, mcp_server={"agents": ["where"]})) as both:
        balancer, client = cycle(both), {"name": "test", "version": "1"}
        await request("initialize", protocolVersion="2025-11-25", capabilities={}, clientInfo=client)
        assert [tool["name"] for tool in (await request("tools/list"))["tools"]] == ["where"]
        for key, count in [("1", 1), ("1", 1), ("2", 2), ("3", 3)]:
            meta = {"xmlpipeline/thread_key": "k", "xmlpipeline/idempotency_key": key}
            result = await request("tools/call", name="where", arguments={"text": "x"}, _meta=meta)
            assert result["content"][0]["text"].startswith(f"x {count} on ")
