"""What a node tells the others about itself: only what has changed since it last did."""

from typing import Any

import trio

from xmlpipeline.pump.cluster.leases import Leases
from xmlpipeline.pump.cluster.nodes import NO_REPORT, AgentReport
from xmlpipeline.pump.cluster.pacing import Pacer
from xmlpipeline.pump.engine import Engine

SECONDS_PER_AGENT = 0.0001
"""Sets the time between two reports, so that their share of the node's work is the same at any size."""


class Reporter:
    def __init__(self, engine: Engine, leases: Leases, pacer: Pacer) -> None:
        self._engine = engine
        self._leases = leases
        self._pacer = pacer
        self._reported: dict[str, Any] = {}
        self._agents: dict[str, AgentReport] = {}
        self._next = 0.0

    def reset(self) -> None:
        """Tell everything next time, for a node that is new."""
        self._reported, self._agents = {}, {}

    def has_changes(self) -> bool:
        return self._summary() != self._reported or bool(self._changed_agents())

    def take(self) -> dict[str, Any] | None:
        if trio.current_time() < self._next:
            return None
        self._next = trio.current_time() + SECONDS_PER_AGENT * len(self._engine.scheduler.queues)
        self._reported, changed = self._summary(), self._changed_agents()
        self._agents |= changed
        return {**self._reported, "agents": changed}

    def _summary(self) -> dict[str, Any]:
        return {
            "name": self._engine.threads.node,
            "digest": None if self._engine.draining else self._engine.registry.spec.digest,
            "threads": len(self._engine.threads.live),
            "link": self._pacer.link,
            "demand": sorted(self._engine.events.demand.here),
            "adopted": self._leases.adopted,
        }

    def _changed_agents(self) -> dict[str, AgentReport]:
        now = ((name, AgentReport.of(queue)) for name, queue in self._engine.scheduler.queues.items())
        return {name: report for name, report in now if report != self._agents.get(name, NO_REPORT)}
