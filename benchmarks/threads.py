"""Threads that last, against real servers: delayed messages, look-ups, and callers who share a key.

    python -m benchmarks.threads delayed [--size 100000] [--postgres]
    python -m benchmarks.threads lookup [--size 100000] [--postgres]
    python -m benchmarks.threads callers [--size 200]

Each prints its figures as JSON, and fails if a promise is broken.
"""

import argparse
import json
import os
import random
import statistics
import sys
import tempfile
import time
import uuid
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import httpx

from benchmarks.server import Server
from tests.support.postgres import running_postgres

BATCH = 1000
IDLE_SECONDS = 10
LEAD_PER_MESSAGE = 0.0015
"""Seconds allowed for injecting a message and for loading it again, before the first is due."""
SPREAD_PER_MESSAGE = 0.0005
LOOKUPS = 150
PATIENCE = 300

Figures = dict[str, float]


@contextmanager
def new_store(postgres: bool) -> Iterator[str]:
    if postgres:
        with running_postgres(fsync=True) as server:
            yield server.new_store()
    else:
        with tempfile.TemporaryDirectory() as folder:
            yield f"{folder}/journal.db"


def call(server: Server, path: str, body: object = None, **query: Any) -> Any:
    url, method = f"{server.url}/api/v1/{path}", "GET" if body is None else "POST"
    headers, deadline = {"Idempotency-Key": str(uuid.uuid4())}, time.monotonic() + PATIENCE
    while (reply := HTTP.request(method, url, json=body, params=query, headers=headers)).status_code == 503:
        print(f"Trying again after {reply.text}", file=sys.stderr)
        assert time.monotonic() < deadline, server.log
        time.sleep(5)
    assert reply.is_success, f"{reply.text}\n{server.log}"
    return reply.json()


def inject_all(server: Server, numbers: range, fields: Callable[[int], dict[str, Any]]) -> None:
    for start in range(0, len(numbers), BATCH):
        messages = [{"to": "stamp", "payload": {"number": n}, **fields(n)} for n in numbers[start:][:BATCH]]
        call(server, "inject/batch", {"messages": messages})


def wait_until_idle(server: Server) -> None:
    while call(server, "organism")["active_threads"]:
        time.sleep(1)


