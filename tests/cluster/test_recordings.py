"""Steps and exports across nodes."""

from tests.cluster.rig import nodes
from tests.support.server import eventually


async def test_every_node_shows_a_step_while_it_waits_and_after_it_has_ended(store, world):
    async with nodes(store, "ab", world.config) as (a, b):
        sent = await a.inject("waiter", {"text": ""})
        thread = f"/threads/{sent['thread_id']}"
        step = f"{thread}/steps/{sent['message_id']}"

        async def calls():
            return (await b.get(step))["calls"]

        assert [(call["name"], call["outcome"]) for call in await eventually(calls)] == [("go", "open")]
        await b.post(f"{thread}/signals/go", {"value": "now"})
        await b.finished_thread(sent["thread_id"])
        assert [call["value"] for call in await calls()] == ["now"]
        assert await a.get(step) == await b.get(step)
        assert await a.get(f"{thread}/export") == await b.get(f"{thread}/export")
