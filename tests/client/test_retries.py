"""Which refusals the client rides out, and how long it waits."""

import re

import pytest
import trio

from tests.models.raw_server import whole
from tests.support.server import serving
from xmlpipeline.client import Client, ClientError

ANSWER = {"agents": [], "thread_id": "t", "message_id": "m"}
CALLS = {
    "read": lambda client: client.agents(),
    "inject": lambda client: client.inject("a", {}),
    "pause": lambda client: client.pause("a"),
    "kill": lambda client: client.kill("t"),
    "decide": lambda client: client.decide("m", "approve"),
}


class RefusingServer:
    """Gives each refusal in turn, and after them an answer."""

    def __init__(self):
        self.refusals = []
        self.requests = []
        self.times = []

    def refuse(self, status, *headers):
        self.refusals += whole(status, {"error": "NOT_NOW", "message": "not now"}, *headers)

    async def serve(self, stream):
        self.requests.append(await stream.receive_some())
        self.times.append(trio.current_time())
        await stream.send_all(self.refusals.pop(0) if self.refusals else whole(200, ANSWER)[0])
        await stream.send_eof()
        async for _ in stream:
            pass


@pytest.fixture
async def refuser(nursery):
    server = RefusingServer()
    listeners = await trio.open_tcp_listeners(0, host="127.0.0.1")
    nursery.start_soon(trio.serve_listeners, server.serve, listeners)
    server.url = f"127.0.0.1:{listeners[0].socket.getsockname()[1]}"
    return server


@pytest.mark.parametrize(
    ("call", "status"),
    [*((call, 429) for call in CALLS), ("read", 502), ("inject", 503), ("read", 503), ("pause", 504)],
)
async def test_a_call_is_repeated_where_that_is_safe(refuser, call, status):
    refuser.refuse(status)
    async with Client(refuser.url) as client:
        await CALLS[call](client)
    keys = [re.findall(rb"(?i)idempotency-key: (\S+)", request) for request in refuser.requests]
    assert keys == [keys[0]] * 2 and bool(keys[0]) == (call == "inject")


@pytest.mark.parametrize(("call", "status"), [("kill", 503), ("decide", 502), ("inject", 500), ("read", 409)])
async def test_otherwise_the_refusal_is_raised_at_once(refuser, call, status):
    refuser.refuse(status)
    async with Client(refuser.url) as client:
        with pytest.raises(ClientError) as caught:
            await CALLS[call](client)
    assert (caught.value.code, caught.value.status, len(refuser.requests)) == ("NOT_NOW", status, 1)


async def test_retry_after_is_waited_for_unless_it_is_longer_than_the_patience(refuser):
    refuser.refuse(503, "retry-after: soon")
    refuser.refuse(429, "retry-after: 1")
    refuser.refuse(429, "retry-after: 3600")
    async with Client(refuser.url) as client:
        with pytest.raises(ClientError, match="not now"):
            await client.agents()
    _, asked_to_wait, last = refuser.times
    assert last - asked_to_wait >= 1


async def test_a_full_mailbox_refuses_a_client_with_no_patience_and_keeps_nothing():
    async def note(payload, ctx):
        return {"text": payload["text"]}

    config = {
        "limits": {"mailbox": 1},
        "agents": [{"name": "a", "payload": {"text": "str"}, "handler": note}],
    }
    async with (
        serving(config) as server,
        Client(server.url) as client,
        Client(server.url, patience=0) as hasty,
    ):
        await client.pause("a")
        await client.inject("a", {"text": "first"})
        with pytest.raises(ClientError) as caught:
            await hasty.inject("a", {"text": "refused"})
        assert (caught.value.code, caught.value.status) == ("FULL", 429)
        await client.resume("a")
        assert (await client.inject("a", {"text": "second"}, wait=30)).status == "completed"
        assert (await client.threads()).total == 2
