"""Puts off Python's full garbage collections while a write is open.

A full collection stops the whole process, for a time that grows with the threads in memory. In the middle of
a write every other node would wait too, and after `IDLE_WRITE_TIMEOUT` PostgreSQL would end the session.
"""

import gc
import os
import threading

_NEVER = 2**31 - 1


class _NoFullCollection:
    """Young objects are collected as usual. Any number of threads may be inside at once."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._inside = 0
        self._usual = 0

    def __enter__(self) -> None:
        with self._lock:
            young, older, oldest = gc.get_threshold()
            if self._inside == 0:
                self._usual = oldest
            self._inside += 1
            gc.set_threshold(young, older, _NEVER)

    def __exit__(self, *error: object) -> None:
        with self._lock:
            if self._inside == 1:
                self._restore()
            self._inside -= 1

    def leave_after_fork(self) -> None:
        """A child has none of the threads that were inside, so none of them would ever leave."""
        if self._inside:
            self._restore()
        self._lock, self._inside = threading.Lock(), 0

    def _restore(self) -> None:
        young, older, _ = gc.get_threshold()
        gc.set_threshold(young, older, self._usual)


no_full_collection = _NoFullCollection()
"""There is one, since the process has one collector."""

if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=no_full_collection.leave_after_fork)
