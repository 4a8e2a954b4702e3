"""A TCP proxy on loopback that makes a link slow or silent.

Like a pooler or a sidecar it answers TCP itself, so keep-alives notice nothing.
"""

import queue
import socket
import threading
import time
from contextlib import suppress
from urllib.parse import quote, urlencode

from psycopg.conninfo import conninfo_to_dict


class Flow:
    """One connection through the proxy."""

    def __init__(self, near, far, silent):
        self.sockets = near, far
        self.silent = silent
        """Whether all is swallowed from now on, a close too."""
        self.sent = b""
        """The last few thousand bytes that the client sent."""

    def close(self):
        for each in self.sockets:
            with suppress(OSError):
                each.shutdown(socket.SHUT_RDWR)
            each.close()


class Proxy:
    """`target` is a port on loopback, or the path of a Unix socket."""

    def __init__(self, target):
        self.flows = []
        self.round_trip = 0.0
        """Seconds that it adds, half in each direction."""
        self.silent = False
        """Whether new connections are silent from their start."""
        self._target = target
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.port = self._listener.getsockname()[1]
        _in_thread(self._accept)

    def __enter__(self):
        return self

    def __exit__(self, *error):
        with suppress(OSError):
            self._listener.shutdown(socket.SHUT_RDWR)
        self._listener.close()
        for flow in self.flows.copy():
            flow.close()

    def silence(self, sent=b""):
        """Make silent for good each connection on which these bytes were lately sent. Returns how many."""
        flows = [flow for flow in self.flows.copy() if sent in flow.sent]
        for flow in flows:
            flow.silent = True
        return len(flows)

    def _accept(self):
        with suppress(OSError):
            while True:
                _in_thread(self._serve, self._listener.accept()[0])

    def _serve(self, near):
        over_tcp = isinstance(self._target, int)
        far = socket.socket(socket.AF_INET if over_tcp else socket.AF_UNIX)
        flow = Flow(near, far, self.silent)
        self.flows.append(flow)
        with suppress(OSError):
            far.connect(("127.0.0.1", self._target) if over_tcp else self._target)
            for each in (near, far) if over_tcp else (near,):
                each.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            answers = _in_thread(self._carry, flow, far, near)
            self._carry(flow, near, far)
            answers.join()
        self.flows.remove(flow)
        flow.close()

    def _carry(self, flow, source, sink):
        chunks, data = queue.SimpleQueue(), None
        delivery = _in_thread(_deliver, flow, chunks, sink)
        while data != b"":
            try:
                data = source.recv(1 << 16)
            except OSError:
                data = b""
            if source is flow.sockets[0]:
                flow.sent = (flow.sent + data)[-8000:]
            chunks.put((time.monotonic() + self.round_trip / 2, data))
        delivery.join()


class PostgresProxy(Proxy):
    """Before a store of `running_postgres`. Its own `store` leads through it."""

    def __init__(self, store):
        options = conninfo_to_dict(store)
        super().__init__(f"{options['host']}/.s.PGSQL.{options.get('port', 5432)}")
        options |= {"host": "127.0.0.1", "port": self.port, "sslmode": "disable", "gssencmode": "disable"}
        self.store = f"postgresql://?{urlencode(options, quote_via=quote)}"


def _deliver(flow, chunks, sink):
    data = None
    while data != b"":
        due, data = chunks.get()
        time.sleep(max(0, due - time.monotonic()))
        if not flow.silent:
            with suppress(OSError):
                sink.sendall(data) if data else sink.shutdown(socket.SHUT_RDWR)


def _in_thread(function, *args):
    thread = threading.Thread(target=function, args=args, daemon=True)
    thread.start()
    return thread
