"""What a pattern declares."""

from collections.abc import Awaitable, Callable, Iterable
from contextlib import AbstractAsyncContextManager
from typing import Any

import attrs

from xmlpipeline.patterns.kernel import Effects, Journal, StreamPump
from xmlpipeline.settings import AgentSpec, ConfigSection, OrganismSpec
from xmlpipeline.web.routing import Api

HIGH_CONCURRENCY = 1024
LONG_TIMEOUT = 86400.0
"""For agents that wait on models and services, whose own limits and deadlines are the ones that count."""


@attrs.frozen(kw_only=True)
class Pattern:
    """All that the rest of the package knows of a pattern. Its functions are called again on each reload."""

    section: ConfigSection[Any]
    agents: Callable[[OrganismSpec], Iterable[AgentSpec]] = lambda _spec: ()
    """Its built-in agents, whose names start with `system.`."""
    services: Callable[[OrganismSpec], Iterable[object]] = lambda _spec: ()
    """What its handlers and routes share. Each is found by its class, with `service`."""
    background: Callable[[StreamPump], Awaitable[None]] | None = None
    """Work that no message starts. It runs on every node, and is cancelled by a reload or a stop."""
    erasing: Callable[[Journal, str], AbstractAsyncContextManager[Effects]] | None = None
    """For a thread's id, the changes to records that would outlast it with some of its text.

    They are committed with its erasure, inside the block, which holds the locks of those records.
    """
    api: Api
