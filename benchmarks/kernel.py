"""Measures of an organism in this process, on a SQLite file with default settings. Prints JSON.

python -m benchmarks.kernel MEASURE SIZE [FOLDER]
"""

import gc
import json
import os
import statistics
import sys
import tempfile
import time
from contextlib import AbstractAsyncContextManager
from pathlib import Path

import trio
import yaml

from benchmarks.server import ORGANISMS
from xmlpipeline import Organism, open_organism
from xmlpipeline.journal import Query
from xmlpipeline.pump import Injection

BATCH = 500
FEEDERS = 2
"""Each keeps one batch going, so about 1,000 conversations run at once."""

Figures = dict[str, float]


def relay_organism(store: Path) -> AbstractAsyncContextManager[Organism]:
    return open_organism(ORGANISMS / "relay.yaml", store=str(store))


def hop(number: int, to: str = "first", padding: str = "") -> Injection:
    return Injection(to, {"number": number, "text": f"{padding}{number}"})


def resident_bytes() -> int:
    gc.collect()
    return int(Path("/proc/self/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE")


async def run_relay(organism: Organism, conversations: int) -> float:
    """Messages a second, from the first inject until every thread is completed on disk."""
    before = await organism.journal.totals()
    starts = iter(range(0, conversations, BATCH))

    async def feed() -> None:
        for start in starts:
            batch = [hop(number) for number in range(start, min(start + BATCH, conversations))]
            await organism.pump.finished((await organism.pump.inject_all(batch))[-1].thread_id)

    started = time.perf_counter()
    async with trio.open_nursery() as feeders:
        for _ in range(FEEDERS):
            feeders.start_soon(feed)
    while (after := await organism.journal.totals()).active_threads:  # noqa: ASYNC110 (the disk's word counts)
        await trio.sleep(0.001)
    elapsed = time.perf_counter() - started
    assert after.messages - before.messages == 3 * conversations
    await check_all_completed(organism, before.threads + conversations)
    return 3 * conversations / elapsed


async def check_all_completed(organism: Organism, threads: int) -> None:
    assert (await organism.journal.threads(Query(status="completed", limit=1))).total == threads


async def one_at_a_time(organism: Organism, conversations: int, padding: str = "") -> float:
    """The median seconds from inject to completed."""
    times = []
    for number in range(conversations):
        started = time.perf_counter()
        thread = await organism.pump.finished(
            (await organism.pump.inject(hop(number, padding=padding))).thread_id
        )
        times.append(time.perf_counter() - started)
        assert (thread.status, thread.message_count) == ("completed", 3)
    return statistics.median(times)


async def relay(folder: Path, conversations: int) -> Figures:
    async with relay_organism(folder / "relay.db") as organism:
        return {"rate": await run_relay(organism, conversations)}


async def latency(folder: Path, conversations: int) -> Figures:
    async with relay_organism(folder / "relay.db") as organism:
        return {"latency": await one_at_a_time(organism, conversations)}


async def waiting(folder: Path, threads: int) -> Figures:
    async with relay_organism(folder / "relay.db") as organism:
        before, receipts = resident_bytes(), []
        for start in range(0, threads, BATCH):
            receipts += await organism.pump.inject_all(
                [hop(n, "waiter") for n in range(start, start + BATCH)]
            )
            while not await organism.journal.waits(receipts[-1].thread_id):  # noqa: ASYNC110
                await trio.sleep(0.01)
        each = (resident_bytes() - before) / threads
        started = time.process_time()
        await trio.sleep(3)
        idle = (time.process_time() - started) / 3
        async with trio.open_nursery() as nursery:
            for receipt in receipts:
                nursery.start_soon(organism.pump.signal, receipt.thread_id, "go", None)
        await organism.pump.finished(receipts[-1].thread_id)
        await check_all_completed(organism, threads)
    return {"bytes_each": each, "idle_cpu": idle}


async def endurance(folder: Path, messages: int) -> Figures:
    """Ten equal stretches. Leaves all ten in `large.db`, and one in `small.db`."""
    stretch, rates, sizes = messages // 30, [], []
    async with relay_organism(folder / "large.db") as organism:
        for _ in range(10):
            rates.append(await run_relay(organism, stretch))
            sizes.append(resident_bytes())
    async with relay_organism(folder / "small.db") as organism:
        await run_relay(organism, stretch)
    return {"first_rate": rates[0], "last_rate": rates[-1], "first_bytes": sizes[0], "last_bytes": sizes[-1]}


async def payload(folder: Path, size: int) -> Figures:
    """Text with something to escape in every line."""
    line = "Prices < 5 & rising, é\n"
    async with relay_organism(folder / "relay.db") as organism:
        return {"seconds": await one_at_a_time(organism, 30, line * (size // len(line.encode())))}


async def agents(folder: Path, count: int) -> Figures:
    """Seconds to load and start an organism, put a message through every agent, and stop."""
    (folder / "plain.py").write_text("async def answer(payload, ctx):\n    return {'text': ctx.name}\n")
    names = [f"agent-{n}" for n in range(count)]
    declared = [
        {
            "name": name,
            "payload": {"text": "str", f"extra{n}": "int?"},
            "handler": "plain.answer",
            "peers": [names[n - 1]],
        }
        for n, name in enumerate(names)
    ]
    (folder / "organism.yaml").write_text(yaml.safe_dump({"agents": declared}))
    started = time.perf_counter()
    async with open_organism(folder / "organism.yaml") as organism:
        receipts = await organism.pump.inject_all([Injection(name, {"text": ""}) for name in names])
        for receipt in receipts:
            await organism.pump.finished(receipt.thread_id)
        await check_all_completed(organism, count)
    return {"seconds": time.perf_counter() - started}


MEASURES = {measure.__name__: measure for measure in (relay, latency, waiting, endurance, payload, agents)}

if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        kept = Path(sys.argv[3]) if len(sys.argv) > 3 else Path(scratch)
        print(json.dumps(trio.run(MEASURES[sys.argv[1]], kept, int(sys.argv[2]))))
