"""Nodes on one PostgreSQL, which runs with `fsync` on. All of them share this machine."""

import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import trio

from benchmarks import api
from benchmarks.server import Server
from tests.support.postgres import running_postgres

BATCH = 500
"""Large enough that the nodes never wait for the client."""


@contextmanager
def running_nodes(organism: str, store: str, count: int) -> Iterator[list[Server]]:
    with ExitStack() as servers:
        yield [servers.enter_context(Server.of(organism, store, "--node", f"n{n}")) for n in range(count)]


def work(nodes: int, threads: int) -> api.Figures:
    """Threads a second, from the first inject until the last has completed. One node gets all the injects."""
    batches = ({"messages": [api.message(n + i) for i in range(BATCH)]} for n in range(0, threads, BATCH))
    with (
        running_postgres(fsync=True) as postgres,
        running_nodes("nodes", postgres.new_store(), nodes) as servers,
        api.client(servers[0]) as http,
    ):
        started = time.perf_counter()
        trio.run(api.post_all, servers[0], "/api/v1/inject/batch", batches, 1)
        while http.get("/organism").json()["active_threads"]:
            time.sleep(0.05)
        seconds = time.perf_counter() - started
        assert http.get("/threads?status=completed&limit=1").json()["total"] == threads
        assert http.get("/organism").json()["total_messages"] == 2 * threads
    return {"rate": threads / seconds}
