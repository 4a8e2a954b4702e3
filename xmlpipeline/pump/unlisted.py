"""The MCP servers that have not listed their tools yet. Work for those tools waits until they have."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager

import attrs
import trio

from xmlpipeline.errors import Unavailable
from xmlpipeline.payloads import PayloadType, inline_type
from xmlpipeline.pump.failures import PermanentError
from xmlpipeline.settings.specs import AgentSpec

MAX_WAIT = 24 * 3600.0
"""Seconds. Then the step is a dead letter, which can be retried once the server is back."""

UNCHECKED_ARGUMENTS: PayloadType = inline_type("unchecked-arguments", {"arguments": "dict"}, "mcp:unchecked")
"""What is sent to such a tool. The tool's own type reads it, once that is known."""


@contextmanager
def limited_wait(reasons: Iterable[str]) -> Iterator[None]:
    """End a wait for tools with a `PermanentError` after `MAX_WAIT`."""
    with trio.move_on_after(MAX_WAIT) as waiting:
        yield
    if waiting.cancelled_caught:
        raise PermanentError(f"gave up waiting for tools after {MAX_WAIT:g} s: {'; '.join(reasons)}")


@attrs.frozen
class Unlisted:
    servers: Mapping[str, str] = attrs.field(factory=dict)
    """By name, why each one's tools are unknown."""

    def server_of(self, address: str) -> str | None:
        """The one whose tool this would be."""
        for name in self.servers:
            if address.startswith(f"{name}."):
                return name
        return None

    def refuse(self, address: str) -> None:
        """Raise `Unavailable` if this would be such a tool, rather than have it taken for a typo."""
        if server := self.server_of(address):
            raise Unavailable(f"the tools of {server!r} are not known yet: {self.servers[server]}")

    def holds_up(self, name: str, agent: AgentSpec | None, memo_keys: Iterable[str]) -> list[str]:
        """Why a step cannot begin, if it is such a tool's, a model's that lacks one, or has asked one."""
        needed = [name, *(key.removeprefix("ask:") for key in memo_keys if key.startswith("ask:"))]
        if agent is not None and agent.driven_by is not None:
            needed += agent.peers
        return list(self.servers.values()) if "*" in needed else self.why_missing(needed)

    def why_missing(self, addresses: Iterable[str]) -> list[str]:
        """The reason of each server that has yet to list one of these."""
        missing = set(map(self.server_of, addresses))
        return [why for server, why in self.servers.items() if server in missing]
