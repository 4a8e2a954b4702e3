"""Names the handler that blocks the event loop, from a thread, while it is still doing so."""

import inspect
import logging
import sys
import threading
import time
import traceback
from contextlib import suppress

import trio

from xmlpipeline.pump.step import Step

log = logging.getLogger("xmlpipeline")

TICK = 0.25
BLOCKED_AFTER = 2.0
"""Seconds without a turn of the event loop, from which it counts as blocked."""
FRAMES_SHOWN = 3


class LoopMonitor:
    """Costs the event loop one empty callback a tick, and a step nothing."""

    def __init__(self) -> None:
        self.blocked_seconds: dict[str, float] = {}
        """By agent; under "" if it was no handler's doing."""

    async def run(self, root: trio.lowlevel.Task) -> None:
        """Watch until cancelled. The steps run in descendants of `root`."""
        stop = threading.Event()
        loop = trio.lowlevel.current_trio_token(), root, threading.get_ident()
        threading.Thread(target=self._watch, args=[*loop, stop], name="loop monitor", daemon=True).start()
        try:
            await trio.sleep_forever()
        finally:
            stop.set()

    def _watch(
        self, token: trio.lowlevel.TrioToken, root: trio.lowlevel.Task, thread: int, stop: threading.Event
    ) -> None:
        with suppress(trio.RunFinishedError):
            while not stop.is_set():
                turned, began = threading.Event(), time.monotonic()
                token.run_sync_soon(turned.set)
                # The turn comes late too for a process that was suspended. A second wait tells that apart.
                if not turned.wait(BLOCKED_AFTER - TICK) and not turned.wait(TICK):
                    agent = _report(root, thread)
                    turned.wait()
                    seconds = time.monotonic() - began
                    self.blocked_seconds[agent] = self.blocked_seconds.get(agent, 0) + seconds
                    if agent:
                        log.warning("the event loop runs again, after %.1fs blocked by %s", seconds, agent)
                stop.wait(TICK)


def _report(root: trio.lowlevel.Task, thread: int) -> str:
    """Log what the loop is doing, and return the name of the agent, if it is one's handler."""
    frames = traceback.extract_stack(sys._current_frames().get(thread), FRAMES_SHOWN)
    where = ", called from ".join(f"{f.name} ({f.filename}:{f.lineno})" for f in reversed(frames))
    if (step := _running_step(root)) is None:
        log.info("the event loop has had no turn for %gs, and is in %s", BLOCKED_AFTER, where)
        return ""
    log.warning(
        "%s has blocked the event loop for %gs in thread %s, at %s. Nothing else runs meanwhile: "
        "await what it waits for, or make the handler a plain `def`",
        step.delivery.agent, BLOCKED_AFTER, step.delivery.thread.id, where,
    )  # fmt: skip
    return step.delivery.agent


def _running_step(root: trio.lowlevel.Task) -> Step | None:
    """The step of the worker that is running, or that is an ancestor of the task that is."""
    tasks = [root]
    while tasks and not getattr(tasks[-1].coro, "cr_running", False):
        tasks += [child for nursery in tasks.pop().child_nurseries for child in nursery.child_tasks]
    task = tasks[-1] if tasks else None
    while task is not None and task is not root:
        for value in list(inspect.getcoroutinelocals(task.coro).values()):
            if isinstance(value, Step):
                return value
        task = task.parent_nursery.parent_task if task.parent_nursery else None
    return None
