"""Keys, tags, delays and starts, through REST, the socket and the client."""

from datetime import UTC, datetime, timedelta

import pytest

from tests.support.kernel import Note, agent, echo
from tests.support.server import serving
from xmlpipeline.client import Client, ClientError


async def front(payload, ctx):
    ctx.send("echo", payload, after="3d")
    ctx.start("echo", payload, thread_key="log")
    return Note(f"noted {payload.text}")


CONFIG = {"agents": [agent("front", front, "echo"), agent("echo", echo)]}


async def test_the_client_names_finds_delays_and_unschedules(store):
    async with serving(CONFIG | {"store": store}) as server, Client(server.url) as client:
        tags = {"city": "Paris, Texas", "url": "a:b"}
        first = await client.inject("front", {"text": "one"}, thread_key="k", tags=tags, wait_until="reply")
        assert (first.status, [r.payload for r in first.replies]) == ("active", [{"text": "noted one"}])
        assert first.replies[0].inject_id == first.message_id
        at, xml = datetime.now(UTC) + timedelta(days=1), b"<Note><text>two</text></Note>"
        second = await client.inject("echo", xml, thread_key="k", tags={"as": "x, y"}, at=at)
        await client.inject("echo", {"text": "other"}, tags={"url": "a:b"}, after=timedelta(hours=1))

        [listed] = await client.threads(tags=tags)
        assert (listed.id, listed.key, listed.title) == (second.thread_id, "k", "one")
        assert (listed.tags, listed.waiting_on) == (tags | {"as": "x, y"}, ["timer"])
        assert (await client.threads(tags={"url": "a:b"})).total == 2
        assert (await client.threads(key="k", until=listed.created_at)).total == 0

        thread, [log] = await client.thread(first.thread_id), await client.threads(key="log")
        assert (thread.started, (await client.thread(log.id)).started_by) == ([log.id], [thread.id])
        follow_up, injected = (message for message in thread.messages if message.status == "scheduled")
        assert (injected.id, injected.due_at) == (second.message_id, at)
        for message in (follow_up, injected):
            await client.unschedule(thread.id, message.id)
        assert (await client.thread(thread.id)).status == "completed"
        with pytest.raises(ClientError, match="is not scheduled"):
            await client.unschedule(thread.id, injected.id)


async def test_the_socket_takes_the_same_options_and_shows_the_labels():
    async with serving(CONFIG) as server, server.socket() as socket:
        options = {"thread_key": "k", "tags": {"a": "b"}, "wait_until": "reply"}
        ack = await socket.command("inject", to="front", payload={"text": "one"}, **options)
        assert [reply["payload"] for reply in ack["replies"]] == [{"text": "noted one"}]
        created = next(frame["thread"] for frame in socket.seen if frame["event"] == "thread_created")
        assert (created["key"], created["tags"]) == ("k", {"a": "b"})
        await socket.command("inject", to="echo", payload={}, after=60)
        assert (await server.get("/messages", status="scheduled"))["total"] == 2


async def test_bad_options_are_refused_with_their_cause():
    async with serving(CONFIG) as server:
        good = {"to": "echo", "payload": {}}
        for path, body, cause in [
            ("inject", good | {"after": "soon"}, "after: expected a duration"),
            ("inject", good | {"at": "noon"}, "at: must be an ISO 8601 time"),
            ("inject", good | {"wait_until": "answer"}, "must be one of end, reply"),
            ("inject?after=60", good, "in its body"),
            (
                "inject/batch",
                {"messages": [good, good | {"thread_key": ""}]},
                "messages[1]: a thread_key must",
            ),
            ("threads?tag=plain", None, "a tag is written name:value"),
        ]:
            reply = await server.http.request("POST" if body else "GET", f"/api/v1/{path}", json=body)
            assert reply.status_code == 400 and cause in reply.json()["message"], reply.text
        assert (await server.get("/threads"))["total"] == 0


async def test_a_key_in_place_of_an_id_and_the_clients_word_for_events_are_named():
    async with serving(CONFIG) as server:
        await server.inject("echo", {}, thread_key="ticket-1")
        assert "its key will not do" in (await server.http.get("/api/v1/threads/ticket-1")).text
        assert "which takes threads, agents, events" in (await server.http.get("/api/v1/events?kinds=x")).text
