"""The `orchestrations` section."""

import re
from ipaddress import IPv4Address, IPv6Address
from typing import Annotated

import attrs

from xmlpipeline.settings import ConfigSection
from xmlpipeline.settings.base_types import Text
from xmlpipeline.settings.load_context import LoadContext

_AUTHORITY = re.compile(
    r"(?:\[(?P<address>[0-9a-f:.]{2,45})\]|(?P<name>(?:[\w-]{1,63}\.){0,126}[\w-]{1,63}\.?))"
    r"(?::(?P<port>[1-9]\d{0,4}))?",
    re.ASCII | re.IGNORECASE,
)
_ENDS_IN_A_NUMBER = re.compile(r"(^|\.)(\d+|0x[0-9a-f]*)\.?$")


@attrs.frozen
class Host:
    """A host and port. Two spellings are equal only if every resolver takes them for the same host."""

    name: str
    port: int | None = None

    @classmethod
    def parse(cls, text: str) -> "Host":
        """Parse `host` or `host:port`. Raises `ValueError`."""
        found = _AUTHORITY.fullmatch(text)
        if not found or int(found["port"] or 0) > 65535:
            raise ValueError("not a host")
        name = f"[{IPv6Address(found['address'])}]" if found["address"] else found["name"].lower()
        if _ENDS_IN_A_NUMBER.search(name):
            IPv4Address(name)  # Resolvers disagree about `127.1` and `010.0.0.1`.
        return cls(name, int(found["port"]) if found["port"] else None)

    def __str__(self) -> str:
        return f"{self.name}:{self.port}" if self.port else self.name


class _HostShape(Text):
    expected = "a host with no scheme, path or wildcard, such as example.com, 10.0.0.5:8080 or '[::1]'"

    def parse(self, text: str, context: LoadContext) -> Host:
        try:
            return Host.parse(text)
        except ValueError:
            raise self.mismatch() from None


@attrs.frozen(kw_only=True)
class OrchestrationsSpec:
    """Orchestrations."""

    webhook_hosts: tuple[Annotated[Host, _HostShape()], ...] = ()
    """The only hosts that webhooks may reach: HOST for any of its ports, or HOST:PORT for one."""

    def allows(self, host: Host) -> bool:
        return host in self.webhook_hosts or Host(host.name) in self.webhook_hosts


ORCHESTRATIONS = ConfigSection("orchestrations", OrchestrationsSpec, OrchestrationsSpec())
