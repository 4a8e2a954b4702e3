"""Workloads in which a thread gets several messages, and its agents remember."""

from collections import Counter, defaultdict
from typing import Any, ClassVar

import attrs

from benchmarks.crash.client import Client
from benchmarks.crash.workloads.base import History, Thread, Workload, differs, fields, replies

MAX_CONVERSATION = 6

ROUTES = Counter(
    [
        ("console", "front"), ("front", "worker"), ("worker", "console"), ("worker", "audit"),
        ("worker", "counter/l"), ("counter/l", "worker"), ("worker", "counter/r"), ("counter/r", "worker"),
        ("audit", "console"),
    ]
)  # fmt: skip
"""The messages that one inject must cause."""


@attrs.frozen
class Ack:
    number: int
    message_id: str


class Conversations(Workload):
    """Several injects into each thread, which go through forwards, asks, `once`, timers and state."""

    clients = 3

    async def act(self, client: Client) -> None:
        thread_id = None
        for _ in range(client.rng.randint(1, MAX_CONVERSATION)):
            number = next(client.numbers)
            answer = await client.inject("front", number, thread_id=thread_id)
            thread_id = answer["thread_id"]
            self.threads.setdefault(thread_id, []).append(Ack(number, answer["message_id"]))

    def faults_in(self, thread: Thread) -> list[str]:
        faults, acks, by_number = [], self.threads[thread["id"]], defaultdict(list)
        for message in thread["messages"]:
            by_number[message["payload"]["number"]].append(message)
        if strays := by_number.keys() - {ack.number for ack in acks}:
            faults.append(f"it holds injects that were not acknowledged for it: {sorted(strays)}")
        for place, ack in enumerate(acks, 1):
            messages = by_number[ack.number]
            if ack.message_id not in [message["id"] for message in messages]:
                faults.append(f"inject {ack.number} is lost")
            if (routes := Counter((m["from"], m["to"]) for m in messages)) != ROUTES:
                faults.append(
                    f"inject {ack.number} lacks {ROUTES - routes} and has too many of {routes - ROUTES}"
                )
            if (counts := {n for m in messages for n in m["payload"]["counts"]}) != {place}:
                faults.append(
                    f"inject {ack.number} is number {place} of its thread, but was counted as {counts}"
                )
            if len({m["payload"]["token"] for m in messages} - {""}) != 1:
                faults.append(f"inject {ack.number} got more than one result from once")
        return faults

    async def other_faults(self, client: Client, history: History) -> list[str]:
        faults = []
        for thread_id in self.threads:
            faults += self.faults_in_recording(await client.get(f"/threads/{thread_id}/export"))
        return faults

    def faults_in_recording(self, export: Any) -> list[str]:
        """Each step of the worker has each of its calls once, with the token that it went on to use."""
        thread_id, faults = export["thread"]["id"], []
        steps = [step for step in export["steps"] if step["to"] == "worker"]
        for step in steps:
            calls = [call for call in step.get("calls", ()) if call["kind"] != "sleep"]
            tokens = {sent["payload"]["token"] for sent in step.get("sent", ())}
            found = [(call["name"], call["outcome"]) for call in calls]
            faults += differs(
                "calls", found, [(name, "returned") for name in ("token", "counter/l", "counter/r")]
            )
            faults += differs("tokens", {call.get("value") for call in calls[:1]}, tokens)
        numbers = [ack.number for ack in self.threads[thread_id]]
        faults += differs("steps", [step["payload"]["number"] for step in steps], numbers)
        return [f"the recording of {thread_id} has the {fault}" for fault in faults]


@attrs.define
class Callers(Workload):
    """Callers who share a thread by its key, and each wait for their own reply.

    The agent is a plain function on asyncio, with a resource.
    """

    clients: ClassVar[int] = 3
    calls: int = 0

    async def act(self, client: Client) -> None:
        number, key = next(client.numbers), f"desk-{self.calls // 5}"
        self.calls += 1
        answer = await client.inject_and_wait("desk", number, thread_key=key, wait_until="reply")
        self.threads.setdefault(answer["thread_id"], {})[number] = key, answer["replies"]

    def faults_in(self, thread: Thread) -> list[str]:
        calls, faults = self.threads[thread["id"]], []
        for number, (key, given) in calls.items():
            own = [reply for reply in replies(thread) if reply["payload"]["number"] == number]
            faults += differs(f"the key of call {number}", thread["key"], key)
            names = "id", "number", "token"
            faults += differs(f"call {number} was given", fields(given, *names), fields(own, *names))
        counts = [([place] * 3,) for place in range(1, len(calls) + 1)]
        faults += differs("its replies' counts", fields(replies(thread), "counts"), counts)
        return faults + differs("its messages", len(thread["messages"]), 6 * len(calls))

    async def other_faults(self, client: Client, history: History) -> list[str]:
        keys = Counter(key for calls in self.threads.values() for key in {key for key, _ in calls.values()})
        return [f"the key {key} has {count} threads" for key, count in keys.items() if count > 1]


class Handoffs(Workload):
    """A model hands the conversation to another agent, which says each time what numbers it has heard."""

    async def act(self, client: Client) -> None:
        thread_id, numbers = None, [next(client.numbers) for _ in range(2)]
        for number in numbers:
            thread_id = (await client.inject("triage", number, thread_id=thread_id))["thread_id"]
        self.threads[thread_id] = numbers

    def faults_in(self, thread: Thread) -> list[str]:
        first, second = self.threads[thread["id"]]
        heard = f"{first} {first}"  # The agent that takes over is given the message once more.
        expected = [("billing", heard), ("billing", f"{heard} {second}")]
        faults = differs("its replies", fields(replies(thread), "from", "text"), expected)
        return faults + differs("its messages", len(thread["messages"]), 6)
