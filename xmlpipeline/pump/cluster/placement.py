"""Which threads would be better off on another node. Only one in which no step has begun is ever moved."""

from collections.abc import Iterator, Sequence
from itertools import islice

from xmlpipeline.pump.cluster.peers import Peer
from xmlpipeline.pump.scheduler import Lane
from xmlpipeline.pump.state import LiveThread
from xmlpipeline.pump.transitions import Ledger

SLACK = 4
"""How many threads more than another a node may have, before new ones go there though it has free slots."""

LOOKED_AT = 1000
"""How many threads are considered at a time when a backlog is shared out."""


def movable(thread: LiveThread) -> bool:
    work = thread.work.values()
    return bool(work) and not thread.holders and all(each.queued and not each.suspect for each in work)


def for_new(lane: Lane, threads: int, peers: Sequence[Peer]) -> Peer | None:
    """Where a new thread for this lane should go, if not here. `lane` and `threads` already count it."""
    if lane.paused or not peers:
        return None

    def strain(peer: Peer) -> tuple[int, int]:
        return max(peer.load(lane.name) + 1 - lane.concurrency, 0), peer.burden + 1 + SLACK

    best = min(peers, key=strain)
    return best if strain(best) < (max(_load(lane) - lane.concurrency, 0), threads) else None


def for_backlog(lane: Lane, peers: Sequence[Peer]) -> Peer | None:
    """Where a thread that waits for one of this lane's slots should go.

    The gap must be wide, so that threads do not go to and fro on figures that are a moment old.
    """
    if lane.paused or not peers or not lane.depth or len(lane.running) < lane.concurrency:
        return None
    best = min(peers, key=lambda peer: peer.load(lane.name))
    load = best.load(lane.name)
    return best if load < lane.concurrency or 2 * load < _load(lane) else None


def backlog(ledger: Ledger, peers: Sequence[Peer]) -> Iterator[tuple[LiveThread, Peer]]:
    """Threads to pass on, newest first. Each must have been passed on before the next is asked for."""
    for thread in list(islice(reversed(ledger.threads.values()), LOOKED_AT)):
        first = next(iter(thread.work.values()), None)
        if first is not None and first.ready and thread.pinned_to is None:
            lane = ledger.lane(first.agent)
            if (peer := for_backlog(lane, peers)) is not None and movable(thread):
                yield thread, peer


def _load(lane: Lane) -> int:
    return len(lane.running) + lane.depth
