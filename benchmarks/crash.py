"""Kills a server at random moments under steady injects, then checks its whole history.

python -m benchmarks.crash --kills 100 --injects 20000

With `--nodes 3` the servers are nodes on a PostgreSQL of the harness's own. They are killed, frozen past
their lease and stopped, PostgreSQL is restarted, and a watcher that goes from node to node sees each event.
"""

import argparse
import itertools
import json
import random
import signal
import sys
import tempfile
import time
from collections import Counter, defaultdict
from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import attrs
import httpx
import trio
from trio_websocket import ConnectionClosed, HandshakeError, wrap_client_stream

from benchmarks.nodes import running_nodes
from benchmarks.server import Server
from tests.support.postgres import Postgres, run_sql, running_postgres

CLIENTS = 16
LEASE = 2.0
"""As in organisms/crash.yaml."""
MAX_CONVERSATION = 6
TIMEOUT = 120.0
"""Seconds that an inject may go unacknowledged, and that the last threads may take to end."""

ROUTES = Counter(
    [
        ("console", "front"), ("front", "worker"), ("worker", "console"), ("worker", "audit"),
        ("worker", "counter/l"), ("counter/l", "worker"), ("worker", "counter/r"), ("counter/r", "worker"),
        ("audit", "console"),
    ]
)  # fmt: skip
"""The messages that one inject must cause."""


async def until_answered(send: Callable[[], Awaitable[httpx.Response]]) -> httpx.Response:
    """Repeat a request until it gets an answer other than 503."""
    with trio.fail_after(TIMEOUT):
        while True:
            with suppress(httpx.TransportError):
                if (response := await send()).status_code != 503:
                    return response
            await trio.sleep(0.1)


@attrs.frozen
class Ack:
    number: int
    message_id: str


@attrs.define
class Load:
    """Clients that repeat each inject, under its idempotency key, until a server acknowledges it."""

    urls: Sequence[str]
    rng: random.Random
    threads: dict[str, list[Ack]] = attrs.field(factory=lambda: defaultdict(list))
    acknowledged: int = 0
    enough: bool = False
    _numbers: "itertools.count[int]" = attrs.field(factory=itertools.count)

    async def converse(self, http: httpx.AsyncClient) -> None:
        while not self.enough:
            thread_id = None
            for _ in range(self.rng.randint(1, MAX_CONVERSATION)):
                number = next(self._numbers)
                answer = await self._inject(http, number, thread_id)
                thread_id = answer["thread_id"]
                self.threads[thread_id].append(Ack(number, answer["message_id"]))
                self.acknowledged += 1

    async def _inject(self, http: httpx.AsyncClient, number: int, thread_id: str | None) -> Any:
        body = {"to": "front", "payload": {"number": number}, "thread_id": thread_id}
        headers = {"Idempotency-Key": str(number)}
        response = await until_answered(
            lambda: http.post(f"{self.rng.choice(self.urls)}/api/v1/inject", json=body, headers=headers)
        )
        return response.raise_for_status().json()


@attrs.frozen
class Report:
    disruptions: int
    acknowledged: int
    threads: int
    messages: int
    interrupted: int
    """Messages from steps that were not on their first attempt."""
    faults: list[str]


def faults_in(acks: Sequence[Ack], thread: dict[str, Any]) -> list[str]:
    """What is wrong with one thread, given the injects that were acknowledged for it, in order."""
    faults = [] if thread["status"] == "completed" else [f"it is {thread['status']}: {thread['error']}"]
    by_number = defaultdict(list)
    for message in thread["messages"]:
        by_number[message["payload"]["number"]].append(message)
    if strays := by_number.keys() - {ack.number for ack in acks}:
        faults.append(f"it holds injects that were not acknowledged for it: {sorted(strays)}")
    for place, ack in enumerate(acks, 1):
        messages = by_number[ack.number]
        if ack.message_id not in [message["id"] for message in messages]:
            faults.append(f"inject {ack.number} is lost")
        if (routes := Counter((m["from"], m["to"]) for m in messages)) != ROUTES:
            faults.append(
                f"inject {ack.number} lacks {ROUTES - routes} and has too many of {routes - ROUTES}"
            )
        if (counts := {n for m in messages for n in m["payload"]["counts"]}) != {place}:
            faults.append(f"inject {ack.number} is number {place} of its thread, but was counted as {counts}")
        if len({m["payload"]["token"] for m in messages} - {""}) != 1:
            faults.append(f"inject {ack.number} got more than one result from once")
    return [f"thread {thread['id']}: {fault}" for fault in faults]


