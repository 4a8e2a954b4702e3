"""What a node knows of the others, from the reports that ride on their commits."""

from collections import Counter, deque
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import attrs

from xmlpipeline.journal.cluster.nodes import Member
from xmlpipeline.pump.scheduler import AgentState, AgentStatus, Lane

_PRECEDENCE = ("processing", "waiting")


class Figures(NamedTuple):
    """One agent on one node."""

    state: AgentState = "idle"
    current_thread: str | None = None
    depth: int = 0
    running: int = 0
    last_activity: int | None = None

    @classmethod
    def of(cls, lane: Lane) -> "Figures":
        status = lane.status
        return cls(status.state, status.current_thread, lane.depth, len(lane.running), lane.last_activity)


NO_FIGURES = Figures()


@attrs.define(eq=False)
class Peer:
    id: str
    name: str = ""
    digest: str | None = None
    """Of its config; None until it has reported, and once it is stopping."""
    punctual: bool = True
    """Whether it has been renewing its lease."""
    threads: int = 0
    agents: dict[str, Figures] = attrs.field(factory=dict)
    last_gift: int = 0
    """The number of its latest commit that offered threads to this node."""
    _gifts: deque[tuple[int, str]] = attrs.field(factory=deque)
    _unseen: Counter[str] = attrs.field(factory=Counter)

    def load(self, agent: str) -> int:
        """The agent's running and queued messages there, with those that are on their way from here."""
        figures = self.agents.get(agent, NO_FIGURES)
        return figures.running + figures.depth + self._unseen[agent]

    @property
    def burden(self) -> int:
        return self.threads + len(self._gifts)

    def given(self, commit: int, agent: str) -> None:
        self._gifts.append((commit, agent))
        self._unseen[agent] += 1

    def reported(self, report: Mapping[str, Any], me: str) -> None:
        self.name, self.digest, self.threads = report["name"], report["digest"], report["threads"]
        self.agents.update((name, Figures(*figures)) for name, figures in report["agents"].items())
        while self._gifts and self._gifts[0][0] <= report["adopted"].get(me, 0):
            self._unseen[self._gifts.popleft()[1]] -= 1


class Peers:
    def __init__(self, me: str) -> None:
        self.by_id: dict[str, Peer] = {}
        self._me = me
        self._unconfirmed: set[str] = set()

    def __iter__(self) -> Iterator[Peer]:
        return iter(self.by_id.values())

    def heard_from(self, node_id: str) -> Peer:
        if node_id not in self.by_id:
            self.by_id[node_id] = Peer(node_id)
            self._unconfirmed.add(node_id)
        return self.by_id[node_id]

    def update(self, members: Sequence[Member]) -> list[Peer]:
        """Take up the list of members, and return the peers that are gone."""
        for member in members:
            if member.id != self._me:
                peer = self.by_id.setdefault(member.id, Peer(member.id))
                peer.name, peer.punctual = member.name, not member.late
        # The list may be older than the first word from a node that has just joined.
        kept, self._unconfirmed = self._unconfirmed | {member.id for member in members}, set()
        return [self.by_id.pop(node_id) for node_id in self.by_id.keys() - kept]

    def named(self, name: str) -> Peer | None:
        return next((peer for peer in self if peer.name == name), None)

    def with_room(self, digest: str) -> list[Peer]:
        """Those that work may be passed to. One with another config might not have the agent."""
        return [peer for peer in self if peer.punctual and peer.digest == digest]

    def status(self, lane: Lane) -> AgentStatus:
        """The agent's status in the whole organism."""
        everywhere = [Figures.of(lane), *(p.agents[lane.name] for p in self if lane.name in p.agents)]
        busy = (figures for state in _PRECEDENCE for figures in everywhere if figures.state == state)
        latest = max(everywhere, key=lambda figures: figures.last_activity or 0)
        shown, depth = next(busy, latest), sum(figures.depth for figures in everywhere)
        return AgentStatus(shown.state, lane.paused, shown.current_thread, depth, latest.last_activity)
