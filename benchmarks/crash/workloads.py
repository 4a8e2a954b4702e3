"""What the clients do, and what must come of it.

To put a feature under the harness, add its agents to `organisms/crash.yaml`, write a `Workload`, and list it
in `WORKLOADS`. The harness itself checks that every thread completes, and that the journal holds no thread
or message beyond those of the workloads.
"""

from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import Any, ClassVar, Protocol

import attrs

from benchmarks.crash.client import Client

Thread = dict[str, Any]
"""As `GET /threads/{id}` gives it, with its messages."""

MAX_CONVERSATION = 6

ROUTES = Counter(
    [
        ("console", "front"), ("front", "worker"), ("worker", "console"), ("worker", "audit"),
        ("worker", "counter/l"), ("counter/l", "worker"), ("worker", "counter/r"), ("counter/r", "worker"),
        ("audit", "console"),
    ]
)  # fmt: skip
"""The messages that one inject must cause."""


class Workload(Protocol):
    clients: ClassVar[int]
    """How many tasks call `act`, each again and again."""

    async def act(self, client: Client) -> None:
        """Do one piece of work, such that its threads end without further help. Remember the answers."""

    async def thread_ids(self, client: Client) -> list[str]:
        """All the threads that the work has caused. It is asked once none is active."""

    def faults_in(self, thread: Thread) -> list[str]:
        """What is wrong with one of them."""


@attrs.frozen
class Ack:
    number: int
    message_id: str


@attrs.define
class Conversations:
    """Several injects into each thread, which go through forwards, asks, `once`, timers and state."""

    clients: ClassVar[int] = 14
    acks: dict[str, list[Ack]] = attrs.field(factory=lambda: defaultdict(list))

    async def act(self, client: Client) -> None:
        thread_id = None
        for _ in range(client.rng.randint(1, MAX_CONVERSATION)):
            number = next(client.numbers)
            answer = await client.inject("front", number, thread_id=thread_id)
            thread_id = answer["thread_id"]
            self.acks[thread_id].append(Ack(number, answer["message_id"]))

    async def thread_ids(self, client: Client) -> list[str]:
        return list(self.acks)

    def faults_in(self, thread: Thread) -> list[str]:
        faults, acks, by_number = [], self.acks[thread["id"]], defaultdict(list)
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


@attrs.define
class Approvals:
    """A message that is held, and then approved or denied."""

    clients: ClassVar[int] = 2
    approved: dict[str, bool] = attrs.field(factory=dict)

    async def act(self, client: Client) -> None:
        answer, approve = await client.inject("guarded", next(client.numbers)), client.rng.random() < 0.7
        self.approved[answer["thread_id"]] = approve
        body = {"decision": "approve" if approve else "deny"}
        response = await client.request("POST", f"/approvals/{answer['message_id']}", json=body)
        if response.status_code != 409:  # The decision was made, and its answer lost.
            response.raise_for_status()

    async def thread_ids(self, client: Client) -> list[str]:
        return list(self.approved)

    def faults_in(self, thread: Thread) -> list[str]:
        counts = [message["payload"]["counts"] for message in thread["messages"]]
        expected = [[], [1]] if self.approved[thread["id"]] else [[]]
        return [] if counts == expected else [f"its messages have the counts {counts}, not {expected}"]


WORKLOADS: Sequence[type[Workload]] = (Conversations, Approvals)
