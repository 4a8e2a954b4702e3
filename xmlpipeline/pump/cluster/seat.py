"""One membership of a node: the jobs that it adds to its commits, and its waits for other nodes' commits."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import attrs
import trio

from xmlpipeline.journal import Batch, Committer, Journal, JournalError, new_id
from xmlpipeline.journal.cluster import nodes
from xmlpipeline.journal.driver import Connection

Item = TypeVar("Item")
T = TypeVar("T")
Job = Callable[[Connection, str, Sequence[Item]], T]

# What a commit can tell the nodes to look at. Some are also sent to one node alone, by `addressed`.
MEMBERS, OFFERS, ARRIVALS, ARRIVED, REQUESTS, ANSWERS, LOCKS = (
    "members", "offers", "arrivals", "arrived", "requests", "answers", "locks",
)  # fmt: skip


def addressed(topic: str, node_id: str | None) -> str:
    return topic if node_id is None else f"{topic}:{node_id}"


@attrs.define
class _Gathered:
    items: list[Any] = attrs.field(factory=list)
    asked: bool = False
    result: Any = None


class Seat:
    def __init__(self, journal: Journal, committer: Committer, lease: float) -> None:
        self.id = new_id()
        self.journal = journal
        self.lease = lease
        self.beat = lease / 10
        """How often the lease is renewed, and how long anything waits before it looks again unprompted."""
        self.committer = committer
        self._jobs: dict[Job[Any, Any], _Gathered] = {}
        self._topics: set[str] = set()
        self._bells: dict[str, trio.Event] = {}
        self._leaving = False
        self._ended: JournalError | None = None

    def tell(self, job: Job[Item, object], items: Sequence[Item], *topics: str) -> Batch:
        """Have the open batch run `job`, once for all the items that it is given, and announce the topics."""
        self._jobs.setdefault(job, _Gathered()).items += items
        return self.announce(*topics)

    def announce(self, *topics: str) -> Batch:
        self._topics.update(topics)
        return self.committer.batch

    async def ask(self, job: Job[Item, T], items: Sequence[Item]) -> T:
        """`tell`, for the job's result. It runs after the jobs that were only told."""
        batch, gathered = self.tell(job, items), self._jobs[job]
        gathered.asked = True
        await batch.committed()
        result: T = gathered.result
        return result

    async def leave(self, *topics: str) -> None:
        self._leaving = True
        await self.announce(*topics).committed()

    def seal(self, batch: Batch) -> set[str]:
        """Fence the batch and give it its jobs. Returns its topics."""
        jobs = sorted(self._jobs.items(), key=lambda entry: entry[1].asked)
        topics, self._jobs, self._topics = self._topics, {}, set()

        def run(db: Connection) -> None:
            for job, gathered in jobs:
                gathered.result = job(db, self.id, gathered.items)

        batch.jobs[:] = lambda db: nodes.fence(db, self.id), *batch.jobs, run
        if self._leaving:  # Last, so that it also gives up what this very commit takes.
            batch.jobs.append(lambda db: nodes.leave(db, self.id))
        return topics

    def bell(self, topic: str) -> trio.Event:
        """Set when the topic is next announced. Get it before looking, and `wait` for it afterwards."""
        return self._bells.setdefault(topic, trio.Event())

    async def wait(self, bell: trio.Event) -> None:
        """Wait for the bell, or for a beat. Raises `JournalError` if the membership has ended."""
        self.check()
        with trio.move_on_after(self.beat):
            await bell.wait()
        self.check()

    def ring(self, topic: str) -> None:
        topic, _, node_id = topic.partition(":")
        if node_id in ("", self.id) and (bell := self._bells.pop(topic, None)) is not None:
            bell.set()

    def check(self) -> None:
        if self._ended is not None:
            raise JournalError(self._ended.message)

    def end(self, why: JournalError) -> None:
        self._ended = why
        for topic in list(self._bells):
            self.ring(topic)
