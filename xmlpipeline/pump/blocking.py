"""Names the handler that blocks the event loop while it is doing so, and ends it at its step's timeout.

A blocked loop can do neither, so a thread does the first, and a signal the second.
"""

import inspect
import logging
import signal
import sys
import threading
import time
import traceback
from collections.abc import Callable, Iterator
from types import FrameType

import trio

from xmlpipeline.pump.step import Step

log = logging.getLogger("xmlpipeline")

TICK = 0.25
BLOCKED_AFTER = 2.0
"""Seconds without a turn of the event loop, from which it counts as blocked."""
FRAMES_SHOWN = 3

_INTERRUPT: signal.Signals | None = getattr(signal, "SIGURG", None)
"""A signal that is ignored by default, and that hardly any program uses."""
_RUNTIME = ("trio", "xmlpipeline")


class LoopMonitor:
    """Costs the event loop one empty callback a tick, and a step nothing."""

    def __init__(self) -> None:
        self.blocked_seconds: dict[str, float] = {}
        """By agent; under "" if it was no handler's doing."""

    async def run(self, root: trio.lowlevel.Task) -> None:
        """Watch until cancelled. The steps run in descendants of `root`."""
        if _INTERRUPT and _is_main(threading.get_ident()) and signal.getsignal(_INTERRUPT) == signal.SIG_DFL:
            signal.signal(_INTERRUPT, _raise_if_overdue)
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
        for began, turned in blockages(token.run_sync_soon, stop):
            step = _step_of(_running_task(root))
            report("the event loop", step, thread)
            while not turned.wait(TICK):
                _interrupt_if_overdue(step, thread)
            agent, seconds = step.delivery.agent if step else "", time.monotonic() - began
            self.blocked_seconds[agent] = self.blocked_seconds.get(agent, 0) + seconds
            if agent:
                log.warning("the event loop runs again, after %.1fs blocked by %s", seconds, agent)


def blockages(
    call_soon: Callable[[Callable[[], None]], object], stop: threading.Event
) -> Iterator[tuple[float, threading.Event]]:
    """Each time that a loop in another thread is blocked: since when, and an event for its next turn."""
    while not stop.wait(TICK):
        turned, began = threading.Event(), time.monotonic()
        try:
            call_soon(turned.set)
        except RuntimeError:  # The loop has ended.
            return
        # The turn comes late too for a process that was suspended. A second wait tells that apart.
        if not (turned.wait(BLOCKED_AFTER - TICK) or turned.wait(TICK) or stop.is_set()):
            yield began, turned


def report(loop: str, step: Step | None, thread: int) -> None:
    """Log whose step the loop of that thread is running, and where in its code."""
    frames = traceback.extract_stack(sys._current_frames().get(thread), FRAMES_SHOWN)
    where = ", called from ".join(f"{f.name} ({f.filename}:{f.lineno})" for f in reversed(frames))
    if step is None:
        log.info("%s has had no turn for %gs, and is in %s", loop, BLOCKED_AFTER, where)
        return
    log.warning(
        "%s has blocked %s for %gs in thread %s, at %s. Nothing else runs on it meanwhile: "
        "await what it waits for, or make the handler a plain `def`",
        step.delivery.agent, loop, BLOCKED_AFTER, step.delivery.thread.id, where,
    )  # fmt: skip


def _interrupt_if_overdue(step: Step | None, thread: int) -> None:
    ours = _INTERRUPT and _is_main(thread) and signal.getsignal(_INTERRUPT) is _raise_if_overdue
    if _INTERRUPT and ours and step is not None and _is_overdue(step):
        signal.pthread_kill(thread, _INTERRUPT)


def _raise_if_overdue(_: int, frame: FrameType | None) -> None:
    """Runs on the loop's thread, in the middle of whatever that is doing by now."""
    if _in_handler_code(frame) and trio.lowlevel.in_trio_task():
        step = _step_of(trio.lowlevel.current_task())
        if step is not None and _is_overdue(step):
            raise TimeoutError(f"the step blocked the event loop past its timeout of {step.spec.timeout:g}s")


def _in_handler_code(frame: FrameType | None) -> bool:
    """Whether an exception would reach a user's coroutine before any code of ours, which expects none."""
    while frame is not None and frame.f_globals.get("__name__", "").partition(".")[0] not in _RUNTIME:
        if frame.f_code.co_flags & inspect.CO_COROUTINE:
            return True
        frame = frame.f_back
    return False


def _is_overdue(step: Step) -> bool:
    return not step.ended and step.environment.clock.current_time() > step.scope.deadline


def _is_main(thread: int) -> bool:
    """Python runs the handlers of signals in no other thread."""
    return thread == threading.main_thread().ident


def _running_task(root: trio.lowlevel.Task) -> trio.lowlevel.Task | None:
    tasks = [root]
    while tasks and not getattr(tasks[-1].coro, "cr_running", False):
        parent = tasks.pop()
        tasks += [child for nursery in parent.child_nurseries for child in nursery.child_tasks]
    return tasks[-1] if tasks else None


def _step_of(task: trio.lowlevel.Task | None) -> Step | None:
    """The step of the worker that is this task or an ancestor of it. Workers spend no time on saying so."""
    while task is not None:
        for value in list(inspect.getcoroutinelocals(task.coro).values()):
            if isinstance(value, Step):
                return value
        task = task.parent_nursery.parent_task if task.parent_nursery else None
    return None
