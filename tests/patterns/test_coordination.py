from tests.support.server import eventually, serving
from xmlpipeline.journal import Effects, Event
from xmlpipeline.patterns.coordination import follow
from xmlpipeline.pump import System


async def talk(payload, ctx):
    for number in (1, 2):
        ctx.emit("live", number=number)
        told = Event("stored", ctx.thread_id, (), {"number": number})
        await System(ctx).publish("told", Effects(events=[told]))
        if number == 1:
            await ctx.wait_for("go")


async def test_stored_events_do_not_overtake_live_ones_while_the_taker_is_slow():
    async with serving({"agents": [{"name": "talk", "payload": {"text": "str"}, "handler": talk}]}) as server:
        thread_id, taken = (await server.inject("talk", {"text": ""}))["thread_id"], []
        await eventually(lambda: server.organism.journal.waits(thread_id))

        async def take(event):
            taken.append((event.kind, event.fields["number"]))
            if len(taken) == 1:
                await server.post(f"/threads/{thread_id}/signals/go", {})
                await server.finished_thread(thread_id)

        await follow(server.organism.pump, thread_id, {"stored", "live"}, take)
    assert taken == [("stored", 1), ("live", 2), ("stored", 2)]
