"""A real HTTP server on loopback, for what the product posts to. It also serves other processes."""

import json
import threading
from contextlib import contextmanager, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import attrs


@attrs.frozen
class Posted:
    path: str
    headers: dict
    data: bytes

    @property
    def json(self):
        return json.loads(self.data)


class _Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        headers = {name.lower(): value for name, value in self.headers.items()}
        posted = Posted(self.path, headers, self.rfile.read(int(headers["content-length"])))
        self.server.posts.append(posted)
        answer = self.server.answer(posted)
        status, body, *more = answer if isinstance(answer, tuple) else (200, answer)
        with suppress(OSError):
            self.send_response(status)
            for name, value in more:
                self.send_header(name, value)
            self.end_headers()
            for piece in [json.dumps(body).encode()] if isinstance(body, dict) else body:
                self.wfile.write(piece)

    def log_message(self, *arguments):
        pass


class _Service(ThreadingHTTPServer):
    daemon_threads = False
    request_queue_size = 128

    def verify_request(self, request, address):
        self.connections += 1
        return True


@contextmanager
def service(answer=lambda posted: {}, tls=None):
    """`answer` gives a body (a dict, or pieces of bytes), or a tuple of status, body and header pairs.

    The server has `url`, `posts`, `connections`, and `released`: an event that is set at the latest on exit.
    """
    with _Service(("127.0.0.1", 0), _Handler) as server:
        if tls:
            server.socket = tls.wrap_socket(server.socket, server_side=True)
        server.answer, server.posts, server.connections, server.released = answer, [], 0, threading.Event()
        server.url = f"{'https' if tls else 'http'}://127.0.0.1:{server.server_port}"
        thread = threading.Thread(target=server.serve_forever, args=[0.01])
        thread.start()
        try:
            yield server
        finally:
            server.released.set()
            server.shutdown()
            thread.join()
