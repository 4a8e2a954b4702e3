"""Listens, accepts connections, and ends them all within a bounded time when the organism stops."""

import errno
import math
import os
import socket
import ssl
from collections.abc import Sequence
from contextlib import suppress
from functools import lru_cache

import attrs
import trio
from hypercorn.config import Config
from hypercorn.trio.worker_context import WorkerContext

from xmlpipeline.forking import close_in_children
from xmlpipeline.organism import Organism
from xmlpipeline.patterns import PATTERNS
from xmlpipeline.server import ag_ui, agentserver, console, metrics
from xmlpipeline.server.access import AccessControl
from xmlpipeline.server.app import App
from xmlpipeline.server.connection import CHUNK_BYTES, Connection, Stream, Timeouts
from xmlpipeline.server.open_files import connection_limit
from xmlpipeline.server.origins import is_loopback
from xmlpipeline.settings import OrganismSpec, Tls
from xmlpipeline.web.errors import log, unrouted_error
from xmlpipeline.web.limits import max_body
from xmlpipeline.web.routing import Api

APIS: Sequence[Api] = (
    agentserver.api,
    ag_ui.api,
    *(pattern.api for pattern in PATTERNS),
    metrics.api,
    console.api,
)

DEFAULT_HOST = "127.0.0.1"
DEFAULT_PORT = 8765

MAX_REJECTING = 64
"""How many connections over the limit may be getting a 503 at once. Any more are just closed."""
FULL_LOG_INTERVAL = 60.0


class CannotServe(Exception):
    """The server did not start. The message says why, and what to change."""


@attrs.frozen
class Address:
    host: str
    port: int
    tls: bool

    @property
    def url(self) -> str:
        host = f"[{self.host}]" if ":" in self.host else self.host
        return f"{'https' if self.tls else 'http'}://{host}:{self.port}"


async def serve(
    organism: Organism,
    *,
    host: str | None = None,
    port: int | None = None,
    apis: Sequence[Api] = APIS,
    timeouts: Timeouts | None = None,
    task_status: trio.TaskStatus[Address] = trio.TASK_STATUS_IGNORED,
) -> None:
    """Serve the organism until it has stopped. `task_status` gets the address, with the real port.

    A `host` or `port` left out comes from the organism's `server` section, or is the default.
    Raises `CannotServe` before it listens. After that, nothing that a client does can make it raise.
    """
    host, tls, listening = await _prepare(organism.spec, host, port)
    with listening:
        bound_host, bound_port = listening.getsockname()[:2]
        access = AccessControl(lambda: organism.spec, loopback=is_loopback(bound_host))
        timeouts = timeouts or Timeouts()
        server = _Server(organism, App(organism, apis, access, timeouts), tls, timeouts)
        listening.listen(socket.SOMAXCONN)
        task_status.started(Address(host, bound_port, tls is not None))
        await server.run(trio.SocketListener(listening))


async def check_address(spec: OrganismSpec, host: str | None, port: int | None) -> None:
    """Raise what `serve` would, before opening the organism sets journalled work going."""
    _, _, bound = await _prepare(spec, host, port)
    bound.close()


async def _prepare(
    spec: OrganismSpec, host: str | None, port: int | None
) -> tuple[str, ssl.SSLContext | None, trio.socket.SocketType]:
    """The host, the TLS context, and a socket that is bound but not yet listening."""
    settings = spec.server
    host = host or settings.host or DEFAULT_HOST
    if port is None:
        port = _default_port() if settings.port is None else settings.port
    tls = await trio.to_thread.run_sync(_tls_context, settings.tls) if settings.tls else None
    return host, tls, await _bound_socket(host, port, protected=spec.auth is not None)


def _default_port() -> int:
    text = os.environ.get("ENSEMBLE_PORT") or str(DEFAULT_PORT)
    if not text.isdecimal():
        raise CannotServe(f"ENSEMBLE_PORT is {text!r}, which is not a port")
    return int(text)


async def _bound_socket(host: str, port: int, *, protected: bool) -> trio.socket.SocketType:
    if not 0 <= port <= 65535:
        raise CannotServe(f"{port} is not a port; use one from 0 to 65535")
    try:
        found = await trio.socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)
    except (OSError, ValueError) as error:
        raise CannotServe(f"cannot listen on {host!r}: {error}") from None
    # Where a name has both kinds of address, clients are surest to try IPv4.
    family, kind, _, _, address = min(found, key=lambda entry: entry[0] != socket.AF_INET)
    if not protected and not is_loopback(str(address[0])):
        raise CannotServe(
            f"{host} can be reached from other machines, so the organism needs an auth section; "
            f"add one, or listen on {DEFAULT_HOST}"
        )
    listening = None
    try:
        listening = trio.socket.socket(family, kind)
        close_in_children(listening)
        if os.name == "posix":
            listening.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        await listening.bind(address)
    except OSError as error:
        if listening is not None:
            listening.close()
        if error.errno == errno.EADDRINUSE:
            raise CannotServe(
                f"port {port} on {host} is already in use; choose another with --port"
            ) from None
        raise CannotServe(f"cannot listen on {host} port {port}: {error.strerror}") from None
    return listening


