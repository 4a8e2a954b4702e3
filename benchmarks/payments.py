"""Kills a server at random moments while it takes payments, and holds a bank's log against its journal.

python -m benchmarks.payments --kills 200 [--postgres]

The same orders are then run with no kill, and each must end in the same way.
"""

import argparse
import itertools
import json
import random
import shutil
import sqlite3
import sys
import tempfile
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack, closing
from functools import partial
from pathlib import Path
from typing import Any

import attrs
import httpx
import trio

from benchmarks.bank import Bank, Key, Plan, running_bank
from benchmarks.crash.client import TIMEOUT, until_answered
from benchmarks.server import ORGANISMS, Server
from tests.support.postgres import run_sql, running_postgres
from xmlpipeline.journal import memos

CUSTOMERS = 24
POLL_INTERVAL = 0.2
SHORT, LONG = 0.3, 3600.0
"""Seconds for a deadline that is planned to pass, and for one that is not, whatever the downtime."""

_MEMOS = """SELECT m.view, key, value FROM memos
JOIN messages m ON m.thread_id = memos.thread_id AND m.id = memos.step_id WHERE key LIKE 'once:%'"""
_ENDED_STEPS = """SELECT view, to_agent FROM messages m WHERE payload_type LIKE '%Order'
AND NOT EXISTS (SELECT 1 FROM deliveries d WHERE d.seq = m.seq)"""
_SESSIONS = "SELECT 1 FROM pg_stat_activity WHERE application_name LIKE 'xmlpipeline %'"


@attrs.frozen
class Ending:
    status: str
    replies: list[str]
    charges: list[str]
    error: str | None = None


def planned_ending(plan: Plan) -> Ending:
    total = repr(plan.total if plan.decimals else str(plan.total))
    if plan.customer == "late":
        return Ending("completed", [f"release {total} not confirmed"], [])
    if plan.approval == "deny":
        return Ending("completed", [f"release {total} denied"], [])
    how = {"accepted": "card", "declined": "wallet after a 402", "slow": "wallet after a timeout"}[plan.card]
    return Ending("completed", [f"settle {total} by {how}"], [f"{how.split()[0]} {plan.total}"])


@attrs.define
class Shop:
    """The customers and the approver, who repeat each request until the server answers it."""

    http: httpx.AsyncClient
    url: str
    bank: Bank
    threads: dict[int, Any] = attrs.field(factory=dict)
    """Each order's thread, as it was last seen."""

    async def place(self, numbers: Iterator[int]) -> None:
        for number in numbers:
            plan = Plan.of(self.bank.seed, number)
            order = {
                "number": number,
                "bank": self.bank.url,
                "card_timeout": SHORT if plan.card == "slow" else LONG,
                "confirm_timeout": {"not asked": 0, "in time": LONG, "late": SHORT}[plan.customer],
                "decimals": plan.decimals,
            }
            body, headers = {"to": "checkout", "payload": order}, {"Idempotency-Key": str(number)}
            answer = await self._request("POST", "/inject", json=body, headers=headers)
            await self._follow(number, plan, answer.raise_for_status().json()["thread_id"])

    async def _follow(self, number: int, plan: Plan, thread_id: str) -> None:
        signalled = plan.customer == "not asked"
        while True:
            await trio.sleep(POLL_INTERVAL)
            answer = await self._request("GET", f"/threads/{thread_id}")
            thread = self.threads[number] = answer.raise_for_status().json()
            if thread["status"] != "active":
                return
            # A late signal comes just after the timer has won, so that a repeat finds both.
            lost = any(call.key.name == "release" for call in self.bank.calls[number])
            if not signalled and (lost or plan.customer == "in time"):
                await self._request("POST", f"/threads/{thread_id}/signals/confirm", json={"value": True})
                signalled = True
            for held in [message for message in thread["messages"] if message["status"] == "held"]:
                await self._request("POST", f"/approvals/{held['id']}", json={"decision": plan.approval})

    async def _request(self, method: str, path: str, **options: Any) -> httpx.Response:
        return await until_answered(lambda: self.http.request(method, f"{self.url}/api/v1{path}", **options))

    def endings(self) -> dict[int, Ending]:
        return {
            number: Ending(
                thread["status"],
                [message["payload"]["text"] for message in thread["messages"] if message["to"] == "console"],
                self.bank.charges[number],
                thread["error"],
            )
            for number, thread in self.threads.items()
        }


async def select(store: str, sql: str) -> list[Any]:
    def read() -> list[Any]:
        if store.startswith("postgresql:"):
            return run_sql(store, sql)
        # Read-only, which leaves the write-ahead log for the server to recover.
        with closing(sqlite3.connect(f"{Path(store).as_uri()}?mode=ro", uri=True)) as db:
            return db.execute(sql).fetchall()

    return await trio.to_thread.run_sync(read)


async def until_none(store: str, sql: str) -> None:
    with trio.fail_after(TIMEOUT):
        while await select(store, sql):  # noqa: ASYNC110 (another process)
            await trio.sleep(0.02)


async def recorded_calls(store: str, bank: Bank) -> frozenset[Key]:
    """The calls whose outcomes the journal holds, and all those of steps that have ended."""
    keys = {
        Key(json.loads(view)["number"], key.split(":")[1])
        for view, key, value in await select(store, _MEMOS)
        if isinstance(memos.decode(key, value).state, memos.Outcome)
    }
    for view, agent in await select(store, _ENDED_STEPS):
        calls = bank.calls[json.loads(view)["number"]]
        keys.update(call.key for call in calls if agent in ("checkout", call.key.name))
    return frozenset(keys)


