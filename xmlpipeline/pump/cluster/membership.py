"""A node's membership of the cluster: joining, renewing its lease, and the jobs and topics of its commits."""

import logging
import socket
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from itertools import chain, count
from typing import Any, TypeVar

import attrs
import trio

from xmlpipeline.journal import Batch, Committer, Journal, JournalError, new_id
from xmlpipeline.journal.cluster import nodes
from xmlpipeline.journal.cluster.nodes import Applicant, Member
from xmlpipeline.journal.driver import Connection, SharedDriver
from xmlpipeline.pump.engine import Identity
from xmlpipeline.settings import OrganismSpec

log = logging.getLogger("xmlpipeline")

Item = TypeVar("Item")
T = TypeVar("T")
Job = Callable[[Connection, str, Sequence[Item]], T]

# What a commit can tell the nodes to look at. Some are also sent to one node alone, by `addressed`.
MEMBERS, OFFERS, ARRIVALS, ARRIVED, REQUESTS, ANSWERS, LOCKS = (
    "members", "offers", "arrivals", "arrived", "requests", "answers", "locks",
)  # fmt: skip

CHANGED = (MEMBERS, OFFERS, ARRIVALS, ANSWERS, LOCKS)
"""All that may be different once a node has come or gone."""

POLL_INTERVAL = 0.05
MAX_HOST_NAME_LENGTH = 56


def addressed(topic: str, node_id: str | None) -> str:
    return topic if node_id is None else f"{topic}:{node_id}"


@attrs.define
class _JobItems:
    items: list[Any] = attrs.field(factory=list)
    awaited: bool = False
    result: Any = None


class Membership:
    """One stay of a node in the cluster. It has a new id each time that the node joins."""

    def __init__(self, journal: Journal, committer: Committer, lease: float) -> None:
        self.id = new_id()
        self.journal = journal
        self.lease = lease
        self.heartbeat = lease / 10
        """How often the lease is renewed, and how long anything waits before it looks again unprompted."""
        self.committer = committer
        self._jobs: dict[Job[Any, Any], _JobItems] = {}
        self._topics: set[str] = set()
        self._subscriptions: dict[str, trio.Event] = {}
        self._leaving = False
        self._ended: JournalError | None = None

    def enqueue(self, job: Job[Item, object], items: Sequence[Item], *topics: str) -> Batch:
        """Have the open batch run `job`, once for all the items that it is given, and announce the topics."""
        self._jobs.setdefault(job, _JobItems()).items += items
        return self.announce(*topics)

    def announce(self, *topics: str) -> Batch:
        self._topics.update(topics)
        return self.committer.batch

    async def execute(self, job: Job[Item, T], items: Sequence[Item]) -> T:
        """`enqueue`, for the job's result. It runs after the jobs that were only enqueued."""
        batch, entry = self.enqueue(job, items), self._jobs[job]
        entry.awaited = True
        await batch.committed()
        result: T = entry.result
        return result

    async def leave(self, *topics: str) -> None:
        self._leaving = True
        await self.announce(*topics).committed()

    def seal(self, batch: Batch) -> set[str]:
        """Fence the batch and give it its jobs. Returns its topics."""
        jobs = sorted(self._jobs.items(), key=lambda pair: pair[1].awaited)
        topics, self._jobs, self._topics = self._topics, {}, set()

        def run(db: Connection) -> None:
            for job, entry in jobs:
                entry.result = job(db, self.id, entry.items)

        batch.jobs[:] = lambda db: nodes.fence(db, self.id), *batch.jobs, run
        if self._leaving:  # Last, so that it also gives up what this very commit takes.
            batch.jobs.append(lambda db: nodes.leave(db, self.id))
        return topics

    def subscribe(self, topic: str) -> trio.Event:
        """Set when the topic is next announced. Get it before looking, and `wait` for it afterwards."""
        return self._subscriptions.setdefault(topic, trio.Event())

    async def wait(self, notified: trio.Event) -> None:
        """Wait for the topic, or for a heartbeat. Raises `JournalError` if the membership has ended."""
        self.check()
        with trio.move_on_after(self.heartbeat):
            await notified.wait()
        self.check()

    def notify(self, topic: str) -> None:
        topic, _, node_id = topic.partition(":")
        if node_id in ("", self.id) and (notified := self._subscriptions.pop(topic, None)) is not None:
            notified.set()

    def check(self) -> None:
        if self._ended is not None:
            raise JournalError(self._ended.message)

    def end(self, why: JournalError) -> None:
        self._ended = why
        for topic in list(self._subscriptions):
            self.notify(topic)


