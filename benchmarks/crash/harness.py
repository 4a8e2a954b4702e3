"""One run: start the servers, disrupt them under load, and audit what they have stored."""

import itertools
import random
import sqlite3
import time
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
from benchmarks.crash.model import running_model
from benchmarks.crash.watcher import Watcher
from benchmarks.crash.workloads import WEBHOOK_SECRET, WORKLOADS, History, Workload
from benchmarks.server import Server
from tests.support.postgres import Postgres, run_sql
from tests.support.proxy import PostgresProxy, Proxy

RECOVERY_TIMEOUT = 60.0
"""Seconds after the last fault within which every server must be healthy."""


@attrs.frozen
class Plan:
    """Each of `faults` in turn, at a server drawn at random, until both counts are reached.

    The clients work without a pause until `injects` is reached. From then on each does one piece of work for
    each disruption, beginning just before it.
    """

    faults: Sequence[Fault]
    disruptions: int
    injects: int
    seed: int
    disk: Path | None = None
    logs: Path | None = None
    """A folder for what the servers print, and for the time of each disruption."""


@attrs.frozen
class Disruption:
    fault: str
    node: int
    start: float
    end: float
    restarted: bool

    def __str__(self) -> str:
        return f"{time.ctime(self.start)} n{self.node} {self.fault} {self.end - self.start:.1f}s"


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
    with running_model() as model, _server(store, model) as server, Proxy(server.port) as link:
        target = Target(server, link, store, disk=plan.disk)
        return await _run([target], [f"http://127.0.0.1:{link.port}"], plan)


async def on_postgres(postgres: Postgres, nodes: int, plan: Plan) -> Report:
    store, targets = postgres.new_store(), []
    with ExitStack() as stack:
        model = stack.enter_context(running_model())
        for number in range(nodes):
            link = stack.enter_context(PostgresProxy(store))
            server = stack.enter_context(_server(link.store, model, "--node", f"n{number}"))
            targets.append(Target(server, link, store, postgres, plan.disk))
        return await _run(targets, [target.server.url for target in targets], plan)


def _server(store: str, model: str, *options: str) -> Server:
    return Server.of("crash", store, *options, env={"MODEL_URL": model, "WEBHOOK_SECRET": WEBHOOK_SECRET})


async def _run(targets: Sequence[Target], urls: Sequence[str], plan: Plan) -> Report:
    done: list[Disruption] = []
    try:
        return await _disrupt_and_audit(targets, urls, plan, done)
    finally:
        if plan.logs is not None:
            _save_logs(targets, done, plan.logs)


def _save_logs(targets: Sequence[Target], done: Sequence[Disruption], folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "disruptions.log").write_text("".join(f"{disruption}\n" for disruption in done))
    for number, target in enumerate(targets):
        (folder / f"n{number}.log").write_text(target.server.log)


async def _disrupt_and_audit(
    targets: Sequence[Target], urls: Sequence[str], plan: Plan, done: list[Disruption]
) -> Report:
    workloads, watcher = [workload() for workload in WORKLOADS], Watcher(urls)
    async with httpx.AsyncClient(trust_env=False, verify=False, timeout=5) as http:
        client = Client(http, urls, random.Random(plan.seed))
        async with trio.open_nursery() as watching:
            watching.start_soon(watcher.follow)
            await _disrupt_under_load(targets, client, workloads, plan, done)
            faults = [fault for url in urls for fault in await _health_faults(http, url)]
            threads, messages, found = await _audit(client, workloads, _history(targets, done))
            await watcher.catch_up(await trio.to_thread.run_sync(_stored_events, targets[0]))
            watching.cancel_scope.cancel()
    logs = [target.server.log for target in targets]
    faults += found + watcher.faults + [f"a server logged:\n{log}" for log in logs if "Traceback" in log]
    interrupted = sum(message["payload"].get("attempt", 1) > 1 for message in messages)
    kinds = Counter(disruption.fault for disruption in done)
    return Report(kinds, len(client.acknowledged), threads, len(messages), interrupted, faults)


