"""`Client` on asyncio, and `SyncClient`, against a real server."""

import asyncio
import inspect
import re
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
import trio

from tests.support.manual import ROOT, blocks
from tests.support.server import eventually, serving
from xmlpipeline import open_organism
from xmlpipeline.client import Client, ClientError, SyncClient


async def echo(payload, ctx):
    return {"text": payload.text or await ctx.wait_for("word")}


@pytest.fixture
async def elsewhere(tmp_path):
    """Calls a function with the server's URL, in a thread that has no trio; and sees that none is left."""

    def hosts():
        return {thread for thread in threading.enumerate() if thread.name == "xmlpipeline trio"}

    async def call(function):
        before = hosts()
        config = {"agents": [{"name": "echo", "payload": {"text": "str"}, "handler": echo}]}
        async with serving(config, tmp_path) as server:
            is_async = inspect.iscoroutinefunction(function)
            await trio.to_thread.run_sync(
                asyncio.run if is_async else function, function(server.url) if is_async else server.url
            )
        await eventually(lambda: hosts() <= before)

    return call


async def test_the_client_works_on_asyncio(elsewhere):
    async def use(url):
        async with Client(url) as client, client.events(kinds=["thread_updated"]) as events:
            done = await asyncio.gather(*(client.inject("echo", {"text": n}, wait=30) for n in "abc"))
            assert [each.replies[0].payload for each in done] == [{"text": n} for n in "abc"]
            with pytest.raises(ClientError, match="nobody"):
                await client.inject("nobody", {})
            with pytest.raises(TimeoutError):
                await asyncio.wait_for(client.inject("echo", {"text": ""}, wait=300), 0.05)
            assert (await anext(events)).kind == "connected"

    await elsewhere(use)


async def test_a_wait_for_an_event_that_is_cancelled_loses_none(elsewhere):
    async def use(url):
        async with Client(url) as client, client.events(kinds=["thread_created"]) as events:
            sent = [(await client.inject("echo", {"text": "x"})).thread_id for _ in range(5)]
            seen = []
            while len(seen) < 6:
                waiting = asyncio.ensure_future(anext(events))
                await asyncio.sleep(0)
                waiting.cancel()
                await asyncio.wait([waiting])
                seen.append(
                    await asyncio.wait_for(anext(events), 30) if waiting.cancelled() else waiting.result()
                )
            assert [event.thread_id for event in seen[1:]] == sent

    await elsewhere(use)


async def test_the_sync_client_is_the_same_with_no_await(elsewhere):
    def use(url):
        with SyncClient(url) as client:
            with client.events(kinds=["signal_awaited"]) as events:
                thread_id = client.inject("echo", {"text": ""}).thread_id
                assert next(event for event in events if event.kind != "connected").thread_id == thread_id
            assert client.signal(thread_id, "word", "hi")
            with ThreadPoolExecutor(3) as pool:
                done = pool.map(lambda n: client.inject("echo", {"text": n}, wait=30).replies[0], "abc")
            assert [reply.payload for reply in done] == [{"text": n} for n in "abc"]
            with pytest.raises(ClientError, match="nothing"):
                client.thread("nothing")
            with pytest.raises(KeyError), client.events():
                raise KeyError
        with pytest.raises(RuntimeError, match="closed"):
            client.status()

    await elsewhere(use)


async def test_the_manual_s_sync_client(capsys):
    exec(blocks("docs/client.md", "python")[1], example := {})
    async with open_organism(ROOT / "organism.yaml", store="memory") as hello, serving(hello) as server:
        await trio.to_thread.run_sync(example["main"], server.url)
    assert capsys.readouterr().out == "greeter\n"


def test_the_sync_client_has_each_method_with_its_parameters():
    def signatures(cls, *leave_out):
        methods = inspect.getmembers(cls, inspect.isfunction)
        return {
            name: inspect.signature(each)
            for name, each in methods
            if name[0] != "_" and name not in leave_out
        }

    assert signatures(SyncClient, "close") == signatures(Client, "aclose")
    assert inspect.signature(SyncClient) == inspect.signature(Client)


def test_type_checkers_see_each_method_of_the_sync_client():
    written = re.findall(r"(\w+) = _blocking\(Client\.\1\)", inspect.getsource(SyncClient))
    methods = [name for name, _ in inspect.getmembers(Client, inspect.isfunction) if name[0] != "_"]
    assert sorted([*written, "aclose"]) == methods
