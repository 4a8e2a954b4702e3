"""One client connection, spoken by Hypercorn's HTTP/1.1 and WebSocket protocols.

This takes the place of Hypercorn's `TCPServer`, under which one connection's error ends the whole
server, and a client that stops reading holds a write, and so the shutdown, for ever. The protocols are
private API, which is why Hypercorn is pinned.
"""

import math
from contextlib import suppress
from typing import Any

import attrs
import h11
import trio
from hypercorn.config import Config
from hypercorn.events import Closed, Event, RawData, Updated
from hypercorn.protocol import events as stream_events
from hypercorn.protocol.h11 import H11Protocol
from hypercorn.protocol.ws_stream import WSStream
from hypercorn.trio.task_group import TaskGroup
from hypercorn.trio.worker_context import WorkerContext
from hypercorn.typing import ASGIFramework, ConnectionState, H11SendableEvent
from hypercorn.utils import parse_socket_addr

from xmlpipeline.exception_groups import unwrap_group
from xmlpipeline.web.errors import log, unrouted_error

CHUNK_BYTES = 64 * 1024

Stream = trio.SocketStream | trio.SSLStream[trio.SocketStream]
_DISCONNECTED = (trio.BrokenResourceError, trio.ClosedResourceError)


@attrs.frozen(kw_only=True)
class Timeouts:
    """How long the server waits for a client, in seconds."""

    head: float = 30.0
    """For the TLS handshake and a request's headers; also how long an idle connection is kept."""
    idle_when_full: float = 1.0
    """The same, before a connection has to make way for a new one that there is no room for."""
    body: float = 60.0
    write: float = 15.0
    """For a client to take the next 64 KiB that we have for it."""
    login: float = 10.0
    """For a socket that came without a credential to send one."""
    ping: float = 20.0
    """Between pings on a socket, and between comments on a quiet event stream."""
    linger: float = 1.0
    """For a client to read our last reply before its connection is reset."""
    shutdown: float = 3.0
    """For requests in progress to be answered, once the organism has stopped."""


class _Http1(H11Protocol):
    _head = b""

    async def _send_h11_event(self, event: H11SendableEvent) -> None:
        """Hold a reply's headers back for its body, which follows at once: one write costs half of two."""
        data, self._head = self._head + self.connection.send(event), b""
        if isinstance(event, h11.Response):
            self._head = data
        else:
            await self.send(RawData(data))

    async def _send_error_response(self, status_code: int) -> None:
        if status_code != 431 or self.connection.our_state is not h11.IDLE:
            await super()._send_error_response(status_code)
            return
        limit = self.config.h11_max_incomplete_size
        body = unrouted_error("TOO_LARGE", f"the URL and headers are over the limit of {limit} bytes")
        headers = {
            "content-type": "application/json",
            "content-length": str(len(body)),
            "connection": "close",
        }
        await self._send_h11_event(h11.Response(status_code=status_code, headers=list(headers.items())))
        await self._send_h11_event(h11.Data(data=body))
        await self._send_h11_event(h11.EndOfMessage())

    async def _check_protocol(self, event: h11.Request) -> None:
        """Stay on HTTP/1.1 whatever the client offers: the deadlines here assume one request at a time."""

    async def _create_stream(self, request: h11.Request) -> None:
        # Compression would let a small frame unpack to a huge one on the event loop.
        kept = [header for header in request.headers if header[0] != b"sec-websocket-extensions"]
        if len(kept) < len(request.headers):
            request = h11.Request(
                method=request.method, target=request.target, headers=kept, http_version=request.http_version
            )
        await super()._create_stream(request)

    async def stream_send(self, event: stream_events.Event) -> None:
        if isinstance(event, stream_events.Response) and event.status_code >= 200:
            unread_body = self.connection.their_state is h11.SEND_BODY
            if unread_body or self.context.terminated.is_set():
                # Hypercorn will close the connection. Unwarned, the client would use it again.
                event.headers.append((b"connection", b"close"))
        await super().stream_send(event)

    @property
    def socket_failed(self) -> bool:
        """Whether Hypercorn has refused the handshake or a message. It would go on reading and buffering."""
        stream = self.stream
        if not isinstance(stream, WSStream):
            return False
        return stream.closed or stream.buffer.length > stream.buffer.max_length


