"""Rate limits by client address or by end user, in bounded memory."""

import ipaddress
from collections import OrderedDict
from collections.abc import Callable

import attrs
import trio

from xmlpipeline.web.errors import HttpError

MAX_ADDRESSES = 10_000


@attrs.define
class _Window:
    ends: float
    count: int = 0
    keys: set[bytes] = attrs.Factory(set)


class Throttle:
    """A fixed-window rate limiter: each address gets `limit` uses in the `period` seconds from its first.

    With `by_name`, it is given the names of users in place of addresses.
    """

    def __init__(self, limit: int, period: float, what: str, *, by_name: bool = False) -> None:
        self._client: Callable[[str], str] = str if by_name else _network
        self._limit = limit
        self._period = period
        self._what = what
        self._windows: OrderedDict[str, _Window] = OrderedDict()

    def __len__(self) -> int:
        return len(self._windows)

    def check(self, address: str) -> None:
        """Raise a 429 if the address has used up its window."""
        window = self._windows.get(self._client(address))
        if window is None or window.count < self._limit:
            return
        remaining = window.ends - trio.current_time()
        if remaining > 0:
            message = f"too many {self._what}: the limit is {self._limit} in {self._period:g} s"
            raise HttpError(429, "RATE_LIMITED", message, retry_after=remaining)

    def count(self, address: str, key: bytes | None = None) -> None:
        """Count one use. Uses with the same key count once."""
        window = self._window(self._client(address))
        if key in window.keys or window.count >= self._limit:
            return
        window.count += 1
        if key is not None:
            window.keys.add(key)

    def _window(self, network: str) -> _Window:
        now = trio.current_time()
        # All windows are equally long, so the oldest ends first.
        while self._windows and next(iter(self._windows.values())).ends <= now:
            self._windows.popitem(last=False)
        if network not in self._windows:
            if len(self._windows) >= MAX_ADDRESSES:
                self._windows.popitem(last=False)
            self._windows[network] = _Window(now + self._period)
        return self._windows[network]


def _network(address: str) -> str:
    """The key of an address. For IPv6 it is the /64, since one client has all of that."""
    if ":" not in address:
        return address
    parsed = ipaddress.IPv6Address(address)
    return str(parsed.ipv4_mapped or ipaddress.IPv6Network((int(parsed), 64), strict=False))
