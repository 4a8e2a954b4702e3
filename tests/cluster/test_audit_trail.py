from tests.cluster.rig import nodes, start_on
from xmlpipeline.pump import Injection


async def test_who_injected_and_who_steered_is_the_same_at_every_node(store, world):
    async with nodes(store, "ab", world.config) as (a, b):
        thread_id = await start_on(b, "b", "waiter")
        await a.organism.pump.inject(Injection("waiter", {"text": ""}, thread_id, by="ann\0"))
        await a.post(f"/threads/{thread_id}/kill")
        messages = (await b.get(f"/threads/{thread_id}"))["messages"]
        assert [message.get("by") for message in messages] == [None, "ann\ufffd"]
        [entry] = (await b.get("/audit"))["entries"]
        assert (entry["action"], entry["target"], entry["confirmed"]) == ("thread.kill", thread_id, True)
