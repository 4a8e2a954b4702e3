"""The events of /ws and /events, and the socket's commands."""

import orjson
import pytest
import trio
from trio_websocket import ConnectionRejected

from tests.server.organisms import organism
from tests.support.server import serving
from xmlpipeline.pump import events as pump_events
from xmlpipeline.web.sse import EventWriter

DAN = {"to": "greeter", "payload": {"name": "Dan"}}


def numbered(frames):
    return [frame for frame in frames if "seq" in frame and frame["event"] != "connected"]


async def test_a_watcher_sees_a_thread_from_start_to_end():
    async with serving(organism()) as server, server.socket() as socket:
        connected = await socket.receive()
        assert connected["agents"] == (await server.get("/agents"))["agents"]
        assert (connected["event"], connected["organism"]["name"], connected["threads"]) == (
            "connected",
            "test",
            [],
        )
        thread_id = (await server.post("/inject", DAN))["thread_id"]
        await socket.until(event="thread_updated")
        thread = await server.get(f"/threads/{thread_id}")
    created, *messages, updated = numbered(socket.seen)
    assert created["thread"] == {
        "id": thread_id,
        "status": "active",
        "key": None,
        "user": None,
        "tags": {},
        "participants": ["console", "greeter"],
        "created_at": thread["created_at"],
    }
    assert [{**event["message"], "status": "done"} for event in messages] == thread["messages"]
    assert (updated["thread_id"], updated["status"], updated["message_count"]) == (thread_id, "completed", 3)
    states = [e for e in socket.seen if e["event"] == "agent_state" and e["agent"] == "greeter"]
    assert [(e["state"], e["current_thread"]) for e in states] == [("processing", thread_id), ("idle", None)]


async def test_a_failed_step_is_an_error_event():
    async with serving(organism()) as server, server.socket() as socket:
        accepted = await socket.command("inject", to="flaky", payload={"text": "this"})
        error = await socket.until(event="error")
    assert (error["thread_id"], error["agent"]) == (accepted["thread_id"], "flaky")
    assert ("cannot stand this" in error["error"], error["timestamp"][-1]) == (True, "Z")


async def test_subscribe_filters_and_batches_and_a_later_one_replaces_it():
    async with serving(organism()) as server, server.socket() as socket:
        await socket.command("subscribe", agents=["shouter"], events=["message"], batch=True)
        await server.inject("echo", {"text": "unwanted"}, wait=True)
        await server.inject("shouter", {"text": "a"}, wait=True)
        wanted = []
        while len(wanted) < 2:
            wanted += (await socket.receive())["events"]
        assert [event["message"]["payload"]["text"] for event in wanted] == ["a", "A"]
        await socket.command("subscribe")
        await server.inject("announcer", {"text": "half way"})
        assert (await socket.until(event="progress"))["text"] == "half way"


async def test_an_inject_that_waits_does_not_hold_up_the_kill_that_ends_it():
    async with serving(organism()) as server, server.socket() as socket:
        await socket.send({"cmd": "inject", "id": "a", "to": "hanger", "payload": {"text": ""}, "wait": True})
        thread_id = (await socket.until(event="thread_created"))["thread"]["id"]
        await socket.send({"cmd": "kill", "id": "b", "thread_id": thread_id})
        acks = [await socket.until(event="ack") for _ in range(2)]
    assert {(ack["id"], ack["cmd"], ack["status"]) for ack in acks} == {
        ("a", "inject", "killed"),
        ("b", "kill", "killed"),
    }


async def test_a_bad_command_gets_an_error_and_the_socket_stays_open():
    cases = [
        ("{", "MALFORMED"),
        (b"", "MALFORMED"),
        ([], "MALFORMED"),
        ({"cmd": "subscribe", "threads": "x"}, "MALFORMED"),
        ({"cmd": "pause", "agent": "nobody"}, "NOT_FOUND"),
        ({"cmd": "inject", "to": "greeter", "payload": {}}, "INVALID"),
    ]
    async with serving(organism()) as server, server.socket() as socket:
        for frame, code in cases:
            await socket.send(frame)
            assert (await socket.until(event="error"))["code"] == code
        misspelt = await socket.command("injct", id=7)
        assert (misspelt["id"], "did you mean 'inject'?" in misspelt["error"]) == (7, True)
        assert (await socket.command("pause", agent="echo"))["paused"] is True
        assert (await socket.command("resume", agent="echo"))["paused"] is False
        with pytest.raises(ConnectionRejected) as rejected:
            async with server.socket("/ws?since=soon"):
                pass
        assert rejected.value.status_code == 400


