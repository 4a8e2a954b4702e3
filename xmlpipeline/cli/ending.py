"""Sees to it that the process ends when told to, whatever its handlers are doing."""

import logging
import os
import queue
import signal
import threading
import time
from collections.abc import Callable
from contextlib import suppress

log = logging.getLogger("xmlpipeline")

MARGIN = 5.0
"""Seconds past the grace period, for the last commit and for connections to close."""


class Watchdog:
    """Ends the process at a deadline. It is a thread, because a handler may be blocking the event loop.

    That loses nothing: what was acknowledged is in the journal, and an unfinished step runs again.
    """

    def __init__(self) -> None:
        self.exit_code = 0
        self._deadlines: queue.SimpleQueue[float] = queue.SimpleQueue()
        threading.Thread(target=self._watch, name="watchdog", daemon=True).start()

    def allow(self, seconds: float) -> None:
        """The earliest deadline counts. Safe to call from a signal handler."""
        self._deadlines.put(time.monotonic() + seconds)

    def _watch(self) -> None:
        deadline = self._deadlines.get()
        with suppress(queue.Empty):
            while True:
                left = min(max(0.0, deadline - time.monotonic()), threading.TIMEOUT_MAX)
                deadline = min(deadline, self._deadlines.get(timeout=left))
        message = "A handler or one of its threads did not stop; exiting without it"
        # Aside, since a pipe that nobody reads would hold up the exit.
        warning = threading.Thread(target=log.warning, args=[message], daemon=True)
        with suppress(RuntimeError):  # No thread can start once the interpreter is shutting down.
            warning.start()
            warning.join(0.5)
        os._exit(self.exit_code)


def on_stop_signal(stop: Callable[[], None]) -> None:
    """Call `stop` at the first SIGINT or SIGTERM. The second ends the process as that signal does."""
    signals = (signal.SIGINT, signal.SIGTERM)

    def first(number: int, frame: object) -> None:
        for each in signals:
            signal.signal(each, signal.SIG_DFL)
        stop()

    for each in signals:
        signal.signal(each, first)
