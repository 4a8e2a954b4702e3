"""A model on loopback whose reply depends only on the request, so that a call may be repeated.

If it is offered a tool, it calls it. Otherwise it says the numbers that its user has sent.
"""

import json
import re
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Any


@contextmanager
def running_model() -> Iterator[str]:
    """Gives its `base_url`."""
    with ThreadingHTTPServer(("127.0.0.1", 0), _ChatCompletions) as server:
        threading.Thread(target=server.serve_forever, args=[0.1], daemon=True).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}/v1"
        finally:
            server.shutdown()


class _ChatCompletions(BaseHTTPRequestHandler):
    def do_POST(self) -> None:
        with suppress(OSError, json.JSONDecodeError):  # The caller was killed.
            choice = _choice(json.loads(self.rfile.read(int(self.headers["Content-Length"]))))
            self.send_response(200)
            self.send_header("Content-Type", "text/event-stream")
            self.end_headers()
            self.wfile.write(f"data: {json.dumps({'choices': [choice]})}\n\ndata: [DONE]\n\n".encode())

    def log_message(self, *arguments: object) -> None:
        pass


def _choice(request: Any) -> dict[str, Any]:
    if tools := request.get("tools"):
        call = {
            "index": 0,
            "id": "call_1",
            "function": {"name": tools[0]["function"]["name"], "arguments": "{}"},
        }
        return {"index": 0, "delta": {"tool_calls": [call]}, "finish_reason": "tool_calls"}
    said = " ".join(str(turn["content"]) for turn in request["messages"] if turn["role"] == "user")
    return {"index": 0, "delta": {"content": " ".join(re.findall(r"\d+", said))}, "finish_reason": "stop"}
