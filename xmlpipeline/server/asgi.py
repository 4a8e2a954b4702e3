"""Runs a route's `AsgiResponse`, and writes what it sends as any other reply is written."""

from collections.abc import MutableMapping
from typing import Any

import orjson
import trio

from xmlpipeline.server.response import JSON, ResponseWriter
from xmlpipeline.web.asgi import AsgiResponse, Scope
from xmlpipeline.web.output import Output


class AsgiExchange:
    """One request, whose body has been read already, and its reply."""

    def __init__(self, body: bytes, response: ResponseWriter, output: Output) -> None:
        self.ended = False
        """Whether the whole reply has been sent."""
        self._unread: bytes | None = body
        self._response = response
        self._output = output
        self._status = 200

    async def run(self, reply: AsgiResponse, scope: Scope) -> None:
        await reply.app(scope, self._receive, self._send)

    async def _receive(self) -> MutableMapping[str, Any]:
        if self._unread is None:
            await trio.sleep_forever()  # When the client leaves, the whole request is cancelled.
        body, self._unread = self._unread, None
        return {"type": "http.request", "body": body, "more_body": False}

    async def _send(self, message: MutableMapping[str, Any]) -> None:
        if message["type"] == "http.response.start":
            self._status = message["status"]
            if dict(message["headers"]).get(b"content-type", b"").startswith(b"text/event-stream"):
                await self._response.stream(b"")
            return
        data, last = (
            self._output.json(orjson.Fragment(message.get("body", b""))),
            not message.get("more_body"),
        )
        self.ended = last
        if self._response.started:
            await self._response.stream(data, last=last)
        else:
            await self._response.reply(self._status, data, JSON)
