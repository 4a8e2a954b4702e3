"""Real servers on real sockets, for tests.

    async with serving({"agents": [...]}, tmp_path) as server:
        reply = await server.http.post("/api/v1/inject", json={...})
        async with server.socket() as socket:
            event = await socket.until(event="thread_updated", status="completed")

    with ServerProcess(tmp_path / "organism.yaml") as process:   # another process, to be killed
        process.kill(); process.start()                          # the same port and store

Both have `url`, `socket()` and `events()`.
"""

import json
import math
import os
import re
import signal
import subprocess
import sys
import tempfile
import time
from contextlib import asynccontextmanager, nullcontext
from functools import partial
from inspect import isawaitable
from pathlib import Path

import httpx
import trio
from trio_websocket import ConnectionClosed, wrap_client_stream

import xmlpipeline
from xmlpipeline.config import OrganismSpec, config_from_mapping, load_config
from xmlpipeline.organism import Organism, open_organism
from xmlpipeline.server import serve

TIMEOUT = 30
"""Seconds after which a wait fails its test. It is long, so that a loaded machine fails none."""


async def eventually(condition):
    """Call `condition`, which may be async, until it gives something true; and return that."""
    with trio.fail_after(TIMEOUT):
        while True:
            result = condition()
            if result := (await result if isawaitable(result) else result):
                return result
            await trio.sleep(0.01)


class _Frames:
    async def until(self, **fields):
        """The next frame that has all these fields. Those passed over stay in `seen`."""
        while True:
            frame = await self.receive()
            if isinstance(frame, dict) and fields.items() <= frame.items():
                return frame


class JsonSocket(_Frames):
    def __init__(self, connection):
        self.connection = connection
        self.seen = []

    async def send(self, frame):
        """Text and bytes go as they are; anything else as JSON."""
        await self.connection.send_message(frame if isinstance(frame, str | bytes) else json.dumps(frame))

    async def receive(self):
        with trio.fail_after(TIMEOUT):
            self.seen.append(json.loads(await self.connection.get_message()))
        return self.seen[-1]

    async def command(self, cmd, **fields):
        """Send a command to /ws, and return its ack or its error."""
        await self.send({"cmd": cmd, **fields})
        return await self.until(cmd=cmd)

    async def closed(self):
        """Read to the end, and return the close, with its `code` and `reason`."""
        try:
            while True:
                await self.receive()
        except ConnectionClosed as closed:
            return closed.reason


class EventReader(_Frames):
    """The frames of an event stream. `seen` has their data, and `heads` their `id` and `event` lines."""

    def __init__(self, response, chunks):
        self.response = response
        self.seen = []
        self.heads = []
        self._chunks = chunks
        self._buffer = b""

    async def receive(self):
        """Raises `EOFError` once the stream has ended."""
        with trio.fail_after(TIMEOUT):
            while True:
                while b"\n\n" not in self._buffer:
                    if (chunk := await anext(self._chunks, None)) is None:
                        raise EOFError
                    self._buffer += chunk
                block, _, self._buffer = self._buffer.partition(b"\n\n")
                lines = dict(line.decode().partition(": ")[::2] for line in block.split(b"\n"))
                if "data" in lines:
                    self.seen.append(json.loads(lines.pop("data")))
                    self.heads.append(lines)
                    return self.seen[-1]

    async def rest(self):
        """Read to the end, and return all the frames that there have been."""
        try:
            while True:
                await self.receive()
        except EOFError:
            return self.seen


class _Reachable:
    url: str
    tls = None

    @property
    def port(self):
        return int(self.url.rpartition(":")[2])

    def client(self, **options):
        """A new async client, to be used in `async with`."""
        # Loading the system's certificates would cost each test a tenth of a second.
        settings = {"timeout": TIMEOUT, "trust_env": False, "verify": self.tls or False, **options}
        return httpx.AsyncClient(base_url=self.url, **settings)

    @asynccontextmanager
    async def socket(self, path="/ws", headers=None):
        """A refused handshake raises `trio_websocket.ConnectionRejected`."""
        pairs = [(name.encode(), value.encode()) for name, value in (headers or {}).items()]
        stream = tcp = await trio.open_tcp_stream("127.0.0.1", self.port)
        if self.tls:
            stream = trio.SSLStream(tcp, self.tls, server_hostname="127.0.0.1", https_compatible=True)
        with tcp.socket:
            async with _plain_nursery() as nursery:
                with trio.fail_after(TIMEOUT):
                    host = f"127.0.0.1:{self.port}"
                    connection = await wrap_client_stream(
                        nursery, stream, host, path, extra_headers=pairs, max_message_size=2**26
                    )
                yield JsonSocket(connection)
                nursery.cancel_scope.cancel()

    @asynccontextmanager
    async def events(self, path="/api/v1/events", method="GET", **request):
        sender, chunks = trio.open_memory_channel(math.inf)

        # In a task, because only a cancellation closes all of httpx's nested generators.
        async def read(response):
            with sender:
                async for chunk in response.aiter_raw():
                    sender.send_nowait(chunk)

        async with self.client() as client, client.stream(method, path, **request) as response:
            assert response.status_code == 200, await response.aread()
            async with _plain_nursery() as nursery:
                nursery.start_soon(read, response)
                yield EventReader(response, chunks)
                nursery.cancel_scope.cancel()


