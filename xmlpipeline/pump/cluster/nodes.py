"""What a node knows of the others, from the reports that ride on their commits."""

from collections import Counter, deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, Literal, NamedTuple

import attrs

from xmlpipeline.journal.cluster.nodes import Member
from xmlpipeline.pump.scheduler import AgentQueue, AgentState, AgentStatus

Link = Literal["fast", "medium", "slow"]
"""How quickly a node reaches the database."""

_PRECEDENCE = ("processing", "waiting")


class AgentReport(NamedTuple):
    """One agent on one node."""

    state: AgentState = "idle"
    current_thread: str | None = None
    depth: int = 0
    running: int = 0
    last_activity: int | None = None

    @classmethod
    def of(cls, queue: AgentQueue) -> "AgentReport":
        status = queue.status
        return cls(status.state, status.current_thread, queue.depth, len(queue.running), queue.last_activity)


NO_REPORT = AgentReport()


@attrs.define(eq=False)
class RemoteNode:
    """Another node, as its latest report shows it."""

    id: str
    name: str = ""
    digest: str | None = None
    """Of its config; None until it has reported, and once it is stopping."""
    on_time: bool = True
    """Whether it has been renewing its lease."""
    link: Link = "fast"
    threads: int = 0
    agents: dict[str, AgentReport] = attrs.field(factory=dict)
    demand: Sequence[str] = ()
    """The kinds of event that its watchers want, of those that are made only then."""
    last_handoff: int = 0
    """The number of its latest commit that offered threads to this node."""
    _handoffs: deque[tuple[int, str]] = attrs.field(factory=deque)
    _unseen: Counter[str] = attrs.field(factory=Counter)

    def load(self, agent: str) -> int:
        """The agent's running and queued messages there, with those that are on their way from here."""
        report = self.agents.get(agent, NO_REPORT)
        return report.running + report.depth + self._unseen[agent]

    @property
    def thread_load(self) -> int:
        return self.threads + len(self._handoffs)

    def count_handoff(self, commit: int, agent: str) -> None:
        self._handoffs.append((commit, agent))
        self._unseen[agent] += 1

    def reported(self, report: Mapping[str, Any], me: str) -> None:
        self.name, self.digest, self.threads = report["name"], report["digest"], report["threads"]
        self.link, self.demand = report.get("link", "fast"), report.get("demand", ())
        self.agents.update((name, AgentReport(*fields)) for name, fields in report["agents"].items())
        while self._handoffs and self._handoffs[0][0] <= report["adopted"].get(me, 0):
            self._unseen[self._handoffs.popleft()[1]] -= 1


class RemoteNodes:
    def __init__(self, me: str, link: Callable[[], Link]) -> None:
        self._link = link
        self.by_id: dict[str, RemoteNode] = {}
        self._me = me
        self._unconfirmed: set[str] = set()

    def __iter__(self) -> Iterator[RemoteNode]:
        return iter(self.by_id.values())

    def heard_from(self, node_id: str) -> RemoteNode:
        if node_id not in self.by_id:
            self.by_id[node_id] = RemoteNode(node_id)
            self._unconfirmed.add(node_id)
        return self.by_id[node_id]

    def update(self, members: Sequence[Member]) -> list[RemoteNode]:
        """Take up the list of members, and return the remotes that are gone."""
        for member in members:
            if member.id != self._me:
                remote = self.by_id.setdefault(member.id, RemoteNode(member.id))
                remote.name, remote.on_time = member.name, not member.late
        # The list may be older than the first word from a node that has just joined.
        kept, self._unconfirmed = self._unconfirmed | {member.id for member in members}, set()
        return [self.by_id.pop(node_id) for node_id in self.by_id.keys() - kept]

    def named(self, name: str) -> RemoteNode | None:
        return next((remote for remote in self if remote.name == name), None)

    def with_room(self, digest: str) -> list[RemoteNode]:
        """Those that work may be passed to. One with another config might not have the agent."""
        able = [remote for remote in self if remote.on_time and remote.digest == digest]
        return [remote for remote in able if remote.link != "slow" or self._link() != "fast"]

    def status(self, queue: AgentQueue) -> AgentStatus:
        """The agent's status in the whole organism."""
        everywhere = [AgentReport.of(queue), *(p.agents[queue.name] for p in self if queue.name in p.agents)]
        busy = (report for state in _PRECEDENCE for report in everywhere if report.state == state)
        latest = max(everywhere, key=lambda report: report.last_activity or 0)
        shown, depth = next(busy, latest), sum(report.depth for report in everywhere)
        return AgentStatus(shown.state, queue.paused, shown.current_thread, depth, latest.last_activity)
