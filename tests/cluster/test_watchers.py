"""Every event reaches the watchers of every node."""

import trio

from tests.cluster.rig import nodes, start, start_on
from tests.support.server import eventually
from xmlpipeline.pump.events import AGENT_STEP


async def test_a_watcher_sees_all_nodes_events_once_and_in_order_and_resumes_on_another(store, world):
    async with nodes(store, "abc", world.config) as servers:

        async def inject(server):
            for _ in range(15):
                await start(server, "where")

        seqs, total = [], 3 * 15 * 4
        async with trio.open_nursery() as nursery:
            for server in servers:
                nursery.start_soon(inject, server)
            for server, until in zip(servers, (total // 3, total // 2, total), strict=True):
                async with server.socket(f"/ws?since={len(seqs)}") as socket:
                    await socket.until(event="connected")
                    while len(seqs) < until:
                        if seq := (await socket.receive()).get("seq"):
                            seqs.append(seq)
        assert seqs == list(range(1, total + 1))


async def test_live_events_of_another_node_come_in_their_place_among_the_journalled(store, world):
    words = ["same", "same", "é'?\\\N{GRINNING FACE}" * 4000, *map(str, range(50))]
    async with nodes(store, "ab", world.config) as (a, b), a.socket() as socket:
        await socket.command("subscribe", events=["*", "token"])
        await start_on(b, "b", "talker", " ".join(words))
        await socket.until(event="thread_updated", status="completed")
    told = [e.get("text") or e["message"]["to"] for e in socket.seen if e["event"] in ("token", "message")]
    assert told == ["talker", *words, "console"]
    states = [e["state"] for e in socket.seen if e["event"] == "agent_state" and e["agent"] == "talker"]
    assert states[states.index("processing") :] == ["processing", "idle"]


async def test_an_agent_is_idle_only_when_it_is_on_every_node(store, world):
    async with nodes(store, "ab", world.config) as (a, b), a.socket() as socket:
        await socket.until(event="connected")
        await start_on(b, "b", "gate", "there")
        await socket.until(event="agent_state", state="processing")
        world.gates["here"].set()
        here = await start_on(a, "a", "gate", "here")
        await socket.until(event="thread_updated", thread_id=here)
        assert [e["state"] for e in socket.seen if e["event"] == "agent_state"] == ["processing"]
        world.gates["there"].set()
        await socket.until(event="agent_state", state="idle")


async def test_a_flood_of_live_events_is_cut_and_loses_nothing_journalled(store, world):
    async def flood(payload, ctx):
        for _ in range(50):
            ctx.emit("noise", text="x" * 100_000)

    def config(name):
        return world.config(name) | {
            "agents": [{"name": "flood", "payload": {"text": "str"}, "handler": flood}]
        }

    async with nodes(store, "ab", config) as (a, b), a.socket() as socket:
        await socket.until(event="connected")
        await start(b, "flood")
        await socket.until(event="thread_updated", status="completed")
    assert sum(event["event"] == "noise" for event in socket.seen) == 10


async def test_another_node_s_queue_and_its_messages_ends_are_pushed(store, world):
    async with nodes(store, "ab", world.config) as (a, b), a.socket() as socket:
        await socket.command("subscribe", events=["*", "message_ended"])
        await eventually(lambda: "message_ended" in b.organism.pump._events.demand.anywhere)
        thread = await start_on(b, "b", "gate", "there")
        await b.inject("gate", {"text": "there"}, thread_id=thread)
        await socket.until(event="agent_state", agent="gate", queue_depth=1)
        world.gates["there"].set()
        await socket.until(event="thread_updated", status="completed")
    assert [e["status"] for e in socket.seen if e["event"] == "message_ended"] == ["done", "done"]


async def test_a_watcher_of_one_thread_hears_when_another_node_s_busy_agent_takes_it_up(store, world):
    async with nodes(store, "ab", world.config) as (a, b):
        await start_on(b, "b", "gate", "first")
        thread = await start_on(b, "b", "where")
        async with a.socket(f"/ws?threads={thread}&agents=gate&events=agent_state") as socket:
            await eventually(lambda: AGENT_STEP in b.organism.pump._events.demand.anywhere)
            await b.inject("gate", {"text": "second"}, thread_id=thread)
            await socket.until(event="agent_state", state="processing")
            for name in ("second", "first"):
                world.gates[name].set()
            await socket.until(event="agent_state", state="idle")
