"""Finds a client's address behind the proxies of `server.trusted_proxies`."""

import ipaddress
import re
from collections.abc import Iterable, Sequence

Network = ipaddress.IPv4Network | ipaddress.IPv6Network
_Address = ipaddress.IPv4Address | ipaddress.IPv6Address

MAX_HOPS = 32

_WITH_PORT = re.compile(r"\[(.*)\](?::\d+)?|([^:]*):\d+")


def client_address(peer: str, forwarded_for: Iterable[str], trusted: Sequence[Network]) -> str:
    """The nearest address that is not a trusted proxy's.

    Each proxy adds at the end the address that it was called from. All before that is the client's own word.
    """
    if (address := _parse(peer)) is None:
        return peer
    for hop in reversed(",".join(forwarded_for).split(",")[-MAX_HOPS:]):
        if not any(address in network for network in trusted) or (earlier := _parse(hop.strip())) is None:
            break
        address = earlier
    return str(address)


def _parse(text: str) -> _Address | None:
    if found := _WITH_PORT.fullmatch(text):  # As Azure's gateway writes it.
        text = found[1] or found[2] or ""
    try:
        address = ipaddress.ip_address(text)
    except ValueError:
        return None
    return getattr(address, "ipv4_mapped", None) or address
