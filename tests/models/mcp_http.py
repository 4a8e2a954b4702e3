"""A streamable HTTP MCP server with sessions, which a test can stop, redeploy and make fail."""

import json
import queue
import socket
import threading
import uuid
from contextlib import suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer


def tool(name, properties=None, hints=None, **more):
    schema = {"type": "object", "properties": properties or {}, **more}
    return {"name": name, "inputSchema": schema, "annotations": hints or {}}


def mirror(arguments):
    return {"content": [{"type": "text", "text": json.dumps(arguments)}]}


class Remote:
    """`answer(arguments)` gives a result, an HTTP status, or None to hang up. A page holds two tools."""

    def __init__(self):
        self.tools = [tool("look", {"q": {"type": "string"}})]
        self.answer = mirror
        self.calls = []
        self.sessions = set()
        self.lost_status = 404
        self.notices = queue.Queue()
        self.release = threading.Event()
        self._server = None
        with socket.create_server(("127.0.0.1", 0)) as probe:
            self._port = probe.getsockname()[1]
        self.settings = {"url": f"http://127.0.0.1:{self._port}/mcp"}

    def start(self):
        self._server = ThreadingHTTPServer(("127.0.0.1", self._port), _Handler)
        self._server.remote = self
        threading.Thread(target=self._server.serve_forever, args=[0.01], daemon=True).start()

    def stop(self):
        if server := self._server:
            self._server = None
            self.sessions.clear()
            server.shutdown()
            server.server_close()

    def hang(self, _arguments):
        self.release.wait(30)

    def announce(self):
        self.notices.put({"jsonrpc": "2.0", "method": "notifications/tools/list_changed"})


class _Handler(BaseHTTPRequestHandler):
    def log_message(self, *_):
        pass

    def send(self, status, body=None, session=None, kind="application/json"):
        self.send_response(status)
        self.send_header("content-type", kind)
        if session:
            self.send_header("mcp-session-id", session)
        self.end_headers()
        self.wfile.write(json.dumps(body).encode() if body else b"")

    def do_DELETE(self):
        self.server.remote.sessions.discard(self.headers["mcp-session-id"])
        self.send(200)

    def do_GET(self):
        remote, session = self.server.remote, self.headers["mcp-session-id"]
        if session not in remote.sessions:
            self.send(remote.lost_status)
            return
        self.send(200, kind="text/event-stream")
        while session in remote.sessions:
            with suppress(queue.Empty):
                self.wfile.write(f"data: {json.dumps(remote.notices.get(timeout=0.02))}\n\n".encode())

    def do_POST(self):
        remote, session = self.server.remote, self.headers["mcp-session-id"]
        asked = json.loads(self.rfile.read(int(self.headers["content-length"])))
        reply, params = {"jsonrpc": "2.0", "id": asked.get("id")}, asked.get("params") or {}
        if asked["method"] == "initialize":
            remote.sessions.add(session := uuid.uuid4().hex)
            hello = {"capabilities": {"tools": {"listChanged": True}}, "protocolVersion": "2025-06-18"}
            return self.send(
                200, reply | {"result": hello | {"serverInfo": {"name": "t", "version": "1"}}}, session
            )
        if session not in remote.sessions:
            error = {"code": -32000, "message": "Bad Request"}
            return self.send(remote.lost_status if session else 400, reply | {"error": error})
        if "id" not in asked:
            return self.send(202)
        result = {}
        if asked["method"] == "tools/list":
            end = int(params.get("cursor", 0)) + 2
            result = {"tools": remote.tools[end - 2 : end]}
            result |= {"nextCursor": str(end)} if remote.tools[end:] else {}
        elif asked["method"] == "tools/call":
            remote.calls.append(params["arguments"])
            result = remote.answer(params["arguments"])
        if isinstance(result, int):
            return self.send(result, {"detail": "not now"})
        return None if result is None else self.send(200, reply | {"result": result})
