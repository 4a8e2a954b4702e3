"""The kernel's settings, frozen. Durations are in seconds and sizes in bytes."""

from collections.abc import Callable, Mapping
from typing import Any

import attrs

from xmlpipeline.payloads.base import PayloadType

CONSOLE = "console"
"""The name of the world outside."""

BUILTIN_PREFIX = "system."


@attrs.frozen
class Limits:
    max_messages: int = 1000
    max_tokens: int = 1_000_000
    max_payload: int = 4 * 1024 * 1024
    mailbox: int = 100_000


@attrs.frozen
class Retry:
    attempts: int = 1
    backoff: float = 1.0


@attrs.frozen(kw_only=True)
class AgentSpec:
    name: str
    payload: PayloadType
    handler: Callable[[Any, Any], Any] | None = None
    """None until the organism supplies one, for an agent that a model drives."""
    reply: PayloadType | None = None
    """None where the agent declares none: it may answer with any class, or with `{text: str}`."""
    description: str = ""
    is_agent: bool = False
    payload_class: str | None = None
    peers: tuple[str, ...] = ()
    """Agent names, or `("*",)` for all that are not built in."""
    concurrency: int = 64
    timeout: float = 300.0
    retry: Retry = Retry()
    approval: bool = False
    stateless: bool = False
    shown: Mapping[str, Any] = attrs.field(factory=dict)
    """This agent's section of the file, as JSON values with secrets masked."""

    @property
    def builtin(self) -> bool:
        return self.name.startswith(BUILTIN_PREFIX)

    def may_address(self, name: str) -> bool:
        if name in self.peers or self.builtin:
            return True
        return "*" in self.peers and not name.startswith(BUILTIN_PREFIX)