async def test_reconnecting_while_events_flow_gives_each_once_and_in_order(store):
    async def inject_steadily():
        for _ in range(60):
            await server.post("/inject", DAN)

    async with serving(organism(store=store)) as server, trio.open_nursery() as nursery:
        nursery.start_soon(inject_steadily)
        seqs = [0]
        while seqs[-1] < 300:
            async with server.socket(f"/ws?since={seqs[-1]}") as socket:
                assert (await socket.receive())["seq"] == seqs[-1]
                for _ in range(30):
                    while "seq" not in (event := await socket.receive()):
                        pass
                    seqs.append(event["seq"])
    assert seqs == list(range(301))


async def test_nothing_is_lost_or_doubled_between_the_snapshot_and_the_stream(store):
    async def inject_for_ever():
        while True:
            await server.organism.inject("greeter", {"name": "Dan"}, wait=0)

    async with serving(organism(store=store)) as server, trio.open_nursery() as nursery:
        nursery.start_soon(inject_for_ever)
        for _ in range(8):
            async with server.socket() as socket:
                connected = await socket.receive()
                await socket.until(event="message")
                assert numbered(socket.seen)[0]["seq"] == connected["seq"] + 1
        nursery.cancel_scope.cancel()


async def test_a_seq_that_the_journal_never_had_is_a_gap_and_a_new_snapshot():
    async with serving(organism()) as server, server.socket("/ws?since=999") as socket:
        frames = [await socket.receive() for _ in range(3)]
        assert [frame["event"] for frame in frames] == ["connected", "gap", "connected"]
        await server.post("/inject", DAN)
        assert (await socket.until(event="thread_created"))["seq"] == frames[2]["seq"] + 1


async def test_the_event_stream_resumes_from_the_last_event_id_across_a_restart(store):
    config = organism(store=store)
    async with serving(config) as server, server.events() as events:
        await server.inject("echo", {"text": "x"}, wait=True)
        await events.until(event="message")
        assert events.heads[-1] == {"id": "2", "event": "message"}
    async with serving(config) as server:
        path = "/api/v1/events?since=0&events=message,error&events=thread_updated"
        async with server.events(path, headers={"Last-Event-ID": "2"}) as events:
            await events.until(event="thread_updated")
        assert (await server.http.get(path, headers={"Last-Event-ID": "x"})).status_code == 400
    assert [(event["event"], event["seq"]) for event in events.seen] == [
        ("connected", 2),
        ("message", 3),
        ("thread_updated", 4),
    ]


def test_an_event_is_one_line_even_to_a_reader_that_splits_at_unicode_line_breaks():
    text = "a\x85b\u2028c\u2029\\\u2028é"
    frame = EventWriter(None, orjson.dumps).frame({"text": text}, event=text)
    name, data, _ = frame.decode().splitlines()
    assert name.startswith("event: a")
    assert orjson.loads(data.removeprefix("data: ")) == {"text": text}


async def test_a_watcher_too_slow_for_its_queue_is_closed_with_a_reason(monkeypatch):
    monkeypatch.setattr(pump_events, "MAX_QUEUED_EVENTS", 1)
    monkeypatch.setattr(pump_events, "STALL_TIMEOUT", -1)
    async with serving(organism()) as server, server.socket() as socket, server.events() as events:
        await socket.until(event="connected")
        await server.post("/inject", DAN)
        closed = await socket.closed()
        assert (closed.code, "since" in closed.reason) == (1013, True)
        assert numbered(await events.rest()) == []
