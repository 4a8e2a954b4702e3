"""What each API's requests cost at one size of history, and at ten times that.

    python -m benchmarks.history [sqlite] [postgresql] [--threads N] [--runs N]

Work is counted, not timed, so a busy machine gives the same figures: steps of SQLite's virtual machine, or
rows and index entries that PostgreSQL reads. It fails if a request's work more than doubles, unless the
request is listed with the reason.
"""

import argparse
import itertools
import logging
import math
import os
import sqlite3
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import attrs
import trio
from llmock.testing import LLMockServer

from benchmarks.server import ORGANISMS
from tests.support.postgres import run_sql, running_postgres
from tests.support.server import Server, serving
from xmlpipeline.journal.driver import Connection, number

REPEATS = 3
SLACK = {"sqlite": 2000, "postgresql": 200}
"""Growth by less than this is an index that is a level deeper, or a tally more."""

INJECT = "/api/v1/inject"
TEAMS = "/api/ensemble/teams"
TEXT = {"text": "Where is my parcel?"}

_ROWS_READ = """SELECT SUM(pg_stat_get_xact_tuples_returned(oid) + pg_stat_get_xact_tuples_fetched(oid))
FROM pg_class WHERE relnamespace = current_schema::regnamespace"""


@attrs.frozen
class Size:
    """Of the usual history."""

    threads: int
    """Also the messages in each of two long threads."""
    runs: int
    """Of tasks, votes, one orchestration session and one schedule."""


@attrs.frozen
class Request:
    """In its path and body, `{name}` is one of `History.names`, and `{new}` differs each time."""

    path: str
    body: Any = None
    grows: str = ""
    """Why it may cost more with more history."""


_ECHO = {"to": "echo", "payload": TEXT}
_VOTE = {
    "run_id": "{new}",
    "kickoff": True,
    "reuse": True,
    "agents": [{"agent_id": "a", "executor": "vote", "prompt": "Well?"}],
}
_TEAM = {"name": "crew", "description": "Mend it", "agents": [{"program": "finisher"}]}
_TURN = {"message": "Hello", "session_id": "session"}
_COUNTS = "its total counts what matches"

_READS = """
/health /api/v1/organism /api/v1/agents /api/v1/agents/echo /api/v1/nodes /api/v1/usage
/api/v1/usage?thread_id={long} /api/v1/schedules /api/v1/threads /api/v1/threads?status=active
/api/v1/threads?status=completed /api/v1/threads?agent=talk /api/v1/threads?since={since}
/api/v1/threads?until={since} /api/v1/threads?key=ticket-7 /api/v1/threads?tag=ticket:7
/api/v1/threads?tag=shop:main&tag=ticket:7 /api/v1/threads/{long} /api/v1/threads/{waiting}
/api/v1/threads/{long}/messages /api/v1/messages /api/v1/messages?agent=echo /api/v1/messages?since={since}
/api/v1/messages?thread_id={long} /api/v1/messages?status=done /api/v1/approvals
/api/v1/approvals?thread_id={long} /api/v1/dead-letters?thread_id={long} /api/v1/audit
/api/v1/audit?action=vote.submit&limit=10 /api/v1/audit?target={run} /api/runs /api/runs/{run} /api/reviews
/api/capabilities /api/run/watch/{vote} /api/run/result/{vote} /api/run/events/{vote} /api/orchestrations
/api/orchestrations/{desk} /api/orchestrations/{desk}/sessions
/api/orchestrations/{desk}/sessions/session/messages?limit=10 /api/ensemble/teams?limit=2
/api/ensemble/teams/{team}/feed?since={since}
"""

