"""Signals and shutdown: the process ends when told to, whatever its handlers are doing."""

import logging
import multiprocessing
import os
import queue
import signal
import socket
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from typing import NoReturn

import trio

from xmlpipeline.pump import stop_signal

log = logging.getLogger("xmlpipeline")

EXIT_MARGIN = 5.0
"""Seconds past the grace period, for the last commit and for connections to close."""

_STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM)
_HANGUP = () if sys.platform == "win32" else (signal.SIGHUP,)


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
        _exit_now(self.exit_code)


def _exit_now(code: int) -> NoReturn:
    """End the process, and the workers of its pools, which would wait for work for ever."""
    try:
        for worker in multiprocessing.active_children():
            worker.kill()
    finally:
        os._exit(code)


def on_signals(stop: Callable[[], None], hangup: Callable[[], None]) -> None:
    """Call `stop`, in a thread, at the first SIGINT or SIGTERM. The second ends the process.

    `hangup` is called in the event loop, at each SIGHUP.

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
                # Whichever signal it is, the loop is woken, as trio's socket would have done.
                loop.run_sync_soon(hangup if number in _HANGUP else lambda: None)
            if number in _STOP_SIGNALS:
                if stopping:
                    _exit_now(128 + number)
                stopping = True
                stop()

    signal.set_wakeup_fd(sender.detach())
    for each in _STOP_SIGNALS:
        signal.signal(each, _note_stop_signal)
    survive_hangups()
    if sys.platform != "win32":
        os.register_at_fork(after_in_child=_detach_forked_child)
    threading.Thread(target=listen, name="signals", daemon=True).start()


def survive_hangups() -> None:
    """SIGHUP gets a handler that does nothing. If it were ignored, child programs would ignore it too."""
    for each in _HANGUP:
        signal.signal(each, lambda *_: None)


def _note_stop_signal(*_: object) -> None:
    # Python runs this before the event loop can learn that a child program has had the signal too.
    stop_signal.received = True
    for each in _STOP_SIGNALS:
        signal.signal(each, signal.SIG_DFL)


def _detach_forked_child() -> None:
    """A forked worker shares the socket, so a signal meant for it would stop the server."""
    for each in (*_STOP_SIGNALS, *_HANGUP):
        signal.signal(each, signal.SIG_DFL)
    signal.set_wakeup_fd(-1)
