"""Keeps the runtime's sockets from processes that handlers fork, such as the workers of a pool.

Such a process may outlive a crash. With the server's sockets it would hold the port, and keep clients and the
database from seeing that their connections have ended.
"""

import os
from contextlib import suppress
from typing import Protocol
from weakref import WeakSet


class _HasDescriptor(Protocol):
    def fileno(self) -> int: ...


_private: WeakSet[_HasDescriptor] = WeakSet()


def close_in_children(connection: _HasDescriptor) -> None:
    _private.add(connection)


def _close_all() -> None:
    # Each is replaced, so that its number stays taken until the object that has it closes it.
    null = os.open(os.devnull, os.O_RDWR)
    for connection in list(_private):
        with suppress(Exception):  # It has been closed.
            os.dup2(null, connection.fileno(), inheritable=False)
    os.close(null)
    _private.clear()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_close_all)