REQUESTS = [
    *map(Request, _READS.split()),
    Request("/api/v1/threads?tag=shop:main", grows=_COUNTS),
    Request("/metrics", grows="it counts the dead letters"),
    Request("/api/v1/messages?status=queued", grows="it passes over the dead letters"),
    Request("/api/v1/threads?status=error", grows=_COUNTS),
    Request("/api/v1/dead-letters", grows=_COUNTS),
    Request("/api/v1/threads/{long}/messages?agent=talk", grows=_COUNTS),
    Request("/api/v1/threads?q=nowhere", grows="it searches, for 2 s at most"),
    Request(TEAMS + "/{team}", grows="it returns the feed"),
    Request("/api/knowledge/export", {"task_type": "generic.v1"}, grows="it returns up to 1,000 findings"),
    Request(INJECT, _ECHO | {"wait": True}),
    Request(INJECT, _ECHO | {"wait": True, "thread_id": "{long}"}),
    Request(INJECT, _ECHO | {"wait_until": "reply", "thread_id": "{waiting}"}),
    Request(INJECT, _ECHO | {"thread_key": "ticket-7", "tags": {"a": "{new}"}}),
    Request("/api/v1/inject/batch", {"messages": [_ECHO] * 10}),
    Request("/api/v1/threads/{waiting}/signals/{new}", {}),
    Request("/api/v1/agents/echo/resume", {}),
    Request("/api/v1/schedules/yearly/run", {}),
    Request("/hooks/hook", {}),
    Request("/api/runs", {}),
    Request("/api/run/submit", _VOTE),
    Request("/api/orchestrations/{desk}/run/stream", _TURN),
    Request(TEAMS, _TEAM),
    Request(TEAMS + "/{team}", {"content": "Go on"}),
]  # fmt: skip


class Meter:
    """Counts the work of every transaction of a journal."""

    def __init__(self, driver: Any) -> None:
        self.work = 0
        self.on = False
        for name in ("read", "write"):
            run = getattr(driver, name)
            setattr(driver, name, lambda work, run=run: run(lambda db: self._count(work, db)))

    def _count(self, work: Callable[[Connection], Any], db: Connection) -> Any:
        if not self.on:
            return work(db)
        if isinstance(db, sqlite3.Connection):
            db.set_progress_handler(lambda: self._add(10), 10)
            try:
                return work(db)
            finally:
                db.set_progress_handler(None, 0)
        before, result = number(db, _ROWS_READ), work(db)
        self._add(number(db, _ROWS_READ) - before)
        return result

    def _add(self, work: int) -> None:
        self.work += work