async def join(membership: Membership, driver: SharedDriver, identity: Identity, spec: OrganismSpec) -> int:
    """Become a member, under a name that no working node has. Returns the newest seq."""
    host = socket.gethostname()[:MAX_HOST_NAME_LENGTH] or "node"
    while True:
        first = {m.id: m.seen_at for m in await membership.journal.read(nodes.members)}
        numbered = (f"{host}-{number}" for number in count(2))
        names = [identity.name] if identity.chosen else chain(filter(None, [identity.name, host]), numbered)
        name, replacing = await _free_name(membership, driver, names, first, spec.name)
        applicant = Applicant(name, driver.tag, spec.name, identity.started_at, spec.digest, membership.lease)
        await driver.write_unqueued(nodes.disconnect_expired)
        seq = await driver.write(
            partial(nodes.join, me=membership.id, applicant=applicant, replacing=replacing)
        )
        if seq is not None:
            identity.name = name
            return seq


async def _free_name(
    membership: Membership, driver: SharedDriver, names: Iterable[str], first: dict[str, int], organism: str
) -> tuple[str, list[str]]:
    """The first of the names that is free or a dead node's, and the ids of the nodes to replace."""
    for name in names:
        while True:
            members, connected = await membership.journal.read(
                lambda db: (nodes.members(db), nodes.connected(db))
            )
            others = [
                m for m in members if m.tag != driver.tag and (m.name == name or m.organism != organism)
            ]
            doubtful = [m for m in others if not m.expired and m.tag in connected]
            if not doubtful:
                return name, [m.id for m in others]
            # A node whose machine has vanished keeps its connections for a while. Only a renewal is proof.
            if alive := [m for m in doubtful if m.seen_at != first.setdefault(m.id, m.seen_at)]:
                break
            await trio.sleep(POLL_INTERVAL)
        if alive[0].organism != organism:
            raise JournalError(
                f"cannot join: the node {alive[0].name!r} runs the organism {alive[0].organism!r} on this "
                f"journal, and this one is {organism!r}. Give each organism a database or a schema of its own"
            )
    raise JournalError(f"cannot join: a node named {name!r} is running; give this one another name")


async def keep_alive(
    membership: Membership, driver: SharedDriver, seen: Callable[[list[Member]], None]
) -> None:
    """Renew the lease for ever. Raises `JournalError` when it is lost, or may soon be."""
    expired: set[str] = set()
    while True:
        known, notified = expired, membership.subscribe(MEMBERS)
        with trio.move_on_after(membership.lease - 2 * membership.heartbeat) as deadline:
            members = await driver.write_unqueued(lambda db: nodes.renew(db, membership.id, membership.lease))
            if expired := {member.name for member in members if member.expired}:
                await driver.write_unqueued(nodes.disconnect_expired)
        if deadline.cancelled_caught:
            raise JournalError("the journal failed: PostgreSQL did not answer in time to renew the lease")
        if membership.id not in [member.id for member in members]:
            raise JournalError(nodes.LOST)
        for name in sorted(expired - known):
            log.warning("the lease of %s has ended, and its threads go to other nodes", name)
        if expired:
            membership.enqueue(nodes.expel_expired, [], *CHANGED)
        seen(members)
        await membership.wait(notified)
