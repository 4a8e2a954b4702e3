"""Searches and an erasure among many threads, and what each does to the injects that come meanwhile."""

import statistics
import time
from collections.abc import Awaitable, Callable
from functools import partial
from pathlib import Path
from typing import Any

import httpx
import trio

from benchmarks.api import Connection, Figures, await_completion, client, message, post_all
from benchmarks.server import Server

BATCH = 500
SEARCHERS = 4
SECONDS = 5.0
PROSE = "Grüße aus München: the parcel came late, and its box was wet. Заказ ещё не оплачен. Order "


def _customer(number: int) -> dict[str, Any]:
    labels = {"thread_key": f"ticket-{number}", "tags": {"customer": f"c{number % 997}"}}
    return {"to": "first", "payload": {"number": number, "text": f"{PROSE}{number}"}, **labels}


def among(folder: Path, threads: int) -> Figures:
    """Times are in seconds."""
    starts = range(0, threads, BATCH)
    batches = ({"messages": [_customer(n) for n in range(start, start + BATCH)]} for start in starts)
    with Server.of("relay", folder / "journal.db") as server, client(server) as http:
        trio.run(post_all, server, "/api/v1/inject/batch", batches, 2)
        await_completion(http, threads)
        began = time.perf_counter()
        [oldest], requests = _search_to_the_end(http, "ORDER 0")
        figures = {"seconds": time.perf_counter() - began, "requests": requests}
        figures["bytes"] = (folder / "journal.db").stat().st_size
        assert oldest["key"] == "ticket-0"
        return figures | trio.run(_beside_injects, server, oldest["id"])


def _search_to_the_end(http: httpx.Client, text: str) -> tuple[list[Any], int]:
    found, requests, query = [], 0, {"q": text}
    while True:
        page = http.get("/threads", params=query).raise_for_status().json()
        found, requests = found + page["threads"], requests + 1
        if page["searched_back_to"] is None:
            return found, requests
        query["until"] = page["searched_back_to"]


async def _beside_injects(server: Server, thread_id: str) -> Figures:
    url = f"{server.url}/api/v1"
    async with httpx.AsyncClient(base_url=url, trust_env=False, verify=False, timeout=600) as http:

        async def search() -> None:
            while True:
                (await http.get("/threads", params={"q": "in no thread"})).raise_for_status()

        async def searches() -> None:
            with trio.move_on_after(SECONDS):
                async with trio.open_nursery() as nursery:
                    for _ in range(SEARCHERS):
                        nursery.start_soon(search)

        async def erase() -> None:
            (await http.delete(f"/threads/{thread_id}")).raise_for_status()

        quiet = await _inject_times(server, partial(trio.sleep, SECONDS))
        searching = await _inject_times(server, searches)
        erasing = await _inject_times(server, erase)
    return {
        "quiet": statistics.median(quiet),
        "quiet_slowest": max(quiet),
        "searching": statistics.median(searching),
        "searching_slowest": max(searching),
        "erasing_slowest": max(erasing),
    }


async def _inject_times(server: Server, meanwhile: Callable[[], Awaitable[None]]) -> list[float]:
    """How long each inject takes, one after another, until `meanwhile` has ended."""
    times: list[float] = []
    async with await trio.open_tcp_stream("127.0.0.1", server.port) as stream, trio.open_nursery() as nursery:
        connection = Connection(stream, server.port)
        nursery.start_soon(meanwhile)
        while nursery.child_tasks:
            began = time.perf_counter()
            await connection.post("/api/v1/inject", message(len(times)))
            times.append(time.perf_counter() - began)
            await trio.sleep(0.005)
    return times
