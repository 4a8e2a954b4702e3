"""A model server that sends exactly the bytes a test gives it, for the faults that llmock has not got."""

import json
import re
from contextlib import suppress

import trio

HANG = object()
"""As the last part of a response: send no more, and wait for the client to hang up."""

STREAM = b"HTTP/1.1 200 OK\r\ncontent-type: text/event-stream\r\nconnection: close\r\n\r\n"


def event(data):
    return f"data: {json.dumps(data, ensure_ascii=False)}\n\n".encode()


def delta(finish=None, **fields):
    return event({"choices": [{"index": 0, "delta": fields, "finish_reason": finish}]})


def says(text, finish="stop"):
    return [STREAM, delta(content=text), delta(finish), b"data: [DONE]\n\n"]


def whole(status, body, *headers):
    head = [f"HTTP/1.1 {status} X", "content-type: application/json", "connection: close", *headers]
    return [("\r\n".join(head) + "\r\n\r\n" + json.dumps(body)).encode()]


class RawServer:
    def __init__(self):
        self.responses = []
        """For each request in turn, its parts: bytes to send, seconds to pause, or HANG."""
        self.heads = []
        self.bodies = []
        self.hung_up = trio.Event()

    async def start(self, nursery):
        listeners = await nursery.start(lambda task_status: self._listen(task_status))
        self.url = f"http://127.0.0.1:{listeners[0].socket.getsockname()[1]}"
        return self

    def alias(self, provider="openai", **settings):
        quick = {"retry": {"backoff": "1ms"}}
        return {"provider": provider, "model": "m", "base_url": self.url, **quick, **settings}

    async def _listen(self, task_status):
        await trio.serve_tcp(self._serve, 0, host="127.0.0.1", task_status=task_status)

    async def _serve(self, stream):
        with suppress(trio.BrokenResourceError):
            if not await self._read_request(stream):
                return
            for part in self.responses.pop(0):
                if part is HANG:
                    with suppress(trio.BrokenResourceError):
                        await stream.receive_some()
                    self.hung_up.set()
                elif isinstance(part, float):
                    await trio.sleep(part)
                else:
                    await stream.send_all(part)

    async def _read_request(self, stream):
        received = b""
        async for chunk in stream:
            received += chunk
            head, ended, body = received.partition(b"\r\n\r\n")
            if ended and len(body) >= int(re.search(rb"(?i)content-length: (\d+)", head)[1]):
                self.heads.append(head.decode())
                self.bodies.append(json.loads(body))
                return True
        return False
