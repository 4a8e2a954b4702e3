"""Shutdown: the process ends when told to, whatever its handlers are doing."""

import logging
import os
import queue
import signal
import socket
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress

import trio

log = logging.getLogger("xmlpipeline")

EXIT_MARGIN = 5.0
"""Seconds past the grace period, for the last commit and for connections to close."""

_STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM)


class Watchdog:
    """A thread that ends the process at a deadline, even while a handler blocks the event loop.

    That loses nothing: what was acknowledged is in the journal, and an unfinished step runs again.
    """

    def __init__(self) -> None:
        self.exit_code = 0
        self._deadlines: queue.SimpleQueue[float] = queue.SimpleQueue()
        threading.Thread(target=self._watch, name="watchdog", daemon=True).start()

    def exit_within(self, seconds: float) -> None:
        """Set a deadline, of which the earliest counts. Safe to call from any thread."""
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
    """Call `stop`, in a thread, at the first SIGINT or SIGTERM. The second ends the process.

    Python runs a signal's handler in the main thread, which a blocked loop may never let it do. But it also
    writes the signal's number to the wake-up socket, at once. Call this inside `trio.run`, to replace trio's.
    """
    loop = trio.lowlevel.current_trio_token()
    receiver, sender = socket.socketpair()
    sender.setblocking(False)

    def listen() -> None:
        stopping = False
        while True:
            [number] = receiver.recv(1)
            with suppress(trio.RunFinishedError):
                loop.run_sync_soon(lambda: None)  # As trio's socket would have, whichever signal it is.
            if number in _STOP_SIGNALS:
                if stopping:
                    os._exit(128 + number)
                stopping = True
                stop()

    signal.set_wakeup_fd(sender.detach())
    for each in _STOP_SIGNALS:
        signal.signal(each, _restore_defaults)
    if sys.platform != "win32":
        os.register_at_fork(after_in_child=_detach_forked_child)
    threading.Thread(target=listen, name="signals", daemon=True).start()


def _restore_defaults(*_: object) -> None:
    for each in _STOP_SIGNALS:
        signal.signal(each, signal.SIG_DFL)


def _detach_forked_child() -> None:
    """A forked worker shares the socket, so a signal meant for it would stop the server."""
    _restore_defaults()
    signal.set_wakeup_fd(-1)
