"""One run: start the servers, disrupt them under load, and audit what they have stored."""

import itertools
import random
import sqlite3
from collections import Counter
from collections.abc import Sequence
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any

import attrs
import httpx
import trio

from benchmarks.crash.client import TIMEOUT, Client, until_answered
from benchmarks.crash.faults import Fault, Target
from benchmarks.crash.watcher import Watcher
from benchmarks.crash.workloads import WORKLOADS, Workload
from benchmarks.server import Server
from tests.support.postgres import Postgres, run_sql
from tests.support.proxy import PostgresProxy, Proxy

RECOVERY_TIMEOUT = 60.0
"""Seconds after the last fault within which every server must be healthy."""


@attrs.frozen
class Plan:
    """Each of `faults` in turn, at a server drawn at random, until both counts are reached."""

    faults: Sequence[Fault]
    disruptions: int
    injects: int
    seed: int
    disk: Path | None = None
    logs: Path | None = None
    """A folder for what the servers print."""


@attrs.frozen
class Report:
    disruptions: Counter[str]
    acknowledged: int
    threads: int
    messages: int
    interrupted: int
    """Messages from steps that were not on their first attempt."""
    faults: list[str]


async def on_sqlite(store: str, plan: Plan) -> Report:
    with Server.of("crash", store) as server, Proxy(server.port) as link:
        target = Target(server, link, store, disk=plan.disk)
        return await _run([target], [f"http://127.0.0.1:{link.port}"], plan)


async def on_postgres(postgres: Postgres, nodes: int, plan: Plan) -> Report:
    store, targets = postgres.new_store(), []
    with ExitStack() as stack:
        for number in range(nodes):
            link = stack.enter_context(PostgresProxy(store))
            server = stack.enter_context(Server.of("crash", link.store, "--node", f"n{number}"))
            targets.append(Target(server, link, store, postgres, plan.disk))
        return await _run(targets, [target.server.url for target in targets], plan)


async def _run(targets: Sequence[Target], urls: Sequence[str], plan: Plan) -> Report:
    try:
        return await _disrupt_and_audit(targets, urls, plan)
    finally:
        if plan.logs is not None:
            _save_logs(targets, plan.logs)


def _save_logs(targets: Sequence[Target], folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    for number, target in enumerate(targets):
        (folder / f"n{number}.log").write_text(target.server.log)


async def _disrupt_and_audit(targets: Sequence[Target], urls: Sequence[str], plan: Plan) -> Report:
    workloads, watcher = [workload() for workload in WORKLOADS], Watcher(urls)
    async with httpx.AsyncClient(trust_env=False, verify=False, timeout=5) as http:
        client = Client(http, urls, random.Random(plan.seed))
        async with trio.open_nursery() as watching:
            watching.start_soon(watcher.follow)
            disruptions = await _disrupt_under_load(targets, client, workloads, plan)
            faults = [fault for url in urls for fault in await _health_faults(http, url)]
            threads, messages, found = await _audit(client, workloads)
            await watcher.catch_up(await trio.to_thread.run_sync(_newest_seq, targets[0]))
            watching.cancel_scope.cancel()
    logs = [target.server.log for target in targets]
    faults += found + watcher.faults + [f"a server logged:\n{log}" for log in logs if "Traceback" in log]
    interrupted = sum(message["payload"].get("attempt", 1) > 1 for message in messages)
    return Report(disruptions, client.acknowledged, threads, len(messages), interrupted, faults)


async def _disrupt_under_load(
    targets: Sequence[Target], client: Client, workloads: Sequence[Workload], plan: Plan
) -> Counter[str]:
    rng, done, enough = random.Random(plan.seed), Counter[str](), trio.Event()

    async def load(workload: Workload) -> None:
        while not enough.is_set():
            await workload.act(client)

    async with trio.open_nursery() as clients:
        for workload in workloads:
            for _ in range(workload.clients):
                clients.start_soon(load, workload)
        for fault in itertools.cycle(plan.faults):
            if done.total() >= plan.disruptions and client.acknowledged >= plan.injects:
                break
            before = client.acknowledged
            await trio.sleep(rng.uniform(0.1, 1.5))
            while client.acknowledged == before:  # noqa: ASYNC110 (a fault must meet work)
                await trio.sleep(0.05)
            await trio.to_thread.run_sync(fault, rng.choice(targets), rng)
            done[fault.__name__] += 1
        enough.set()
    return done


async def _health_faults(http: httpx.AsyncClient, url: str) -> list[str]:
    with trio.move_on_after(RECOVERY_TIMEOUT):
        await until_answered(lambda: http.get(f"{url}/health"))
        return []
    return [f"the server at {url} has not recovered"]


async def _audit(client: Client, workloads: Sequence[Workload]) -> tuple[int, list[Any], list[str]]:
    """The number of threads, all their messages, and what is wrong."""
    with trio.move_on_after(TIMEOUT):
        while (await client.get("/organism"))["active_threads"]:  # noqa: ASYNC110 (another process)
            await trio.sleep(0.1)
    threads, messages, faults = 0, [], []
    for workload in workloads:
        for thread_id in await workload.thread_ids(client):
            thread = await client.get(f"/threads/{thread_id}")
            threads += 1
            messages += thread["messages"]
            faults += faults_in(workload, thread)
    if (stored := (await client.get("/threads?limit=1"))["total"]) != threads:
        faults.append(f"{stored} threads are stored, and {threads} were acknowledged")
    if (stored := (await client.get("/messages?limit=1"))["total"]) != len(messages):
        faults.append(f"{stored} messages are stored, and the threads hold {len(messages)}")
    return threads, messages, faults


def faults_in(workload: Workload, thread: dict[str, Any]) -> list[str]:
    faults = [] if thread["status"] == "completed" else [f"it is {thread['status']}: {thread['error']}"]
    return [f"thread {thread['id']}: {fault}" for fault in faults + workload.faults_in(thread)]


def _newest_seq(target: Target) -> int:
    if target.postgres is not None:
        return run_sql(target.store, "SELECT seq FROM head")[0][0]
    with closing(sqlite3.connect(target.store)) as db:
        assert db.execute("PRAGMA integrity_check").fetchall() == [("ok",)]
        return db.execute("SELECT seq FROM head").fetchone()[0]
