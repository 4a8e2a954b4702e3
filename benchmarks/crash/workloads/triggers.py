"""Workloads in which a timer, a handler or another service starts the work."""

import hmac
import json
import time
from datetime import datetime
from itertools import pairwise
from typing import ClassVar

import attrs
import trio

from benchmarks.crash.client import TIMEOUT, Client, until_answered
from benchmarks.crash.workloads.base import History, Thread, Workload, differs, fields, replies

WEBHOOK_SECRET = "only for the crash harness"
EVERY = 2.0
"""As in organisms/crash.yaml."""


@attrs.define
class Delays(Workload):
    """A delayed inject, whose step sends a delayed message and starts another thread."""

    parents: dict[str, str] = attrs.field(factory=dict)

    async def act(self, client: Client) -> None:
        after = client.rng.uniform(0.1, 2)
        earliest = time.time() + after
        answer = await client.inject("planner", next(client.numbers), after=after)
        self.threads[answer["thread_id"]] = earliest

    async def thread_ids(self, client: Client) -> list[str]:
        for parent in self.threads:
            self.parents |= dict.fromkeys((await client.get(f"/threads/{parent}"))["started"], parent)
        return [*self.threads, *self.parents]

    def faults_in(self, thread: Thread) -> list[str]:
        senders = fields(thread["messages"], "from")
        if parent := self.parents.get(thread["id"]):
            faults = differs("its senders", senders, [("planner",), ("clock",)])
            return faults + differs("it was started by", thread["started_by"], [parent])
        faults = differs(
            "its senders", sorted(senders), [("clock",), ("console",), ("planner",), ("planner",)]
        )
        faults += differs("the threads that it started", len(thread["started"]), 1)
        earliest = self.threads[thread["id"]]
        for (at,) in fields(replies(thread), "at"):
            if at < earliest:
                faults.append(f"a message came {earliest - at:.3f} s early")
            earliest = at + 1
        return faults


class Webhooks(Workload):
    """A signed delivery that makes two injects into one thread, and is sent twice."""

    async def act(self, client: Client) -> None:
        number = next(client.numbers)
        body = json.dumps({"number": number}).encode()
        signed = {
            "X-Hub-Signature-256": "sha256=" + hmac.digest(WEBHOOK_SECRET.encode(), body, "sha256").hex()
        }
        for _ in range(2):
            response = await until_answered(
                lambda: client.send("POST", "/hooks/pair", content=body, headers=signed)
            )
            messages = response.raise_for_status().json()["messages"]
            client.acknowledged.add(number)
            self.threads.setdefault(messages[0]["thread_id"], []).extend(m["message_id"] for m in messages)

    def faults_in(self, thread: Thread) -> list[str]:
        stored = [message["id"] for message in thread["messages"] if message["to"] == "audit"]
        faults = differs("the ids that were given", self.threads[thread["id"]], 2 * stored)
        return faults + differs("its replies' counts", fields(replies(thread), "counts"), [([1],), ([2],)])


class Schedule(Workload):
    """Each due time has one thread, unless it passed while no server was running."""

    clients: ClassVar[int] = 0

    async def finish(self, client: Client) -> None:
        recent = time.time() - EVERY
        with trio.fail_after(TIMEOUT):
            while await _last_due(client) < recent:  # noqa: ASYNC110 (it may still be catching up)
                await trio.sleep(0.2)
        await client.steer("schedule.pause", "tick", "/schedules/tick/pause")

    async def thread_ids(self, client: Client) -> list[str]:
        while page := (await client.get("/threads", tag="schedule:tick", offset=len(self.threads)))[
            "threads"
        ]:
            self.threads |= {thread["id"]: _seconds(thread["tags"]["due"]) for thread in page}
        return list(self.threads)

    def faults_in(self, thread: Thread) -> list[str]:
        return differs("its replies' counts", fields(replies(thread), "counts"), [([1],)])

    async def other_faults(self, client: Client, history: History) -> list[str]:
        faults = []
        for before, due in pairwise(sorted(self.threads.values())):
            excused = any(before < end and start < due + EVERY for start, end in history.outages)
            if due - before < 0.5 * EVERY:
                faults.append(f"the due time {time.ctime(due)} has two threads")
            elif due - before > 1.5 * EVERY and not excused:
                faults.append(
                    f"the due times between {time.ctime(before)} and {time.ctime(due)} have no thread"
                )
        return faults


async def _last_due(client: Client) -> float:
    [schedule] = (await client.get("/schedules"))["schedules"]
    return _seconds(schedule["last_at"]) if schedule["last_at"] else 0


def _seconds(moment: str) -> float:
    return datetime.fromisoformat(moment).timestamp()
