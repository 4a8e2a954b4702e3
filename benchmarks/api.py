"""Measures of a server in another process, over loopback. The clients share the machine with it."""

import itertools
import re
import statistics
import time
from collections import Counter
from collections.abc import Iterator
from datetime import datetime
from pathlib import Path
from typing import Any

import httpx
import orjson
import trio
from trio_websocket import WebSocketConnection, open_websocket

from benchmarks.server import Server

Figures = dict[str, float]

LISTS = [
    "/threads", "/threads?status=completed", "/threads?status=error", "/threads?agent=second",
    "/threads?agent=second&status=completed", "/threads?since={recent}", "/threads?since={halfway}",
    "/messages", "/messages?status=done", "/messages?agent=second", "/messages?since={recent}",
    "/messages?since={halfway}", "/messages?agent=second&since={halfway}", "/dead-letters", "/approvals",
]  # fmt: skip

# One process plays all the watchers, and to parse every event for each would take more than its core.
JOURNALLED = re.compile(r'{"event":"[a-z_]+","thread_id":"[^"]+","timestamp":"([^"]+)","seq":([0-9]+)')


class Connection:
    """Just enough HTTP to post and be answered, since a full client would cost more than the server."""

    def __init__(self, stream: trio.SocketStream, port: int) -> None:
        self._stream = stream
        self._head = f"HTTP/1.1\r\nHost: 127.0.0.1:{port}\r\nContent-Type: application/json\r\n"

    async def post(self, path: str, body: object) -> None:
        data = orjson.dumps(body)
        await self._stream.send_all(
            f"POST {path} {self._head}Content-Length: {len(data)}\r\n\r\n".encode() + data
        )
        answer = b""
        while True:
            answer += (more := await self._stream.receive_some())
            assert more, "the server closed the connection"
            head, _, content = answer.partition(b"\r\n\r\n")
            if (length := re.search(rb"content-length: (\d+)\r", head + b"\r")) and len(content) == int(
                length[1]
            ):
                assert head.startswith(b"HTTP/1.1 200"), answer
                return


def message(number: int) -> dict[str, Any]:
    return {"to": "first", "payload": {"number": number, "text": str(number)}}


def client(server: Server) -> httpx.Client:
    return httpx.Client(base_url=f"{server.url}/api/v1", trust_env=False, verify=False, timeout=60)


def await_completion(http: httpx.Client, threads: int) -> None:
    while http.get("/organism").json()["active_threads"]:
        time.sleep(0.005)
    assert http.get("/threads?status=completed&limit=1").json()["total"] == threads
    assert http.get("/organism").json()["total_messages"] == 3 * threads


async def post_all(server: Server, path: str, bodies: Iterator[object], connections: int) -> None:
    async def post() -> None:
        async with await trio.open_tcp_stream("127.0.0.1", server.port) as stream:
            connection = Connection(stream, server.port)
            for body in bodies:
                await connection.post(path, body)

    async with trio.open_nursery() as nursery:
        for _ in range(connections):
            nursery.start_soon(post)


def bare_route(requests: int) -> Figures:
    with Server("benchmarks.bare") as server:
        started = time.perf_counter()
        trio.run(post_all, server, "/api/v1/inject", map(message, range(requests)), 32)
        return {"rate": requests / (time.perf_counter() - started)}


def inject(folder: Path, requests: int) -> Figures:
    """Requests a second, until the last thread is completed."""
    with Server.of("relay", folder / "inject.db") as server, client(server) as http:
        started = time.perf_counter()
        trio.run(post_all, server, "/api/v1/inject", map(message, range(requests)), 32)
        await_completion(http, requests)
        return {"rate": requests / (time.perf_counter() - started)}


