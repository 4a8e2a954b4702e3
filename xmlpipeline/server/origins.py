"""Keeps web pages from driving an organism: which `Host` and `Origin` are let in, and CORS for those."""

import ipaddress
import re
from collections.abc import Collection

from xmlpipeline.web.errors import forbidden

PREFLIGHT_HEADERS = {
    "access-control-allow-methods": "GET, POST, PUT, PATCH, DELETE",
    "access-control-allow-headers": (
        "Authorization, Content-Type, Idempotency-Key, Last-Event-ID, X-API-Key, traceparent, tracestate, "
        "Mcp-Method, Mcp-Name, Mcp-Protocol-Version"
    ),
    "access-control-max-age": "600",
}

_AUTHORITY = re.compile(r"(?:\[([^\]]+)\]|([^:]+))(?::\d*)?")
_DEFAULT_PORTS = {"http": ":80", "https": ":443"}


def is_loopback(host: str) -> bool:
    """Whether a name or address can only mean this machine. Nothing is looked up."""
    host = host.lower().removesuffix(".")
    if host in ("127.0.0.1", "localhost") or host.endswith(".localhost"):
        return True
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return False


def check_host(host: str, listed: Collection[str]) -> None:
    """Raise a 403 for a host that is neither loopback nor listed, which guards against DNS rebinding."""
    name = _host_name(host)
    if host and not is_loopback(name) and name not in listed:
        raise forbidden(f"the host {host[:100]!r} is not listed under server.hosts")


def cors_headers(origin: str, host: str, listed: Collection[str]) -> dict[str, str]:
    """The headers that let a listed origin read the reply. Raises a 403 for a foreign one."""
    if _canonical(origin) in listed:
        return {
            "access-control-allow-origin": origin,
            "access-control-expose-headers": "Retry-After",
            "vary": "Origin",
        }
    if _canonical(origin) in (_canonical(f"{scheme}://{host}") for scheme in _DEFAULT_PORTS):
        return {}
    raise forbidden(f"the origin {origin[:100]!r} is not listed under server.origins")


def _canonical(origin: str) -> str:
    origin = origin.lower().removesuffix("/")
    return origin.removesuffix(_DEFAULT_PORTS.get(origin.partition(":")[0], ""))


def _host_name(authority: str) -> str:
    found = _AUTHORITY.fullmatch(authority.lower())
    return (found[1] or found[2]) if found else authority
