"""Kills the nodes that run a schedule, and checks that each due time has exactly one thread.

With one node, the due times between a kill and the next start are missed, and share one thread.
"""

import argparse
import random
import tempfile
import time
from collections import Counter
from contextlib import ExitStack
from datetime import datetime
from itertools import pairwise
from pathlib import Path

from benchmarks.api import client
from benchmarks.server import Server
from tests.support.postgres import running_postgres

EVERY = 0.2
"""As in organisms/schedules.yaml."""
CATCH_UP_TIMEOUT = 60.0
COMMIT_TIME = 1.0
"""A due time so shortly before the kill of the only node may not have been committed."""


def run(store: str, nodes: int, kills: int, seed: int) -> str:
    chance, outages = random.Random(seed), []
    with ExitStack() as stack:
        servers = [
            stack.enter_context(Server.of("schedules", store, "--node", f"n{n}")) for n in range(nodes)
        ]
        for _ in range(kills):
            time.sleep(chance.uniform(EVERY, 5 * EVERY))
            server, killed_at = chance.choice(servers), time.time()
            server.kill()
            server.start()
            outages.append((killed_at, time.time()))
        for server in servers[1:]:  # These never come back.
            server.kill()
        time.sleep(5 * EVERY)
        times = _due_times(servers[0], time.time())

    repeated = [due for due, count in Counter(times).items() if count > 1]
    holes = [(a, b) for a, b in pairwise(times) if b - a > 1.5 * EVERY]
    excused = outages if nodes == 1 else []
    lost = [(a, b) for a, b in holes if not any(start - COMMIT_TIME < a < b < end for start, end in excused)]
    if repeated or lost:
        raise SystemExit(f"repeated: {repeated}; lost between: {lost}")
    return (
        f"{len(times)} threads through {kills + nodes - 1} kills: none repeated or lost, {len(holes)} outages"
    )


def _due_times(server: Server, until: float) -> list[float]:
    """Of all the threads, once the schedule has got as far as `until`."""
    with client(server) as http:
        while _seconds(http.get("/schedules").json()["schedules"][0]["last_at"]) < until:
            if time.time() > until + CATCH_UP_TIMEOUT:
                raise SystemExit("the schedule has stopped")
            time.sleep(EVERY)
        http.post("/schedules/tick/pause").raise_for_status()
        threads: list[dict[str, dict[str, str]]] = []
        while page := http.get("/threads", params={"limit": 1000, "offset": len(threads)}).json()["threads"]:
            threads += page
    return sorted(_seconds(thread["tags"]["due"]) for thread in threads)


def _seconds(moment: str) -> float:
    return datetime.fromisoformat(moment).timestamp()


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.schedules", description=__doc__)
    parser.add_argument("--kills", type=int, default=20)
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        print("SQLite:", run(str(Path(folder, "journal.db")), 1, options.kills, options.seed), flush=True)
    with running_postgres() as postgres:
        print("Three nodes:", run(postgres.new_store(), 3, options.kills, options.seed))


if __name__ == "__main__":
    main()
