"""A cancel and `if_busy` by REST, the socket, the client and the command line."""

import shlex

import pytest
import trio

from tests.support.cli import xmlpipeline
from tests.support.kernel import agent, echo, hang
from tests.support.manual import blocks
from tests.support.server import eventually, serving
from xmlpipeline.client import Client, ClientError

CONFIG = {"agents": [agent("clerk", echo), agent("slow", hang), agent("guarded", echo, approval=True)]}


async def test_the_route_and_the_socket_cancel_and_are_audited():
    async with serving(CONFIG) as server, server.socket() as socket:
        held = await server.inject("guarded", {})
        thread_id = held["thread_id"]
        cancelled = await server.post(f"/threads/{thread_id}/cancel")
        assert cancelled == {"thread_id": thread_id, "message_ids": [held["message_id"]]}
        assert (await socket.until(event="approval_decided"))["decision"] == "withdrawn"
        assert (await server.get(f"/threads/{thread_id}"))["status"] == "completed"

        await socket.send({"cmd": "inject", "to": "slow", "payload": {}, "thread_id": thread_id, "wait": 30})
        await socket.send({"cmd": "cancel", "thread_id": thread_id})
        event = await socket.until(event="thread_cancelled")
        acks = {ack["cmd"]: ack for ack in [await socket.until(event="ack") for _ in range(2)]}
        assert acks["cancel"]["message_ids"] == event["inject_ids"] == [acks["inject"]["message_id"]]
        assert (acks["inject"]["status"], acks["inject"]["error"]) == ("completed", "cancelled")

        assert (await server.http.post("/api/v1/threads/nothing/cancel")).status_code == 404
        entries = (await server.get("/audit", action="thread.cancel"))["entries"]
        assert [entry["target"] for entry in entries] == [thread_id] * 2


@pytest.mark.parametrize("payload", [{"text": "b"}, b"<Note><text>b</text></Note>"], ids=["json", "xml"])
async def test_the_client_says_what_to_do_if_the_thread_is_busy(payload):
    async with serving(CONFIG) as server, Client(server.url) as client:
        first = await client.inject("slow", {}, thread_key="k")
        with pytest.raises(ClientError, match="busy") as refused:
            await client.inject("clerk", payload, thread_key="k", if_busy="refuse")
        assert refused.value.code == "CONFLICT"
        second = await client.inject("clerk", payload, thread_key="k", if_busy="cancel", wait=30)
        assert [reply.payload for reply in second.replies] == [{"text": "b"}]
        assert await client.cancel(first.thread_id) == []


async def test_the_manual_s_commands():
    async def shell(line):
        words = shlex.split(line.replace("THREAD", thread_id))[1:]
        results.append(await trio.to_thread.run_sync(xmlpipeline, *words, "--url", server.url))
        return results[-1].stdout

    async def busy():
        return (await server.get("/agents/slow"))["state"] == "processing"

    cancel, inject = blocks("docs/cancel.md", "sh")[0].splitlines()
    results = []
    async with serving(CONFIG) as server:
        first = await server.inject("slow", {})
        thread_id = first["thread_id"]
        assert await shell(cancel) == f"Cancelled: {first['message_id']}\n"
        assert await shell(cancel) == "The thread has no work to cancel\n"
        await server.inject("slow", {}, thread_id=thread_id)
        assert await shell(inject) == "text: No, the other order\n"
        async with trio.open_nursery() as tasks:
            tasks.start_soon(shell, "xmlpipeline inject slow --thread THREAD")
            await eventually(busy)
            await server.post(f"/threads/{thread_id}/cancel")
    assert results[-1].exit_code == 5 and "The message was cancelled" in results[-1].stderr
