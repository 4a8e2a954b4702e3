"""What a node tells the others about itself: only what has changed since it last did."""

from typing import Any

import trio

from xmlpipeline.pump.cluster.custody import Custody
from xmlpipeline.pump.cluster.peers import NO_FIGURES, Figures
from xmlpipeline.pump.engine import Engine

SECONDS_PER_AGENT = 0.0001
"""Sets the time between two reports, so that their share of the node's work is the same at any size."""


class Reporter:
    def __init__(self, engine: Engine, custody: Custody) -> None:
        self._engine = engine
        self._custody = custody
        self._told: dict[str, Any] = {}
        self._agents: dict[str, Figures] = {}
        self._next = 0.0

    def begin_again(self) -> None:
        """Tell everything next time, for a node that is new."""
        self._told, self._agents = {}, {}

    def has_news(self) -> bool:
        return self._outline() != self._told or bool(self._changed_agents())

    def take(self) -> dict[str, Any] | None:
        if trio.current_time() < self._next:
            return None
        self._next = trio.current_time() + SECONDS_PER_AGENT * len(self._engine.lanes)
        self._told, changed = self._outline(), self._changed_agents()
        self._agents |= changed
        return {**self._told, "agents": changed}

    def _outline(self) -> dict[str, Any]:
        ledger = self._engine.ledger
        return {
            "name": ledger.node,
            "digest": None if self._engine.draining else ledger.registry.spec.digest,
            "threads": len(ledger.threads),
            "adopted": self._custody.adopted,
        }

    def _changed_agents(self) -> dict[str, Figures]:
        now = ((name, Figures.of(lane)) for name, lane in self._engine.lanes.items())
        return {name: figures for name, figures in now if figures != self._agents.get(name, NO_FIGURES)}