def inject_batch(folder: Path, conversations: int) -> Figures:
    """Messages a second, until the last thread is completed."""
    batches = ({"messages": [message(n + i) for i in range(500)]} for n in range(0, conversations, 500))
    with Server.of("relay", folder / "batch.db") as server, client(server) as http:
        started = time.perf_counter()
        trio.run(post_all, server, "/api/v1/inject/batch", batches, 1)
        await_completion(http, conversations)
        return {"rate": 3 * conversations / (time.perf_counter() - started)}


async def _watch(socket: WebSocketConnection, last: int, delays: Counter[int]) -> None:
    """Read every journalled event in order. Each is taken to be as late as the oldest in its frame."""
    seen = 0
    while seen < last:
        frame = await socket.get_message()
        arrived = time.time()
        if events := JOURNALLED.findall(frame):
            assert [int(seq) for _, seq in events] == list(range(seen + 1, seen + 1 + len(events)))
            seen += len(events)
            delays[round(1000 * (arrived - datetime.fromisoformat(events[0][0]).timestamp()))] += len(events)


async def _watchers(server: Server, count: int, seconds: int) -> Figures:
    rounds, delays = seconds * 1000 // 30, Counter[int]()  # Ten conversations every 30 ms.

    async def watcher(task_status: trio.TaskStatus[None]) -> None:
        async with open_websocket(
            "127.0.0.1", server.port, "/ws", use_ssl=False, max_message_size=2**26, receive_buffer_size=2**18
        ) as socket:
            await socket.get_message()
            await socket.send_message('{"cmd": "subscribe", "batch": true}')
            await socket.get_message()
            task_status.started()
            with trio.fail_after(seconds + 120):
                await _watch(socket, 5 * 10 * rounds, delays)  # A conversation is five journalled events.

    async def post() -> None:
        async with await trio.open_tcp_stream("127.0.0.1", server.port) as stream:
            connection = Connection(stream, server.port)
            for turn in turns:
                await trio.sleep_until(started + turn * 0.03)
                await connection.post("/api/v1/inject/batch", {"messages": [message(n) for n in range(10)]})

    async with trio.open_nursery() as nursery:
        for _ in range(count):
            await nursery.start(watcher)
        turns, started = iter(range(1, rounds + 1)), trio.current_time()
        async with trio.open_nursery() as posters:
            for _ in range(16):  # Enough that a slow answer does not slow the load.
                posters.start_soon(post)
        rate = 30 * rounds / (trio.current_time() - started)
    ordered = sorted(delays)
    below = itertools.accumulate(delays[delay] for delay in ordered)
    p99 = next(delay for delay, total in zip(ordered, below, strict=True) if total >= 0.99 * delays.total())
    return {"rate": rate, "p99": p99 / 1000}


def watchers(folder: Path, count: int, seconds: int) -> Figures:
    with Server.of("relay", folder / "watched.db") as server:
        return trio.run(_watchers, server, count, seconds)


async def _snapshot(server: Server) -> float:
    started = time.perf_counter()
    async with open_websocket("127.0.0.1", server.port, "/ws", use_ssl=False) as socket:
        assert orjson.loads(await socket.get_message())["threads"]
        return time.perf_counter() - started


def stored(store: Path) -> Figures:
    """Median seconds to start, to get the snapshot, and to get the first page of each list."""
    starts = []
    for _ in range(3):
        started = time.perf_counter()
        with Server.of("relay", store):
            starts.append(time.perf_counter() - started)
    with Server.of("relay", store) as server, client(server) as http:
        figures = {"start-up": statistics.median(starts)}
        figures["snapshot"] = statistics.median(trio.run(_snapshot, server) for _ in range(15))
        total = http.get("/threads?limit=1").json()["total"]
        moments = {
            name: http.get(f"/threads?limit=1&offset={offset}").json()["threads"][0]["created_at"]
            for name, offset in {"recent": 1000, "halfway": total // 2}.items()
        }
        for path in LISTS:
            responses = [http.get(path.format(**moments)).raise_for_status() for _ in range(15)]
            figures[path] = statistics.median(response.elapsed.total_seconds() for response in responses)
    return figures
