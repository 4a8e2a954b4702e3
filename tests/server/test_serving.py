"""Listening, stopping, and clients that misbehave."""

import json
import socket as sockets
import ssl
from contextlib import suppress
from typing import get_type_hints

import httpx
import pytest
import trio
import trustme
from trio_websocket import ConnectionRejected

from tests.server.organisms import Text, agent, organism
from tests.support.server import TIMEOUT, eventually, serving
from xmlpipeline.config import config_from_mapping
from xmlpipeline.server import CannotServe, serve
from xmlpipeline.server.connection import Timeouts
from xmlpipeline.server.serving import APIS
from xmlpipeline.web.json_types import Definitions

HANDSHAKE = (
    b"GET /ws HTTP/1.1\r\nHost: localhost\r\nUpgrade: websocket\r\nConnection: Upgrade\r\n"
    b"Sec-WebSocket-Key: AAAAAAAAAAAAAAAAAAAAAA==\r\nSec-WebSocket-Version: 13\r\n"
    b"Sec-WebSocket-Extensions: permessage-deflate\r\n\r\n"
)
EVENTS = b"GET /api/v1/events HTTP/1.1\r\nHost: localhost\r\n\r\n"


async def connect(server, request=b""):
    """A client with a small buffer, so that it soon holds up the server if it does not read."""
    client = trio.socket.socket()
    client.setsockopt(sockets.SOL_SOCKET, sockets.SO_RCVBUF, 4096)
    await client.connect(("127.0.0.1", server.port))
    stream = trio.SocketStream(client)
    await stream.send_all(request)
    return stream


async def read_until(stream, marker=None):
    """All that comes up to the marker, or up to the end."""
    data = bytearray()
    with trio.fail_after(TIMEOUT), suppress(trio.BrokenResourceError):
        while not (marker and marker in data) and (chunk := await stream.receive_some(2**20)):
            data += chunk
    return bytes(data)


async def flood(server):
    """More than the kernel's buffers hold for one client."""
    for number in range(6):
        await server.inject("echo", {"text": str(number) * 500_000}, wait=True)


@pytest.mark.parametrize("host", ["0.0.0.0", "::", "192.0.2.1"])
async def test_a_public_address_without_auth_is_refused_before_any_socket_is_made(host, monkeypatch):
    async with serving(organism()) as server:
        monkeypatch.setattr(trio.socket, "socket", None)
        with pytest.raises(CannotServe, match="needs an auth section"):
            await serve(server.organism, host=host, port=0)


async def test_a_port_in_use_is_a_clear_error():
    async with serving(organism()) as server:
        with pytest.raises(CannotServe, match=f"port {server.port} on 127.0.0.1 is already in use"):
            await serve(server.organism, port=server.port)


async def test_tls_serves_requests_and_sockets_and_survives_a_plain_client(tmp_path):
    authority, context = trustme.CA(), ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    authority.configure_trust(context)
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(tmp_path / "both.pem")
    config = organism(server={"tls": {"cert": "both.pem", "key": "both.pem"}})
    async with serving(config, tmp_path, tls=context) as server, server.socket() as socket:
        async with await connect(server, EVENTS) as plain:
            assert b"HTTP" not in await read_until(plain)
        assert server.url.startswith("https://")
        await server.inject("echo", {"text": "hi"})
        await socket.until(event="thread_updated", status="completed")


async def test_a_broken_certificate_is_a_clear_error(tmp_path):
    config = organism(server={"tls": {"cert": "both.pem", "key": "both.pem"}})
    spec = config_from_mapping(config, tmp_path, offline=True)
    (tmp_path / "both.pem").write_text("put in place after the configuration was read")
    with pytest.raises(CannotServe, match="needs a PEM certificate"):
        async with serving(spec):
            pass


@pytest.mark.parametrize(
    "request_bytes",
    [
        HANDSHAKE + b"\x81\x82\0\0\0\0{}",
        HANDSHAKE.replace(b"Version: 13", b"Version: 7"),
        HANDSHAKE.replace(b"Upgrade\r\n", b"Upgrade, \xff\r\n"),
        b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n",
        b"GET http://[ HTTP/1.1\r\nHost: localhost\r\n\r\n",
        b"GET /\xff HTTP/1.1\r\n\r\n",
        b"GET / HTTP/1.1\r\nHost: localhost\r\nX: " + b"x" * 100_000,
        b"POST /api/v1/inject HTTP/1.1\r\nHost: localhost\r\nTransfer-Encoding: chunked\r\n\r\nzz\r\n",
    ],
    ids=range(8),
)
async def test_a_broken_request_costs_at_worst_its_own_connection(request_bytes):
    async with serving(organism()) as server, await connect(server, request_bytes) as stream:
        assert not (await read_until(stream, b"\r\n")).startswith(b"HTTP/1.1 5")
        assert (await server.inject("echo", {"text": "hi"}, wait=True))["status"] == "completed"


async def test_slow_headers_and_a_slow_body_are_cut_off_but_a_slow_answer_is_not():
    async with serving(organism(), timeouts=Timeouts(head=1.5, body=0.05)) as server:
        post = b"POST /api/v1/inject HTTP/1.1\r\nHost: localhost\r\nContent-Length: 9\r\n\r\n{"
        async with server.events() as events, await connect(server, b"GET / HT") as slow_head:
            async with await connect(server, post) as slow_body:
                assert (await read_until(slow_body)).startswith(b"HTTP/1.1 408")
            assert await read_until(slow_head) == b""
            await server.inject("echo", {"text": "hi"})
            await events.until(event="message")