def resident_bytes(server: Server) -> int:
    return int(Path(f"/proc/{server.process.pid}/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE")


def idle_cpu(server: Server) -> float:
    """The share of a core that it uses while nothing is asked of it."""

    def seconds() -> float:
        fields = Path(f"/proc/{server.process.pid}/stat").read_text().rpartition(")")[2].split()
        return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")

    time.sleep(1)
    before = seconds()
    time.sleep(IDLE_SECONDS)
    return (seconds() - before) / IDLE_SECONDS


def delayed(size: int, postgres: bool) -> Figures:
    """One thread for each message. The server is killed while they wait, and again while they fall due."""
    with new_store(postgres) as store, Server.of("threads", store) as server:
        figures, empty = {"idle_cpu_with_none": idle_cpu(server)}, resident_bytes(server)
        first = time.time() + 3 * IDLE_SECONDS + size * LEAD_PER_MESSAGE
        due = [first + number * SPREAD_PER_MESSAGE for number in range(size)]
        inject_all(server, range(size), lambda n: {"at": datetime.fromtimestamp(due[n], UTC).isoformat()})
        figures |= {"idle_cpu": idle_cpu(server), "bytes_each": (resident_bytes(server) - empty) / size}
        server.kill()
        started = time.monotonic()
        server.start()
        figures["restart_seconds"] = time.monotonic() - started
        figures["bytes_each_after_restart"] = (resident_bytes(server) - empty) / size
        assert call(server, "messages", status="scheduled", limit=1)["total"] == size, (
            "some fell due too soon"
        )
        time.sleep(max(due[size // 2] - time.time(), 0))
        killed_at = time.time()
        server.kill()
        server.start()
        wait_until_idle(server)
        pages = (
            call(server, "messages", limit=BATCH, offset=start) for start in range(0, 2 * size + 1, BATCH)
        )
        stamps = [m["payload"] for page in pages for m in page["messages"] if m["to"] == "console"]
    assert sorted(stamp["number"] for stamp in stamps) == list(range(size)), "one was lost or doubled"
    late = [stamp["at"] - due[stamp["number"]] for stamp in stamps]
    assert min(late) >= -1e-6, f"one came {-min(late)} s early"
    undisturbed = [seconds for seconds, stamp in zip(late, stamps, strict=True) if stamp["at"] < killed_at]
    return figures | {"median_late_seconds": statistics.median(undisturbed), "least_late_seconds": min(late)}


def labels(number: int) -> dict[str, Any]:
    return {"thread_key": f"ticket-{number}", "tags": {"order": f"A{number}", "plan": "pro"}}


def lookup(size: int, postgres: bool) -> Figures:
    """Median seconds among `size` threads, and among a tenth as many. The two servers take turns."""
    with ExitStack() as stack:
        counts = {"small": size // 10, "large": size}
        stores = {name: stack.enter_context(new_store(postgres)) for name in counts}
        servers = {name: stack.enter_context(Server.of("threads", store)) for name, store in stores.items()}
        for name, server in servers.items():
            inject_all(server, range(counts[name]), labels)
            wait_until_idle(server)
        times: dict[str, list[float]] = {}
        for _ in range(LOOKUPS):
            for name, server in servers.items():
                n = random.randrange(counts[name])
                queries: dict[str, dict[str, Any]] = {
                    "key": {"key": f"ticket-{n}"},
                    "tag": {"tag": f"order:A{n}"},
                    "two_tags": {"tag": ["plan:pro", f"order:A{n}"]},
                }
                for what, query in queries.items():
                    started = time.perf_counter()
                    [thread] = call(server, "threads", **query)["threads"]
                    times.setdefault(f"{what}_{name}", []).append(time.perf_counter() - started)
                    assert thread["key"] == f"ticket-{n}"
    medians = {what: statistics.median(seconds) for what, seconds in sorted(times.items())}
    # On a busy machine, waiting for a core hides a difference in the medians.
    return medians | {f"{what}_fastest": min(seconds) for what, seconds in sorted(times.items())}


def callers(size: int, postgres: bool) -> Figures:
    """All inject with one new key at once, across three nodes, and wait for their own replies."""
    with new_store(postgres=True) as store, ExitStack() as stack, ThreadPoolExecutor(size) as pool:
        nodes = [stack.enter_context(Server.of("threads", store, "--node", name)) for name in "abc"]

        def ask(number: int) -> Any:
            body = {"to": "stamp", "payload": {"number": number}, "thread_key": "one", "wait_until": "reply"}
            return call(nodes[number % 3], "inject", body)

        started = time.perf_counter()
        answers = list(pool.map(ask, range(size)))
        seconds = time.perf_counter() - started
        threads = call(nodes[0], "threads")["total"]
    assert threads == 1, f"{threads} threads were made"
    assert [[r["payload"]["number"] for r in each["replies"]] for each in answers] == [
        [n] for n in range(size)
    ]
    return {"seconds": seconds}


HTTP = httpx.Client(timeout=300, trust_env=False, limits=httpx.Limits(max_connections=None))
MEASURES = {"delayed": (delayed, 100_000), "lookup": (lookup, 100_000), "callers": (callers, 200)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m benchmarks.threads", description=__doc__)
    parser.add_argument("measure", choices=MEASURES)
    parser.add_argument("--size", type=int)
    parser.add_argument("--postgres", action="store_true")
    options = parser.parse_args()
    measure, usual_size = MEASURES[options.measure]
    print(json.dumps(measure(options.size or usual_size, options.postgres)))
