"""Which threads would be better off on another node. Only one in which no step has begun is ever moved."""

from collections.abc import Iterator, Sequence
from itertools import islice

from xmlpipeline.pump.cluster.nodes import RemoteNode
from xmlpipeline.pump.engine import Engine
from xmlpipeline.pump.scheduler import AgentQueue
from xmlpipeline.pump.state import NOT_BEGUN, LiveThread

SLACK = 4
"""How many threads more than another a node may have, before new ones go there though it has free slots."""

MAX_CANDIDATES = 1000
"""How many threads are considered at a time when a backlog is shared out."""


def movable(thread: LiveThread) -> bool:
    work = thread.work.values()
    return (
        bool(work)
        and not thread.references
        and all(d.phase in NOT_BEGUN and not d.maybe_crashed for d in work)
    )


def for_new(queue: AgentQueue, threads: int, remotes: Sequence[RemoteNode]) -> RemoteNode | None:
    """Where a new thread for this agent should go, if not here. `queue` and `threads` already count it."""
    if queue.paused or not remotes:
        return None

    def cost(remote: RemoteNode) -> tuple[int, int]:
        return max(remote.load(queue.name) + 1 - queue.concurrency, 0), remote.thread_load + 1 + SLACK

    best = min(remotes, key=cost)
    return best if cost(best) < (max(_load(queue) - queue.concurrency, 0), threads) else None


def for_backlog(queue: AgentQueue, remotes: Sequence[RemoteNode]) -> RemoteNode | None:
    """Where a thread that waits for one of this agent's slots should go.

    The gap must be wide, so that threads do not go to and fro on figures that are a moment old.
    """
    if queue.paused or not remotes or not queue.depth or len(queue.running) < queue.concurrency:
        return None
    best = min(remotes, key=lambda remote: remote.load(queue.name))
    load = best.load(queue.name)
    return best if load < queue.concurrency or 2 * load < _load(queue) else None


def backlog(engine: Engine, remotes: Sequence[RemoteNode]) -> Iterator[tuple[LiveThread, RemoteNode]]:
    """Threads to pass on, newest first. Each must have been passed on before the next is asked for."""
    for thread in list(islice(reversed(engine.threads.live.values()), MAX_CANDIDATES)):
        first = next(iter(thread.work.values()), None)
        if first is not None and first.phase == "ready" and thread.pinned_to is None:
            queue = engine.scheduler.queue(first.agent)
            if (remote := for_backlog(queue, remotes)) is not None and movable(thread):
                yield thread, remote


def _load(queue: AgentQueue) -> int:
    return len(queue.running) + queue.depth