class Connection:
    """One TCP or TLS connection, with a deadline on every read and write."""

    def __init__(
        self, stream: Stream, app: ASGIFramework, config: Config, context: WorkerContext, timeouts: Timeouts
    ) -> None:
        self._stream = stream
        self._socket = (stream.transport_stream if isinstance(stream, trio.SSLStream) else stream).socket
        self._app: Any = app
        self._config = config
        self._context = context
        self._timeouts = timeouts
        self._scope = trio.CancelScope(deadline=trio.current_time() + timeouts.head)
        self._writing = trio.StrictFIFOLock()
        self.idle_since = trio.current_time()
        """When it began to wait for a request's headers; infinite while it has a request."""
        self._closing = False

    async def run(self) -> None:
        """Serve until either side ends it. Whatever goes wrong ends only this connection."""
        try:
            with self._scope:
                async with TaskGroup() as tasks:
                    await self._read(self._protocol(tasks))
        except* Exception as errors:
            _log_failure(errors)
        finally:
            self._socket.close()

    def close_if_idle(self) -> None:
        if self.idle_since < math.inf:
            self.abort()

    def abort(self) -> None:
        """End it now. Closing the socket is what wakes a write that is stuck."""
        self._closing = True
        self._socket.close()
        self._scope.cancel()

    def _protocol(self, tasks: TaskGroup) -> _Http1:
        family = self._socket.family
        return _Http1(
            self._run_app,
            self._config,
            self._context,
            tasks,
            ConnectionState({}),
            isinstance(self._stream, trio.SSLStream),
            parse_socket_addr(family, self._socket.getpeername()),
            parse_socket_addr(family, self._socket.getsockname()),
            self._on_event,
        )

    async def _run_app(self, scope: Any, receive: Any, send: Any, sync_spawn: Any, call_soon: Any) -> None:
        try:
            await self._app(scope, receive, send)
        except* Exception as errors:
            _log_failure(errors)
            self.abort()
        if scope["type"] == "websocket":
            self._linger()

    async def _read(self, protocol: _Http1) -> None:
        with suppress(*_DISCONNECTED):
            while data := await self._stream.receive_some(CHUNK_BYTES):
                if self._closing:
                    continue
                await protocol.handle(RawData(bytes(data)))
                if protocol.socket_failed:
                    await self._on_event(Closed())
        self._scope.cancel()

    async def _on_event(self, event: Event) -> None:
        if isinstance(event, RawData):
            await self._write(event.data)
        elif isinstance(event, Updated) and not self._closing:
            self.idle_since = trio.current_time() if event.idle else math.inf
            self._scope.deadline = self.idle_since + self._timeouts.head
        elif isinstance(event, Closed):
            self._linger()
            await self._end_output()

    def _linger(self) -> None:
        """Go on reading for a moment: closing on unread input would discard the reply at the client."""
        if not self._closing:
            self._closing = True
            self._scope.deadline = trio.current_time() + self._timeouts.linger

    async def _end_output(self) -> None:
        with trio.CancelScope(shield=True), suppress(OSError):
            async with self._writing:
                self._socket.shutdown(trio.socket.SHUT_WR)

    async def _write(self, data: bytes) -> None:
        if not data:
            return
        # Shielded, because half a frame would corrupt all that follows it.
        with trio.CancelScope(shield=True) as scope:
            try:
                async with self._writing:
                    for start in range(0, len(data), CHUNK_BYTES):
                        scope.deadline = trio.current_time() + self._timeouts.write
                        await self._stream.send_all(data[start : start + CHUNK_BYTES])
            except _DISCONNECTED:
                self.abort()
        if scope.cancelled_caught:
            self.abort()


def _log_failure(errors: ExceptionGroup[Exception]) -> None:
    # Only the type, because the text of a protocol error can quote a header, and so a credential.
    log.debug("A connection failed with %s", type(unwrap_group(errors)).__name__)
