"""Ways to coordinate agents, built as handlers on the kernel. Each is a folder that defines `PATTERN`."""

from collections.abc import Sequence
from importlib import import_module

from xmlpipeline.patterns.base import Pattern

_FOLDERS = (
    "runs",
    "swarm",
    "orchestrations",
    "teams",
    "schedules",
    "webhooks",
    "mcp_server",
)

PATTERNS: Sequence[Pattern] = tuple(import_module(f"{__name__}.{name}").PATTERN for name in _FOLDERS)
