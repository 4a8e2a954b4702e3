"""A watcher that must see each event once and in order, whatever happens to the servers."""

import itertools
import json
from collections.abc import Sequence, Set
from typing import Any

import attrs
import httpx
import trio
from trio_websocket import ConnectionClosed, HandshakeError, wrap_client_stream

from benchmarks.crash.client import TIMEOUT

STAY = 2.0
"""Seconds after which it goes on to the next server."""


@attrs.define
class Watcher:
    """Follows the events on one node after another, resuming each time where it was cut off."""

    urls: Sequence[str]
    seq: int = 0
    skipped: set[int] = attrs.field(factory=set)
    """Events that never came, which is right only for those of an erased thread."""
    faults: list[str] = attrs.field(factory=list)

    async def follow(self) -> None:
        for url in itertools.cycle(self.urls):
            with trio.move_on_after(STAY):
                try:
                    await self._watch(httpx.URL(url))
                except* (OSError, HandshakeError, ConnectionClosed):
                    pass
            await trio.sleep(0.2)

    async def catch_up(self, stored: Set[int]) -> None:
        """Wait for the last of the events that the journal holds. All of them must have come."""
        newest = max(stored)
        with trio.move_on_after(TIMEOUT):
            while self.seq < newest:  # noqa: ASYNC110
                await trio.sleep(0.05)
        if self.seq != newest:
            self.faults.append(f"the watcher got to event {self.seq} of {newest}")
        if missed := self.skipped & stored:
            self.faults.append(f"the watcher missed the events {sorted(missed)}")

    async def _watch(self, url: httpx.URL) -> None:
        # The socket is ours to close, since a frozen node never answers a closing handshake.
        with trio.socket.socket() as tcp:
            await tcp.connect((url.host, url.port))
            async with trio.open_nursery() as nursery:
                host, path = f"{url.host}:{url.port}", f"/ws?since={self.seq}"
                socket = await wrap_client_stream(nursery, trio.SocketStream(tcp), host, path)
                while True:
                    self._check(json.loads(await socket.get_message()))

    def _check(self, event: dict[str, Any]) -> None:
        if event["event"] != "connected" and "seq" in event:
            if event["seq"] <= self.seq:
                self.faults.append(f"the watcher got event {event['seq']} after {self.seq}")
            self.skipped.update(range(self.seq + 1, event["seq"]))
            self.seq = event["seq"]