async def test_connections_over_the_limit_are_told_so_until_one_is_free():
    async with serving(organism(server={"max_connections": 1})) as server:
        async with server.socket():
            reply = await server.http.get("/health")
            assert (reply.status_code, reply.json()["error"]) == (503, "UNAVAILABLE")
            for api in APIS:
                shape = api.codec.json_object(get_type_hints(api.error)["return"])
                assert set(shape.definition(Definitions(), reading=False)["required"]) <= reply.json().keys()

        async def healthy():
            return (await server.http.get("/health")).is_success

        await eventually(healthy)


@pytest.mark.parametrize("sent", [b"", b"GET /health HTTP/1.1\r\nHost: loc"], ids=["nothing", "half a head"])
async def test_the_connection_that_is_longest_idle_makes_way_when_all_are_in_use(sent):
    settings = organism(server={"max_connections": 3})
    async with (
        serving(settings, timeouts=Timeouts(idle_when_full=0)) as server,
        server.socket() as busy,
        await connect(server, sent) as oldest,
        await connect(server, b"") as newer,
    ):
        assert (await server.http.get("/health")).status_code == 200
        with trio.fail_after(TIMEOUT), suppress(trio.BrokenResourceError):
            assert await oldest.receive_some() == b""
        await newer.send_all(b"GET /health HTTP/1.1\r\nHost: localhost\r\n\r\n")
        assert (await read_until(newer, b"}")).startswith(b"HTTP/1.1 200")
        assert (await busy.command("subscribe"))["event"] == "ack"


async def test_a_url_over_the_limit_gets_an_error_that_names_it():
    async with serving(organism()) as server:
        async with await connect(server, b"GET /health?" + b"x" * 20_000) as stream:
            head, _, body = (await read_until(stream, b"}")).partition(b"\r\n\r\n")
        assert head.startswith(b"HTTP/1.1 431") and b"application/json" in head
        assert json.loads(body)["message"] == "the URL and headers are over the limit of 16384 bytes"


async def test_a_body_over_the_limit_gets_its_413_with_or_without_a_length():
    async def chunks():
        for _ in range(40):
            yield b" " * 50_000

    async with serving(organism(server={"max_body": 100_000})) as server:
        for content in (b" " * 2_000_000, chunks()):
            reply = await server.http.post("/api/v1/inject", content=content)
            assert (reply.status_code, reply.json()["error"]) == (413, "TOO_LARGE")


async def test_a_frame_over_the_limit_closes_the_socket_and_compression_is_declined():
    config = organism(server={"max_body": 2000})
    async with serving(config) as server, await connect(server, HANDSHAKE) as stream:
        assert b"deflate" not in await read_until(stream, b"connected")
        await stream.send_all(b"\x81\xfe\xff\xff\0\0\0\0" + b" " * 3000)
        assert (await read_until(stream)).endswith(b"\x88\x02" + (1009).to_bytes(2, "big"))


@pytest.mark.parametrize("request_bytes", [HANDSHAKE, EVENTS], ids=["socket", "stream"])
async def test_a_client_that_stops_reading_is_dropped_and_delays_nobody(request_bytes):
    settings = organism(server={"max_connections": 3})
    async with (
        serving(settings, timeouts=Timeouts(write=2.5)) as server,
        server.socket() as reader,
        await connect(server, request_bytes) as stalled,
        trio.open_nursery() as nursery,
    ):
        await read_until(stalled, b"connected")
        nursery.start_soon(flood, server)
        for _ in range(12):
            await reader.until(event="message")

        async def resumes_in_its_place():
            with suppress(ConnectionRejected):
                async with server.socket("/ws?since=0") as resumed:
                    return [await resumed.until(event="message") for _ in range(12)]

        await eventually(resumes_in_its_place)


async def test_a_client_that_stops_reading_cannot_hold_up_the_shutdown():
    bounds = Timeouts(write=1000, shutdown=0.05)
    async with serving(organism(), timeouts=bounds) as server, await connect(server, HANDSHAKE) as stalled:
        await read_until(stalled, b"connected")
        await flood(server)
        await server.post("/organism/stop")
        await eventually(server.finished.is_set)


async def test_stop_answers_then_lets_steps_finish_then_closes_sockets_and_streams():
    started, release = trio.Event(), trio.Event()

    async def slow(payload, ctx):
        started.set()
        await release.wait()
        return Text("finished")

    config = {**organism(agent("slow", slow)), "organism": {"grace": TIMEOUT}}
    async with serving(config) as server, server.socket() as socket, server.events() as events:
        await server.inject("slow", {"text": ""})
        await started.wait()
        assert await server.post("/organism/stop") == {"status": "stopping"}
        assert (await server.get("/organism"))["status"] == "stopping"
        refused = await server.http.post("/api/v1/inject", json={"to": "echo", "payload": {"text": ""}})
        assert refused.status_code == 503
        release.set()
        assert (await socket.closed()).code == 1001
        for seen in (socket.seen, await events.rest()):
            assert [event["status"] for event in seen if event["event"] == "thread_updated"] == ["completed"]
        await eventually(server.finished.is_set)
        with pytest.raises(httpx.TransportError):
            await server.http.get("/health")