class History:
    """Makes history through the API, and keeps the names that requests need."""

    def __init__(self, server: Server) -> None:
        self.server = server
        self.names: dict[str, str] = {}
        self._numbers = itertools.count()
        self._threads = 0
        self._resting = 0

    async def send(self, path: str, body: Any = None) -> Any:
        path, body = self._filled([path, body], self.names | {"new": f"n{next(self._numbers)}"})
        for _ in range(30):  # On a busy machine, PostgreSQL may end a transaction that has stalled.
            reply = await self.server.http.request("GET" if body is None else "POST", path, json=body)
            if reply.status_code != 503:
                break
            await trio.sleep(1)
        assert reply.is_success, f"{path}: {reply.text}"
        return reply.json() if "json" in reply.headers["content-type"] else None

    async def begin(self) -> None:
        for name, agent in {"long": "echo", "waiting": "wait", "held": "guarded"}.items():
            self.names[name] = (await self.server.inject(agent, TEXT))["thread_id"]
        self._resting = 2
        desk = await self.send("/api/orchestrations", {"name": "desk", "strategy": "sequential"})
        self.names["desk"] = desk["id"]
        await self.send(
            "/api/orchestrations/{desk}/entities", {"entity_type": "agent", "entity_ref_id": "echo"}
        )
        self.names["team"] = (await self.send(TEAMS, _TEAM))["team"]["id"]

    async def grow(self, size: Size) -> None:
        """Add the usual history once more."""
        for first in range(self._threads, self._threads + size.threads, 500):
            messages = [
                {
                    "to": "echo" if n % 50 else "fail",
                    "payload": TEXT,
                    "thread_key": f"ticket-{n}",
                    "tags": {"shop": "main", "ticket": str(n)},
                }
                for n in range(first, first + 500)
            ]
            await self.send("/api/v1/inject/batch", {"messages": messages})
        self._threads += size.threads
        for _ in range(size.threads // 100):
            for thread in ("{long}", "{waiting}"):
                await self.send(INJECT, {"to": "talk", "payload": TEXT, "thread_id": thread})
        for _ in range(size.runs):
            self.names["run"] = (await self.send("/api/runs", {}))["runId"]
            self.names["vote"] = (await self.send("/api/run/submit", _VOTE))["run_id"]
            await self.send("/api/orchestrations/{desk}/run/stream", _TURN)
            await self.send("/api/v1/schedules/yearly/run", {})
            for _ in range(3):
                await self.send(TEAMS + "/{team}", {"content": "More. " * 400})
        for _ in range(2):
            await self.send(TEAMS, _TEAM)
        await self.settle()
        self.names["since"] = (await self.send("/api/v1/messages?offset=5"))["messages"][0]["timestamp"]

    async def settle(self) -> None:
        while (await self.server.organism.journal.totals()).active_threads > self._resting:  # noqa: ASYNC110
            await trio.sleep(0.02)

    def _filled(self, value: Any, names: dict[str, str]) -> Any:
        if isinstance(value, dict):
            return {key: self._filled(item, names) for key, item in value.items()}
        if isinstance(value, list):
            return [self._filled(item, names) for item in value]
        return value.format(**names) if isinstance(value, str) else value


async def _cost(history: History, meter: Meter, request: Request) -> tuple[float, float]:
    """The least work and processor time of a few tries, since the server has work of its own."""
    work = seconds = math.inf
    for _ in range(REPEATS):
        before, began, meter.on = meter.work, time.process_time(), True
        await history.send(request.path, request.body)
        meter.on = False
        work, seconds = min(work, meter.work - before), min(seconds, time.process_time() - began)
        await history.settle()
    return work, seconds


async def _measure(store: str, size: Size) -> list[list[tuple[float, float]]]:
    rounds = []
    os.environ["STORE"] = store
    async with serving(ORGANISMS / "history.yaml") as server:
        history, meter = History(server), Meter(server.organism.journal._driver)
        await history.begin()
        for times in (1, 9):
            for _ in range(times):
                await history.grow(size)
            if store.startswith("postgresql"):
                await trio.to_thread.run_sync(run_sql, store, "VACUUM ANALYZE")
            rounds.append([await _cost(history, meter, request) for request in REQUESTS])
    return rounds


def _report(database: str, store: str, size: Size) -> Iterator[tuple[str, bool]]:
    """A line for each request, and whether it is as it should be."""
    rounds = trio.run(_measure, store, size)
    for request, (small, before), (large, after) in zip(REQUESTS, *rounds, strict=True):
        keys = "" if request.body is None else f" {{{', '.join(request.body)}}}"
        flat = large <= 2 * small + SLACK[database]
        verdict = "" if flat else request.grows or "GROWS"
        figures = f"{small:>9,} :{large:>10,}{before * 1e3:>7.1f} :{after * 1e3:>6.1f} ms"
        yield f"{database:<11}{request.path + keys:<70}{figures}  {verdict}", flat or bool(request.grows)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.history")
    parser.add_argument("databases", nargs="*", default=list(SLACK), help="sqlite, postgresql or both")
    parser.add_argument("--threads", type=int, default=2000, help="a multiple of 500")
    parser.add_argument("--runs", type=int, default=20)
    options = parser.parse_args()
    if unknown := set(options.databases) - set(SLACK):
        parser.error(f"no such database: {', '.join(unknown)}")
    logging.disable()  # Some agents fail on purpose.
    failed = False
    for database in options.databases:
        with ExitStack() as stack:
            os.environ["MODEL_URL"] = stack.enter_context(LLMockServer()).base_url("openai")
            if database == "sqlite":
                store = str(Path(stack.enter_context(tempfile.TemporaryDirectory()), "journal.db"))
            else:
                store = stack.enter_context(running_postgres()).new_store()
            for line, fine in _report(database, store, Size(options.threads, options.runs)):
                print(line, flush=True)
                failed |= not fine
    sys.exit(failed)


if __name__ == "__main__":
    main()