@attrs.define
class Killer:
    """Kills the server, reads its journal, tells the bank what is recorded there, and starts it again."""

    server: Server
    store: str
    bank: Bank
    rng: random.Random
    interrupted: Counter[str] = attrs.field(factory=Counter)
    """The outcomes of calls that unfinished steps had on record at a kill, by kind."""

    async def kill(self) -> None:
        await trio.sleep(self.rng.uniform(0.1, 1.5))
        self.server.kill()
        if self.store.startswith("postgresql:"):
            await until_none(self.store, _SESSIONS)  # Its last commit may still be under way.
        recorded = await recorded_calls(self.store, self.bank)
        stored = await select(self.store, _MEMOS)
        self.interrupted.update(type(memos.decode(key, value).state).__name__ for _, key, value in stored)
        suspects = await select(self.store, "SELECT seq FROM deliveries WHERE strikes > 0")
        self.server.spawn()
        self.bank.recorded[self.server.process.pid] = recorded
        await trio.to_thread.run_sync(self.server.wait_until_listening)
        # A step that three deaths in a row find at the same point is taken for their cause, and set aside.
        if seqs := ",".join(str(seq) for (seq,) in suspects):
            sql = f"SELECT 1 FROM deliveries WHERE status = 'queued' AND strikes > 0 AND seq IN ({seqs})"
            await until_none(self.store, sql)


@attrs.frozen
class Run:
    endings: dict[int, Ending]
    bank: Bank
    divergences: list[str]
    interrupted: Counter[str]


async def run_orders(
    organism: Path,
    store: str,
    seed: int,
    *,
    kills: int = 0,
    orders: int = 0,
    customers: int = CUSTOMERS,
    python: str | None = None,
) -> Run:
    """Place orders until there have been so many kills, and so many orders."""
    server = Server("xmlpipeline", "run", str(organism), "--store", store, "--node", "a", python=python)
    done = 0
    numbers = itertools.takewhile(lambda number: done < kills or number < orders, itertools.count())
    async with running_bank(seed) as bank, httpx.AsyncClient(trust_env=False, verify=False) as http:
        with server:
            shop, killer = Shop(http, server.url, bank), Killer(server, store, bank, random.Random(seed))
            async with trio.open_nursery() as nursery:
                for _ in range(customers):
                    nursery.start_soon(shop.place, numbers)
                with trio.fail_after(TIMEOUT):
                    while kills and len(bank.charges) == 0:  # noqa: ASYNC110 (until orders are well under way)
                        await trio.sleep(0.01)
                while done < kills:
                    await killer.kill()
                    done += 1
                # Only from here on, since kills can keep an order waiting for any time.
                nursery.cancel_scope.relative_deadline = TIMEOUT + orders
            events = await select(store, "SELECT fields FROM events WHERE kind = 'replay_diverged'")
    return Run(shop.endings(), bank, [fields for (fields,) in events], killer.interrupted)


def faults_in(run: Run, calm: Run | None = None) -> dict[str, list[str]]:
    """What is wrong with a run, by kind. `calm` is a run of the same orders with no kill."""
    calls = [call for calls in run.bank.calls.values() for call in calls]
    faults = {
        f"calls made again {verdict}": [str(call.key) for call in calls if call.verdict == verdict]
        for verdict in ("after their record", "after the step went on")
    }
    faults["orders that do not end as planned"] = [
        f"{number}: {ending}"
        for number, ending in run.endings.items()
        if ending != planned_ending(Plan.of(run.bank.seed, number))
    ]
    faults["steps that diverged"] = run.divergences
    if calm is not None:
        faults["orders that end otherwise than with no kill"] = [
            f"{number}: {ending}, not {calm.endings.get(number)}"
            for number, ending in run.endings.items()
            if ending != calm.endings.get(number)
        ]
    return {kind: found for kind, found in faults.items() if found}


def show(kills: int, run: Run, calm: Run | None = None) -> int:
    """Print a run's figures and faults, and return the exit code."""
    verdicts, faults = run.bank.verdicts(), faults_in(run, calm)
    print(
        f"{kills} kills, {len(run.endings)} orders, {verdicts.total()} calls, "
        f"{verdicts['in the window']} of them repeats in the window: {sum(map(len, faults.values()))} faults"
    )
    if kills:
        print(f"Outcomes of calls that unfinished steps had on record at a kill: {dict(run.interrupted)}")
    for kind, found in faults.items():
        print(f"{len(found)} {kind}", *found[:5], sep="\n  ")
    return 1 if faults else 0


def _without_strict_replay(organism: Path, folder: Path) -> Path:
    shutil.copy(ORGANISMS / "payments_handlers.py", folder)
    (folder / organism.name).write_text(organism.read_text().replace("  replay: strict\n", ""))
    return folder / organism.name


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=200)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--postgres", action="store_true", help="on a PostgreSQL of the harness's own")
    parser.add_argument("--python", help="run the release that this Python has, without `replay: strict`")
    options = parser.parse_args()
    with ExitStack() as stack:
        folder, organism = (
            Path(stack.enter_context(tempfile.TemporaryDirectory())),
            ORGANISMS / "payments.yaml",
        )
        if options.python:
            organism = _without_strict_replay(organism, folder)
        new_store = (str(folder / f"{number}.db") for number in itertools.count()).__next__
        if options.postgres:
            new_store = stack.enter_context(running_postgres(fsync=True)).new_store
        run = partial(run_orders, organism, seed=options.seed, python=options.python)
        killed = trio.run(partial(run, new_store(), kills=options.kills))
        calm = trio.run(partial(run, new_store(), orders=len(killed.endings)))
    return max(show(options.kills, killed, calm), show(0, calm))


if __name__ == "__main__":
    sys.exit(main())