async def _disrupt_under_load(
    targets: Sequence[Target],
    client: Client,
    workloads: Sequence[Workload],
    plan: Plan,
    done: list[Disruption],
) -> None:
    rng, enough, next_round = random.Random(plan.seed), False, trio.Event()

    def wake_clients() -> None:
        nonlocal next_round
        next_round.set()
        next_round = trio.Event()

    async def load(workload: Workload) -> None:
        while not enough:
            await workload.act(client)
            if len(client.acknowledged) >= plan.injects and not enough:
                await next_round.wait()

    async with trio.open_nursery() as clients:
        for workload in workloads:
            for _ in range(workload.clients):
                clients.start_soon(load, workload)
        for fault in itertools.cycle(plan.faults):
            if len(done) >= plan.disruptions and len(client.acknowledged) >= plan.injects:
                break
            await trio.sleep(rng.uniform(0.1, 1.0))
            before = len(client.acknowledged)
            wake_clients()
            while len(client.acknowledged) == before:  # noqa: ASYNC110 (a fault must meet work)
                await trio.sleep(0.02)
            await trio.sleep(rng.uniform(0, 0.5))
            done.append(await trio.to_thread.run_sync(_disrupt, fault, targets, rng))
        enough = True
        wake_clients()


def _disrupt(fault: Fault, targets: Sequence[Target], rng: random.Random) -> Disruption:
    node = rng.randrange(len(targets))
    process, start = targets[node].server.process, time.time()
    fault(targets[node], rng)
    return Disruption(fault.__name__, node, start, time.time(), targets[node].server.process is not process)


def _history(targets: Sequence[Target], done: Sequence[Disruption]) -> History:
    outages = [(each.start, each.end) for each in done if each.restarted and len(targets) == 1]
    return History(outages, None if targets[0].postgres else Path(targets[0].store))


async def _health_faults(http: httpx.AsyncClient, url: str) -> list[str]:
    with trio.move_on_after(RECOVERY_TIMEOUT):
        await until_answered(lambda: http.get(f"{url}/health"))
        return []
    return [f"the server at {url} has not recovered"]


async def _audit(
    client: Client, workloads: Sequence[Workload], history: History
) -> tuple[int, list[Any], list[str]]:
    """The number of threads, all their messages, and what is wrong."""
    for workload in workloads:
        await workload.finish(client)
    with trio.move_on_after(TIMEOUT):
        while (await client.get("/organism"))["active_threads"]:  # noqa: ASYNC110 (another process)
            await trio.sleep(0.1)
    threads, messages, faults = 0, [], []
    for workload in workloads:
        for thread_id in await workload.thread_ids(client):
            threads += 1
            if (response := await client.request("GET", f"/threads/{thread_id}")).status_code == 404:
                faults.append(f"thread {thread_id} is lost")
                continue
            thread = response.raise_for_status().json()
            messages += thread["messages"]
            faults += faults_in(workload, thread)
        faults += await workload.other_faults(client, history)
    if (stored := (await client.get("/threads", limit=1))["total"]) != threads:
        faults.append(f"{stored} threads are stored, and {threads} were acknowledged")
    if (stored := (await client.get("/messages", limit=1))["total"]) != len(messages):
        faults.append(f"{stored} messages are stored, and the threads hold {len(messages)}")
    return threads, messages, faults + faults_in_trail(await _audit_trail(client), client.acts)


def faults_in(workload: Workload, thread: dict[str, Any]) -> list[str]:
    faults = [] if thread["status"] == "completed" else [f"it is {thread['status']}: {thread['error']}"]
    return [f"thread {thread['id']}: {fault}" for fault in faults + workload.faults_in(thread)]


async def _audit_trail(client: Client) -> list[Any]:
    entries, query = [], {"limit": 1000}
    while page := (await client.get("/audit", **query))["entries"]:
        entries += page
        query["before"] = page[-1]["at"]
    return entries


def faults_in_trail(entries: Sequence[Any], acts: Sequence[tuple[str, str]]) -> list[str]:
    """An act that was repeated may have several entries."""
    recorded = {(entry["action"], entry["target"]) for entry in entries}
    return [f"the audit trail lacks {act}" for act in set(acts) - recorded] + [
        f"the audit trail has {act}, which nobody did" for act in recorded - set(acts)
    ]


def _stored_events(target: Target) -> set[int]:
    query = "SELECT seq FROM events UNION ALL SELECT seq FROM messages"
    if target.postgres is not None:
        return {seq for (seq,) in run_sql(target.store, query)}
    with closing(sqlite3.connect(target.store)) as db:
        assert db.execute("PRAGMA integrity_check").fetchall() == [("ok",)]
        return {seq for (seq,) in db.execute(query)}
