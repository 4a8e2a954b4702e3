"""Server-sent events."""

from collections.abc import Awaitable, Callable
from typing import Any

import attrs
import trio

LAST_EVENT_ID = "Last-Event-ID"

_LINE_BREAKS = {chr(code).encode(): b"\\u%04x" % code for code in (0x85, 0x2028, 0x2029)}
"""Escapes for what JSON allows raw, but at which readers built on `str.splitlines` split."""


class EventWriter:
    """Sends frames on one stream. Sending waits while the client is slow to read."""

    def __init__(self, write: Callable[[bytes], Awaitable[None]], encode: Callable[[Any], bytes]) -> None:
        self.started = False
        """Whether the status has gone out, so that an error can no longer be the reply."""
        self._send = write
        self._encode = encode

    async def _write(self, data: bytes) -> None:
        self.started = True
        await self._send(data)

    def frame(self, data: Any, *, event: str | None = None, id: int | str | None = None) -> bytes:
        """`data` is an attrs instance or JSON values, and goes out as one line of JSON."""
        id_line, data_line = b"" if id is None else f"id: {id}\n".encode(), b"data: %s\n" % self._encode(data)
        if event is None:
            # Readers of such a stream may take its first line for the first frame's data.
            frame = b"%s%s\n" % (data_line, id_line)
        else:
            # Handlers choose the names of their events, and a line break in one would forge a frame.
            frame = b"%sevent: %s\n%s\n" % (id_line, self._encode(event)[1:-1], data_line)
        if not frame.isascii():
            for raw, escaped in _LINE_BREAKS.items():
                frame = frame.replace(raw, escaped)
        return frame

    async def send(self, data: Any, *, event: str | None = None, id: int | str | None = None) -> None:
        await self._write(self.frame(data, event=event, id=id))

    async def send_frames(self, frames: list[bytes]) -> None:
        await self._write(b"".join(frames))

    async def comment(self) -> None:
        """Send what clients ignore. It starts the reply, if nothing has yet."""
        await self._write(b":\n\n")

    async def keep_alive(self, interval: float) -> None:
        """Send comments for ever: proxies drop a silent response, and only a write finds a client gone."""
        await trio.sleep(min(interval, 1))
        while True:
            await self.comment()
            await trio.sleep(interval)


@attrs.frozen
class EventStream:
    """A reply that goes on until `produce` returns.

    `produce` is cancelled when the client leaves, its credential lapses or the server stops. The status
    goes out with the first frame, or after a second without one; a refusal before that is an error reply.
    """

    produce: Callable[[EventWriter], Awaitable[None]]


NO_MORE_EVENTS = EventStream(EventWriter.comment)
"""The reply to a client that has had a stream's last event: a 204, at which `EventSource` stops trying."""
