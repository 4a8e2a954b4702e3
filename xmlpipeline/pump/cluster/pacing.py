"""Keeps a node with a slow link to the database from slowing the others.

Commits take turns across all nodes, and each keeps its turn for a round trip or more. So while nodes with a
fast link have work, a slow one commits seldom. Its batches grow instead.
"""

import logging
import math

import trio

from xmlpipeline.journal.driver import SharedDriver
from xmlpipeline.pump.cluster.nodes import Link, RemoteNode

log = logging.getLogger("xmlpipeline")

FAST_ROUND_TRIP = 0.025
SLOW_ROUND_TRIP = 0.1
"""The gap between the two keeps nodes that are much alike from giving way to each other."""
PAUSE_FACTOR = 4
"""How many times as long as its commit took a slow node waits before the next."""
MAX_PAUSE = 4.0
BUSY_FOR = 10.0
"""For how many seconds after its last message or event a node counts as having work."""


class Pacer:
    def __init__(self, driver: SharedDriver) -> None:
        self._driver = driver
        self._commit_began = 0.0
        self._fast_node_wrote = -math.inf
        self._giving_way = False

    @property
    def link(self) -> Link:
        seconds = self._driver.round_trip
        return "fast" if seconds < FAST_ROUND_TRIP else "slow" if seconds > SLOW_ROUND_TRIP else "medium"

    def commit_begins(self) -> None:
        self._commit_began = trio.current_time()

    def wrote(self, remote: RemoteNode) -> None:
        if remote.link == "fast":
            self._fast_node_wrote = trio.current_time()

    def pause(self) -> float:
        """The seconds to wait after the commit that has just ended."""
        now, slow = trio.current_time(), self.link == "slow"
        if self._giving_way and not slow:
            self._giving_way = False
            log.warning("this node's link to PostgreSQL is no longer slow")
        if not slow or now - self._fast_node_wrote > BUSY_FOR:
            return 0.0
        if not self._giving_way:
            self._giving_way = True
            log.warning(
                "this node's link to PostgreSQL is slow: a round trip takes %.0f ms. "
                "It commits less often, so as not to hold up the other nodes",
                self._driver.round_trip * 1000,
            )
        return min(PAUSE_FACTOR * (now - self._commit_began), MAX_PAUSE)