async def audit(http: httpx.AsyncClient, url: str, load: Load) -> tuple[list[dict[str, Any]], list[str]]:
    """Every thread's messages, and what is wrong."""

    async def get(path: str) -> Any:
        return (await http.get(f"{url}/api/v1{path}", timeout=TIMEOUT)).raise_for_status().json()

    with trio.move_on_after(TIMEOUT):
        while (await get("/organism"))["active_threads"]:  # noqa: ASYNC110 (another process)
            await trio.sleep(0.1)
    messages, faults = [], []
    for thread_id, acks in load.threads.items():
        thread = await get(f"/threads/{thread_id}")
        messages += thread["messages"]
        faults += faults_in(acks, thread)
    if (stored := (await get("/threads?limit=1"))["total"]) != len(load.threads):
        faults.append(f"{stored} threads are stored, and {len(load.threads)} were acknowledged")
    if (stored := (await get("/messages?limit=1"))["total"]) != len(messages):
        faults.append(f"{stored} messages are stored, and the threads hold {len(messages)}")
    return messages, faults


async def run_under_faults(
    urls: Sequence[str], disrupt: Callable[[], Awaitable[None]], times: int, injects: int, seed: int
) -> Report:
    """Disrupt at least `times` times, and until `injects` are acknowledged. `disrupt` leaves all running."""
    load, disruptions = Load(urls, random.Random(seed)), 0
    async with httpx.AsyncClient(trust_env=False, verify=False, timeout=5) as http:
        async with trio.open_nursery() as clients:
            for _ in range(CLIENTS):
                clients.start_soon(load.converse, http)
            while disruptions < times or load.acknowledged < injects:
                await disrupt()
                disruptions += 1
            load.enough = True
        messages, faults = await audit(http, urls[0], load)
    interrupted = sum(m["payload"]["attempt"] > 1 for m in messages)
    return Report(disruptions, load.acknowledged, len(load.threads), len(messages), interrupted, faults)


async def kill_one_server(store: str, kills: int, injects: int, seed: int) -> Report:
    rng = random.Random(seed)

    async def kill() -> None:
        await trio.sleep(rng.uniform(0.1, 1.5))
        server.kill()
        if rng.random() < 0.2:  # And once more, while it is starting or recovering.
            server.spawn()
            await trio.sleep(rng.uniform(0.3, 1.0))
            server.kill()
        await trio.to_thread.run_sync(server.start)

    with Server.of("crash", store) as server:
        return await run_under_faults([server.url], kill, kills, injects, seed)


@attrs.define
class Watcher:
    """Follows the events on one node after another, resuming each time where it was cut off."""

    urls: Sequence[str]
    seq: int = 0
    faults: list[str] = attrs.field(factory=list)

    async def follow(self) -> None:
        for url in itertools.cycle(self.urls):
            with trio.move_on_after(LEASE):
                try:
                    await self._watch(httpx.URL(url))
                except* (OSError, HandshakeError, ConnectionClosed):
                    pass
            await trio.sleep(0.05)

    async def catch_up(self, newest: int) -> None:
        with trio.move_on_after(TIMEOUT):
            while self.seq < newest:  # noqa: ASYNC110
                await trio.sleep(0.05)
        if self.seq != newest:
            self.faults.append(f"the watcher got to event {self.seq} of {newest}")

    async def _watch(self, url: httpx.URL) -> None:
        # The socket is ours to close, since a frozen node never answers a closing handshake.
        with trio.socket.socket() as tcp:
            await tcp.connect((url.host, url.port))
            async with trio.open_nursery() as nursery:
                host, path = f"{url.host}:{url.port}", f"/ws?since={self.seq}"
                socket = await wrap_client_stream(nursery, trio.SocketStream(tcp), host, path)
                while True:
                    self._check(json.loads(await socket.get_message()))

    def _check(self, event: dict[str, Any]) -> None:
        if event["event"] != "connected" and "seq" in event:
            if event["seq"] != self.seq + 1:
                self.faults.append(f"the watcher got event {event['seq']} after {self.seq}")
            self.seq = event["seq"]


