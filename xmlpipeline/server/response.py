"""HTTP responses, over ASGI."""

from collections.abc import Mapping

import trio
from hypercorn.typing import ASGISendCallable

JSON = "application/json"


class ResponseWriter:
    """Writes one HTTP response: the status, the headers and the body, whole or streamed."""

    def __init__(self, send: ASGISendCallable) -> None:
        self.headers = {"cache-control": "no-store", "x-content-type-options": "nosniff"}
        self.started = False
        self._send = send
        self._streaming = trio.StrictFIFOLock()

    async def reply(
        self, status: int, body: bytes, media_type: str = JSON, headers: Mapping[str, str] | None = None
    ) -> None:
        self.headers.update((name.lower(), value) for name, value in (headers or {}).items())
        if status not in (204, 304):
            self.headers.update({"content-type": media_type, "content-length": str(len(body))})
        await self._start(status)
        await self._send({"type": "http.response.body", "body": body, "more_body": False})

    async def stream(self, data: bytes, *, last: bool = False) -> None:
        """Send part of an event stream. Several tasks may."""
        async with self._streaming:
            if not self.started:
                self.headers.update({"content-type": "text/event-stream", "x-accel-buffering": "no"})
                await self._start(200)
            await self._send({"type": "http.response.body", "body": data, "more_body": not last})

    async def _start(self, status: int) -> None:
        self.started = True
        headers = [(name.encode(), value.encode("latin-1")) for name, value in self.headers.items()]
        await self._send(
            {"type": "http.response.start", "status": status, "headers": headers, "trailers": False}
        )
