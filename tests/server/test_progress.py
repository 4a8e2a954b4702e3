"""What a GUI is told of queues, of messages' ends and of agents on which threads overlap."""

from contextlib import asynccontextmanager

import pytest

from tests.server.organisms import organism
from tests.support.server import eventually, serving
from xmlpipeline.pump import engine

TEXT = {"text": "x"}


@asynccontextmanager
async def watching(server, query):
    async with server.socket(f"/ws?{query}") as socket:
        await socket.until(event="connected")
        yield socket


async def test_a_queue_s_depth_is_pushed_as_it_grows_and_shrinks(store):
    async with serving(organism(store=store)) as server:
        await server.post("/agents/echo/pause")
        earlier = await server.inject("echo", TEXT)
        async with watching(server, "agents=echo&events=agent_state") as socket:
            await server.post(f"/threads/{earlier['thread_id']}/kill")
            await socket.until(queue_depth=0)
            for _ in range(3):
                await server.inject("echo", TEXT)
            await socket.until(queue_depth=3, state="idle", paused=True)
            await server.post("/agents/echo/resume")
            await socket.until(queue_depth=0, state="idle")


async def test_a_message_s_end_comes_before_its_thread_s_and_only_to_those_who_ask(store):
    async with (
        serving(organism(store=store)) as server,
        watching(server, "events=*,message_ended") as socket,
        watching(server, "") as plain,
    ):
        for to, status in (("announcer", "done"), ("flaky", "failed"), ("hanger", "dropped")):
            sent = await server.inject(to, TEXT)
            if to == "hanger":
                await server.post(f"/threads/{sent['thread_id']}/kill")
            await socket.until(event="message_ended", id=sent["message_id"], agent=to, status=status)
            for each in (socket, plain):
                await each.until(event="thread_updated", thread_id=sent["thread_id"])
    assert "message_ended" not in {event["event"] for event in plain.seen}


async def test_nothing_is_made_for_watchers_who_have_gone(monkeypatch):
    async with serving(organism()) as server:
        async with watching(server, "threads=t&events=*,message_ended") as socket:
            await socket.command("subscribe", events=["message_ended"])
        await eventually(lambda: not server.organism.pump._events.watchers)
        assert not server.organism.pump._events.demand.anywhere
        monkeypatch.setattr(engine, "message_endings", pytest.fail)
        assert (await server.inject("echo", TEXT, wait=True))["status"] == "completed"


async def test_a_watcher_of_one_thread_follows_an_agent_that_others_keep_busy(store):
    async with serving(organism(store=store)) as server:
        one, two = [(await server.inject("echo", TEXT, wait=True))["thread_id"] for _ in range(2)]
        query = "agents=hanger&events=agent_state"
        async with (
            watching(server, f"{query}&threads={one}") as first,
            watching(server, f"{query}&threads={two}") as second,
            watching(server, query) as whole,
        ):
            for thread, socket in ((one, first), (two, second)):
                await server.inject("hanger", TEXT, thread_id=thread)
                assert (await socket.receive())["state"] == "processing"
            await whole.until(current_thread=two)
            await server.post(f"/threads/{two}/kill")
            await whole.until(current_thread=one, state="processing")
            assert (await second.receive())["state"] == "processing"
            await server.post(f"/threads/{one}/kill")
            for thread, socket in ((one, first), (two, second)):
                assert (await socket.until(state="idle"))["thread_id"] == thread