@attrs.define
class FaultInjector:
    """Disrupts a cluster: each kind of fault in turn, at a node drawn at random."""

    postgres: Postgres
    servers: Sequence[Server]
    rng: random.Random
    _turns: "itertools.count[int]" = attrs.field(factory=itertools.count)

    def next(self) -> None:
        kinds = self.kill, self.freeze, self.restart_postgres, self.kill_for_long, self.stop
        time.sleep(self.rng.uniform(0.3, 1.5))
        kinds[next(self._turns) % len(kinds)](self.rng.choice(self.servers))

    def kill(self, server: Server) -> None:
        server.kill()
        server.start()

    def kill_for_long(self, server: Server) -> None:
        server.kill()
        self._outlast_lease()
        server.start()

    def freeze(self, server: Server) -> None:
        server.process.send_signal(signal.SIGSTOP)
        self._outlast_lease()
        server.process.send_signal(signal.SIGCONT)

    def stop(self, server: Server) -> None:
        server.process.terminate()
        server.process.wait(TIMEOUT)
        server.start()

    def restart_postgres(self, _: Server) -> None:
        self.postgres.stop()
        time.sleep(self.rng.uniform(0, LEASE))
        self.postgres.start()

    def _outlast_lease(self) -> None:
        time.sleep(self.rng.uniform(1.2, 1.6) * LEASE)


async def disrupt_nodes(postgres: Postgres, nodes: int, times: int, injects: int, seed: int) -> Report:
    with running_nodes("crash", store := postgres.new_store(), nodes) as servers:
        urls = [server.url for server in servers]
        injector, watcher = FaultInjector(postgres, servers, random.Random(seed)), Watcher(urls)
        async with trio.open_nursery() as nursery:
            nursery.start_soon(watcher.follow)
            report = await run_under_faults(
                urls, partial(trio.to_thread.run_sync, injector.next), times, injects, seed
            )
            [(newest,)] = await trio.to_thread.run_sync(run_sql, store, "SELECT seq FROM head")
            await watcher.catch_up(newest)
            nursery.cancel_scope.cancel()
        faults = (
            report.faults + watcher.faults + [fault for url in urls for fault in await _health_faults(url)]
        )
        faults += [f"a node logged:\n{server.log}" for server in servers if "Traceback" in server.log]
    return attrs.evolve(report, faults=faults)


async def _health_faults(url: str) -> list[str]:
    async with httpx.AsyncClient(trust_env=False, verify=False, timeout=TIMEOUT) as http:
        with trio.move_on_after(TIMEOUT):
            while not (await http.get(f"{url}/health")).is_success:  # noqa: ASYNC110 (another process)
                await trio.sleep(0.1)
            return []
    return [f"the node at {url} has not recovered"]


def show(report: Report) -> int:
    """Print it, and return the exit code."""
    print(
        f"{report.disruptions} disruptions, {report.acknowledged} acknowledged injects, "
        f"{report.threads} threads, {report.messages} messages, "
        f"{report.interrupted} from steps that were run again: {len(report.faults)} faults"
    )
    for fault in report.faults[:20]:
        print(f"  {fault}")
    return 1 if report.faults else 0


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=100)
    parser.add_argument("--injects", type=int, default=20_000)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--nodes", type=int, help="so many nodes on PostgreSQL, not one server on SQLite")
    options = parser.parse_args()
    if options.nodes:
        with running_postgres(fsync=True) as postgres:
            sizes = options.nodes, options.kills, options.injects, options.seed
            return show(trio.run(disrupt_nodes, postgres, *sizes))
    with tempfile.TemporaryDirectory() as folder:
        store = str(Path(folder, "crash.db"))
        return show(trio.run(kill_one_server, store, options.kills, options.injects, options.seed))


if __name__ == "__main__":
    sys.exit(main())
