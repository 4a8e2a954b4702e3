"""The event stream of /ws, carried on over lost connections."""

from collections.abc import AsyncIterator, Mapping, Sequence
from contextlib import asynccontextmanager
from typing import Any, NoReturn
from urllib.parse import urlencode

import trio
from trio_websocket import ConnectionClosed, ConnectionRejected, WebSocketConnection, wrap_client_stream

from xmlpipeline.client import wire
from xmlpipeline.client.records import Event, read
from xmlpipeline.client.transport import CONNECT_TIMEOUT, Endpoint
from xmlpipeline.client.wire import UNREACHABLE, ClientError, dumps, http_error, loads, member
from xmlpipeline.exception_groups import leaf_errors, unwrap_group

IDLE_TIMEOUT = 20.0
"""Seconds of silence before the server is asked for a sign of life, and again before it is given up."""

MAX_FRAME_BYTES = 2**28
_POLICY_VIOLATION = 1008


class EventStream:
    """An iterator of events that reconnects. It reads no further ahead than its consumer."""

    def __init__(self, endpoint: Endpoint, selection: Mapping[str, Sequence[str]], since: int | None) -> None:
        self._endpoint = endpoint
        self._selection = {name: list(values) for name, values in selection.items() if values}
        self._since = since
        self._connected = False
        self._started = trio.Event()
        self._failure: ClientError | None = None
        self._sender, self._receiver = trio.open_memory_channel[Event](0)

    @asynccontextmanager
    async def open(self) -> AsyncIterator[AsyncIterator[Event]]:
        try:
            async with trio.open_nursery() as tasks:
                tasks.start_soon(self._follow)
                await self._started.wait()
                if self._failure is not None:
                    raise self._failure
                yield self
                tasks.cancel_scope.cancel()
        except BaseExceptionGroup as group:
            error = unwrap_group(group, levels=1)
        else:
            return
        finally:
            self._receiver.close()
        raise error  # As the caller's block raised it, without our nursery's group around it.

    def __aiter__(self) -> AsyncIterator[Event]:
        return self

    async def __anext__(self) -> Event:
        try:
            return await self._receiver.receive()
        except (trio.EndOfChannel, trio.ClosedResourceError):
            raise self._failure or StopAsyncIteration from None

    async def _follow(self) -> None:
        failures = 0
        with self._sender:
            while True:
                error = await self._connect_until_lost()
                if not self._started.is_set() or not (
                    error.code == UNREACHABLE or error.status in wire.RETRYABLE
                ):
                    self._failure = error
                    self._started.set()
                    return
                if self._connected:
                    self._connected = False
                    failures = 0
                    await self._sender.send(read(Event, {"event": "disconnected", "message": error.message}))
                failures += 1
                await trio.sleep(wire.retry_delay(failures))

    async def _connect_until_lost(self) -> ClientError:
        try:
            await self._connect()
        except* (ClientError, ConnectionClosed, ConnectionRejected, OSError, trio.TooSlowError) as group:
            cause = leaf_errors(group)[0]
        if isinstance(cause, ConnectionRejected):
            return http_error(cause.status_code, cause.body or b"")
        if isinstance(cause, ConnectionClosed):
            close = cause.reason
            code = "UNAUTHORIZED" if close and close.code == _POLICY_VIOLATION else UNREACHABLE
            return ClientError(code, (close.reason if close else None) or "the connection was lost")
        return cause if isinstance(cause, ClientError) else self._endpoint.unreachable(cause)

    async def _connect(self) -> NoReturn:
        url, tls = self._endpoint.url, self._endpoint.tls
        query = {name: ",".join(values) for name, values in self._selection.items()}
        if self._since is not None:
            query["since"] = str(self._since)
        resource = f"{url.raw_path.decode()}ws?{urlencode(query, errors='replace')}"
        host = url.raw_host.decode()
        with trio.fail_after(CONNECT_TIMEOUT):
            tcp = await trio.open_tcp_stream(host, url.port or (443 if tls else 80))
        # The socket is ours to close: the library leaves it open when a handshake fails or is cancelled.
        with tcp.socket:
            stream = trio.SSLStream(tcp, tls, server_hostname=host, https_compatible=True) if tls else tcp
            async with trio.open_nursery() as tasks:
                with trio.fail_after(CONNECT_TIMEOUT):
                    socket = await wrap_client_stream(
                        tasks,
                        stream,
                        url.netloc.decode(),
                        resource,
                        extra_headers=self._endpoint.headers,
                        max_message_size=MAX_FRAME_BYTES,
                        receive_buffer_size=2**16,
                    )
                await self._relay(socket)

    async def _relay(self, socket: WebSocketConnection) -> NoReturn:
        subscribe = dumps({"cmd": "subscribe", "batch": True, **self._selection})
        while True:
            # Subscribing again changes nothing, and its ack is the sign of life.
            with trio.fail_after(IDLE_TIMEOUT):
                await socket.send_message(subscribe)
                text = await socket.get_message()
            while True:
                await self._deliver(loads(text))
                with trio.move_on_after(IDLE_TIMEOUT) as quiet:
                    text = await socket.get_message()
                if quiet.cancelled_caught:
                    break

    async def _deliver(self, frame: Any) -> None:
        kind = member(frame, "event")
        if kind in ("ack", "error") and "cmd" in frame:
            return
        for raw in member(frame, "events") if kind == "batch" else [frame]:
            event = read(Event, raw)
            if event.seq is not None:
                self._since = event.seq
            self._connected = True
            self._started.set()
            await self._sender.send(event)
