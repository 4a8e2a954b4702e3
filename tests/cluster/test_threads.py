"""Keys, delays and starts across nodes."""

import trio

from tests.cluster.rig import node, nodes, said
from tests.support.kernel import Note, agent
from tests.support.server import eventually
from xmlpipeline.pump import Injection


async def test_200_callers_with_one_new_key_make_one_thread_and_each_gets_its_own_reply(store, world):
    outcomes = {}

    async def call(number):
        organism = servers[number % 3].organism
        outcomes[number] = await organism.inject(
            "where", Note(str(number)), thread_key="k", wait_until="reply"
        )

    async with nodes(store, "abc", world.config) as servers:
        with trio.fail_after(60):
            async with trio.open_nursery() as callers:
                for number in range(200):
                    callers.start_soon(call, number)
        assert (await servers[0].get("/threads"))["total"] == 1
    replies = [reply["text"].split() for number in range(200) for reply in outcomes[number].replies]
    assert [int(words[0]) for words in replies] == list(range(200))
    assert sorted(int(words[1]) for words in replies) == list(range(1, 201))


async def test_batches_that_share_new_keys_do_not_wait_for_each_other(store, world):
    keys = [f"k{number}" for number in range(20)]
    async with nodes(store, "ab", world.config) as (a, b):
        with trio.fail_after(30):
            async with trio.open_nursery() as callers:
                for server, order in ((a, keys), (b, keys[::-1]), (a, keys[::-3])):
                    batch = [Injection("where", {}, thread_key=key) for key in order]
                    callers.start_soon(server.organism.pump.inject_all, batch)
        assert sorted(thread["key"] for thread in (await a.get("/threads"))["threads"]) == sorted(keys)


async def test_a_thread_of_another_node_takes_starts_tags_and_delays_and_hands_them_on(store, world):
    async def starter(payload, ctx):
        ctx.start("where", payload, thread_key="k", tags={"by": "start"})

    async def broken(payload, ctx):
        raise ValueError("no")

    async def silent(payload, ctx):
        await ctx.sleep(0.05)

    def config(name):
        agents = [*world.agents(name), agent("starter", starter, "where"), agent("broken", broken)]
        agents.append(agent("silent", silent))
        return world.config(name) | {"agents": agents}

    async with node(store, "b", config("b")) as b:
        await b.organism.pump.pause("napper")
        async with node(store, "a", config("a")) as a:
            first = await a.inject("where", {"text": "kept"}, thread_key="k", after="1d")
            thread_id = first["thread_id"]
            source = await b.inject("starter", {"text": "started"}, wait=True)
            answer = await b.inject("where", {"text": "asked"}, thread_key="k", wait_until="reply")
            assert [reply["payload"]["text"] for reply in answer["replies"]] == ["asked 2 on a"]
            answer = await b.inject("broken", {}, thread_key="k", wait_until="reply")
            assert (answer["status"], answer["error"]) == ("active", "broken: ValueError: no")
            with trio.fail_after(30):
                answer = await b.organism.inject("silent", {}, thread_key="k", wait_until="reply")
            assert (answer.status, answer.error, answer.replies) == ("active", None, [])
            thread = await b.get(f"/threads/{thread_id}")
            assert (thread["tags"], thread["started_by"]) == ({"by": "start"}, [source["thread_id"]])

            await b.inject("napper", {"text": "0"}, thread_key="k", after=0.3)
            dropped = await b.http.delete(f"/api/v1/threads/{thread_id}/messages/{first['message_id']}")
            assert dropped.status_code == 200
        await eventually(lambda: thread_id in b.organism.pump._engine.threads.live)
        await b.organism.pump.resume("napper")
        assert await said(b, thread_id) == ["started 1 on a", "asked 2 on a", "woke on b"]