class Server(_Reachable):
    """An organism and its server, in this process. `finished` is set when `serve` has returned."""

    def __init__(self, organism, url, tls, finished):
        self.organism = organism
        self.url = url
        self.tls = tls
        self.finished = finished
        self.http = None

    async def get(self, path, **params):
        """The JSON of a GET under /api/v1, which must succeed."""
        return _succeeded(await self.http.get(f"/api/v1{path}", params=params or None))

    async def post(self, path, body=None):
        """The JSON of a POST under /api/v1, which must succeed."""
        return _succeeded(await self.http.post(f"/api/v1{path}", json=body))

    async def inject(self, to, payload, **fields):
        return await self.post("/inject", {"to": to, "payload": payload, **fields})

    async def health_is(self, status):
        """Wait until /health answers with this status, and return its message."""

        async def answers():
            reply = await self.http.get("/health")
            return reply.status_code == status and reply

        return (await eventually(answers)).json().get("message")

    async def finished_thread(self, thread_id):
        """The thread with its messages, once it is no longer active."""

        async def finished():
            thread = await self.get(f"/threads/{thread_id}")
            return thread["status"] != "active" and thread

        return await eventually(finished)


def _succeeded(response):
    assert response.is_success, f"{response.status_code} {response.text}"
    return response.json()


@asynccontextmanager
async def _plain_nursery():
    """A nursery that lets a lone exception out as itself, so that `pytest.raises` and reports see it."""
    try:
        async with trio.open_nursery() as nursery:
            yield nursery
    except BaseExceptionGroup as group:
        if len(group.exceptions) > 1:
            raise
        raise group.exceptions[0] from None


@asynccontextmanager
async def serving(config, directory=None, *, headers=None, tls=None, **options):
    """Serve an organism on a free port of loopback.

    `config` is the path of a YAML file, an `OrganismSpec`, a running `Organism`, or a mapping whose paths
    start from `directory` and whose store is `memory` unless it names one. `headers` go with every request
    of `server.http`, `tls` is the client's SSL context, and `options` are for `serve`.
    """
    if isinstance(config, Path):
        config = load_config(config)
    elif not isinstance(config, OrganismSpec | Organism):
        config = config_from_mapping({"store": "memory", **config}, directory or Path(__file__).parent)
    finished = trio.Event()

    async def run(organism, task_status):
        await serve(organism, host="127.0.0.1", port=0, task_status=task_status, **options)
        finished.set()

    opening = nullcontext(config) if isinstance(config, Organism) else open_organism(config)
    async with opening as organism, _plain_nursery() as nursery:
        address = await nursery.start(partial(run, organism))
        server = Server(organism, address.url, tls, finished)
        async with server.client(headers=headers) as server.http:
            yield server
        nursery.cancel_scope.cancel()


class ServerProcess(_Reachable):
    """`xmlpipeline run` in a process of its own. Its methods block, and `http` is a plain client."""

    def __init__(self, file, store=None, *, env=None, arguments=()):
        self.file = Path(file)
        self.store = str(store or self.file.parent / "journal.db")
        self.url = None
        self.http = None
        self.process = None
        self._arguments = arguments
        self._env = {**os.environ, "PYTHONPATH": str(Path(xmlpipeline.__file__).parents[1]), **(env or {})}
        self._log = None

    def __enter__(self):
        self._log = tempfile.TemporaryFile("a+b")
        try:
            self.start()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *error):
        self.kill()
        self._log.close()

    @property
    def output(self):
        """All that it has printed, over all its starts."""
        return os.pread(self._log.fileno(), 2**24, 0).decode(errors="replace")

    def start(self):
        """Start it, on the port that it had before if it had one, and wait until it listens."""
        if self.http is not None:
            self.http.close()
        earlier = len(self.output)
        port = self.port if self.url else 0
        command = ["run", str(self.file), "--port", str(port), "--store", self.store, *self._arguments]
        self.process = subprocess.Popen(
            [sys.executable, "-m", "xmlpipeline", *command],
            cwd=self.file.parent,
            env=self._env,
            stdin=subprocess.DEVNULL,
            stdout=self._log,
            stderr=subprocess.STDOUT,
        )
        deadline = time.monotonic() + 2 * TIMEOUT
        while not (found := re.search(r"(https?://127\.0\.0\.1:\d+)\D", self.output[earlier:])):
            assert self.process.poll() is None, f"the server exited:\n{self.output}"
            assert time.monotonic() < deadline, f"the server did not start:\n{self.output}"
            time.sleep(0.02)
        self.url = found[1]
        self.http = httpx.Client(base_url=self.url, timeout=TIMEOUT, trust_env=False, verify=False)

    @asynccontextmanager
    async def connected(self):
        """A `Server` with no organism, for its async calls."""
        server = Server(None, self.url, None, None)
        async with server.client() as server.http:
            yield server

    def kill(self):
        self.stop(signal.SIGKILL)

    def stop(self, signal_number=signal.SIGTERM):
        """Signal it, wait for it to end, and return its exit code."""
        if self.http is not None:
            self.http.close()
        self.process.send_signal(signal_number)
        return self.process.wait(TIMEOUT)