def _tls_context(tls: Tls) -> ssl.SSLContext:
    try:
        return tls.context
    except OSError as error:
        raise CannotServe(
            f"server.tls needs a PEM certificate and its unencrypted key; {tls.cert} and {tls.key}: {error}"
        ) from None


class _Server:
    def __init__(self, organism: Organism, app: App, tls: ssl.SSLContext | None, timeouts: Timeouts) -> None:
        self._organism = organism
        self._app = app
        self._tls = tls
        self._timeouts = timeouts
        self._context = WorkerContext(max_requests=None)
        self._connections: set[Connection] = set()
        self._rejecting = 0
        self._limit_for = lru_cache(1)(connection_limit)  # A reload may change the setting.
        self._limit_for(organism.spec.server.max_connections)
        self._logged_full = -math.inf
        self._config = Config()
        self._config.errorlog = log
        self._config.include_server_header = False
        self._config.keep_alive_max_requests = 2**62
        self._config.websocket_ping_interval = timeouts.ping

    async def run(self, listener: trio.SocketListener) -> None:
        async with trio.open_nursery() as connections:
            try:
                async with trio.open_nursery() as accepting:
                    accepting.start_soon(self._accept, listener, connections)
                    await self._organism.stopped.wait()
                    accepting.cancel_scope.cancel()
                await listener.aclose()
                await self._drain()
            finally:
                for connection in self._connections:
                    connection.abort()
                connections.cancel_scope.cancel()

    async def _drain(self) -> None:
        await self._context.terminated.set()
        # Streams and sockets first get a moment to send the last events, and to end by themselves.
        await self._wait_for_connections(self._timeouts.shutdown / 3)
        self._app.closing.set()
        await self._wait_for_connections(self._timeouts.shutdown * 2 / 3)

    async def _wait_for_connections(self, seconds: float) -> None:
        with trio.move_on_after(seconds):
            while self._connections:
                for connection in self._connections:
                    connection.close_if_idle()
                await trio.sleep(0.01)

    async def _accept(self, listener: trio.SocketListener, nursery: trio.Nursery) -> None:
        while True:
            try:
                # A SocketStream has TCP_NODELAY set.
                accepted = await listener.accept()
            except OSError as error:
                log.error("Cannot accept a connection: %s", error.strerror)
                await trio.sleep(0.5)
                continue
            stream: Stream = accepted
            close_in_children(accepted.socket)
            spec = self._organism.spec
            if self._tls is not None:
                if spec.server.tls is not None:  # A reload may have brought a renewed certificate.
                    self._tls = spec.server.tls.context
                stream = trio.SSLStream(accepted, self._tls, server_side=True, https_compatible=True)
            limit = self._limit_for(spec.server.max_connections)
            if len(self._connections) >= limit:
                self._close_longest_idle()
            if len(self._connections) < limit:
                self._config.websocket_max_message_size = max_body(spec)
                connection = Connection(stream, self._app, self._config, self._context, self._timeouts)
                self._connections.add(connection)
                nursery.start_soon(self._serve, connection)
            elif self._rejecting < MAX_REJECTING:
                self._rejecting += 1
                nursery.start_soon(self._reject, stream, limit)
            else:
                accepted.socket.close()

    def _close_longest_idle(self) -> None:
        """It takes no credential to hold an idle connection, so those must not keep others out."""
        connection = min(self._connections, key=lambda each: each.idle_since)
        if connection.idle_since + self._timeouts.idle_when_full <= trio.current_time():
            connection.abort()
            self._connections.remove(connection)

    async def _serve(self, connection: Connection) -> None:
        try:
            await connection.run()
        finally:
            self._connections.discard(connection)

    async def _reject(self, stream: Stream, limit: int) -> None:
        if trio.current_time() > self._logged_full + FULL_LOG_INTERVAL:
            self._logged_full = trio.current_time()
            log.warning("All %d of server.max_connections are in use; new ones get 503", limit)
        body = unrouted_error("UNAVAILABLE", f"all {limit} connections are in use").decode()
        head = "HTTP/1.1 503 Service Unavailable\r\ncontent-type: application/json\r\nretry-after: 1"
        reply = f"{head}\r\nconnection: close\r\ncontent-length: {len(body)}\r\n\r\n{body}"
        try:
            with trio.move_on_after(self._timeouts.linger), suppress(trio.BrokenResourceError):
                await stream.receive_some(CHUNK_BYTES)
                await stream.send_all(reply.encode())
                while await stream.receive_some(CHUNK_BYTES):
                    pass
        finally:
            self._rejecting -= 1
            await trio.aclose_forcefully(stream)
