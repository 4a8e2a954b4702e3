"""WebSockets: logging in, reading frames, and closing with a code that says why."""

from collections.abc import Awaitable, Callable, Mapping
from functools import partial
from typing import Any, Protocol

import attrs
import trio

from xmlpipeline.errors import Refusal, suggestion, validation_error
from xmlpipeline.exception_groups import leaf_errors
from xmlpipeline.payloads import parse_json
from xmlpipeline.pump import StreamPump
from xmlpipeline.settings import RateLimit
from xmlpipeline.web.audit import audited
from xmlpipeline.web.errors import HttpError, forbidden, unauthorized
from xmlpipeline.web.grants import Grant
from xmlpipeline.web.limits import max_json_values
from xmlpipeline.web.output import Output
from xmlpipeline.web.race import race
from xmlpipeline.web.routing import MAX_INLINE_BYTES, Command, Route, run_parser

NORMAL = 1000
GOING_AWAY = 1001
POLICY_VIOLATION = 1008
INTERNAL_ERROR = 1011
TRY_AGAIN_LATER = 1013

MAX_REASON_BYTES = 123
MAX_LOGIN_BYTES = 16 * 1024


@attrs.define
class Close(Exception):
    """The end of a socket, with its close code. A view raises it."""

    code: int
    reason: str


class Transport(Protocol):
    """The connection under a `Socket`."""

    async def receive(self) -> str | bytes | None: ...
    async def send(self, data: str) -> None: ...
    async def close(self, code: int, reason: str) -> None: ...


class AccessChecks(Protocol):
    """The server's rate limit and its checks of credentials. Each refuses by raising an `HttpError`."""

    def check_rate(
        self, address: str, api: str, default: RateLimit | None, user: str | None = None
    ) -> None: ...
    async def authenticate(self, credential: str | None, address: str) -> Grant: ...
    async def revalidate(self, grant: Grant) -> Grant: ...


@attrs.define(eq=False, repr=False)
class Socket:
    """An accepted WebSocket that speaks JSON."""

    _websocket: Transport
    _route: Route
    pump: StreamPump
    _access: AccessChecks
    _output: Output
    _address: str
    large_frame: bool = attrs.field(init=False, default=False)
    """Whether the frame being answered is too large to be checked on the event loop."""
    _grant: Grant | None = attrs.field(init=False, default=None)
    _closed: bool = attrs.field(init=False, default=False)

    async def send(self, value: Any) -> None:
        """Send an attrs instance or JSON values. Waits while the client is slow to read."""
        text = self._output.json(self._route.api.codec.write(value)).decode()
        # Once the client has gone a send does nothing, and a loop of them would never yield.
        await trio.lowlevel.checkpoint_if_cancelled()
        await self._websocket.send(text)

    def command(self, frame: Any, key: str) -> Command:
        """The route's command that a frame names under `key`. Raises unless the client has its role."""
        name, commands = frame.get(key) if isinstance(frame, dict) else None, self._route.commands
        if not isinstance(name, str):
            raise validation_error(key, f'is required: a frame is an object such as {{"{key}": "subscribe"}}')
        if name not in commands:
            raise validation_error(
                key, f"{name[:100]!r} is not a command{suggestion(name, [*commands, 'auth'])}"
            )
        self.grant.require(commands[name].role, commands[name].users)
        return commands[name]

    async def perform(self, command: Command, fields: Mapping[str, Any], *leading: object) -> Any:
        """Read a frame's fields as the command's body, and call `command.perform(*leading, body)`."""
        body = command.body and self._route.api.codec.read(command.body, fields)
        act = partial(command.perform, *leading, body)
        return await audited(self.pump, self.grant.name, command.action, {"body": body}, act)

    @property
    def grant(self) -> Grant:
        if self._grant is None:
            raise unauthorized("log in first")
        return self._grant

    def failure(self, error: Exception) -> HttpError:
        """What to tell the client of an error; a fault of ours is logged."""
        failure = self._output.failure(error, f"serving {self._route.path}")
        return failure if self._grant is None else self._grant.shown(failure)

    async def serve(
        self,
        answer: Callable[[Any], Awaitable[None]],
        refuse: Callable[[Any, HttpError], Any],
        *senders: Callable[[], Awaitable[None]],
    ) -> None:
        """Run the `senders`, and give each frame in turn to `answer`, until the socket ends.

        Where a frame is not JSON or `answer` raises, the client is sent `refuse(frame, failure)` and the
        socket stays open. Frames that log in again are dealt with here.
        """
        async with trio.open_nursery() as nursery:
            for sender in senders:
                nursery.start_soon(sender)
            while True:
                data, frame = await self._receive(), None
                self.large_frame = len(data) > MAX_INLINE_BYTES
                try:
                    api, limit = self._route.api, max_json_values(self.pump.registry.spec)
                    frame = await run_parser(partial(parse_json, zeros=api.zeros, max_values=limit), data)
                    self._access.check_rate(self._address, api.title, api.rate_limit, self.grant.user)
                    if _is_login(frame):
                        await self._log_in(frame)
                    else:
                        await self._revalidate()
                        await answer(frame)
                except Close:
                    raise
                except Exception as error:
                    await self.send(refuse(frame, self.failure(error)))

    async def run(self, grant: Grant | None, arguments: dict[str, Any], login_seconds: float) -> None:
        """Log the client in if it has no grant, run the route, and close with a fitting code."""
        self._grant = grant
        try:
            if grant is None:
                await self._await_login(login_seconds)
            await race(lambda: self._route.view(self, **arguments), self._watch_grant)
            closing = Close(NORMAL, "")
        except Exception as error:
            closing = self._closing(error)
        await self.close(closing)

    async def close(self, closing: Close) -> None:
        """Send the close frame. Only the first call has an effect."""
        if self._closed:
            return
        self._closed = True
        reason = self._output.text(closing.reason)[:MAX_REASON_BYTES].decode(errors="ignore")
        with trio.CancelScope(shield=True):
            await self._websocket.close(closing.code, reason)

    def _closing(self, error: Exception) -> Close:
        for cause in leaf_errors(error):
            if isinstance(cause, Close):
                return cause
        failure = self.failure(error)
        codes = {429: TRY_AGAIN_LATER, 500: INTERNAL_ERROR, 503: TRY_AGAIN_LATER}
        return Close(codes.get(failure.status, POLICY_VIOLATION), failure.message)

    async def _receive(self) -> bytes:
        # Quart hands over an empty binary frame as None.
        message = await self._websocket.receive() or b""
        return message.encode() if isinstance(message, str) else message

    async def _await_login(self, seconds: float) -> None:
        with trio.move_on_after(seconds):
            data = await self._receive()
            try:
                frame = parse_json(data) if len(data) <= MAX_LOGIN_BYTES else None
            except Refusal:
                frame = None
            if not _is_login(frame):
                raise unauthorized('log in first: {"cmd": "auth", "token": "..."}')
            await self._log_in(frame)
            return
        raise unauthorized(f"no credential came within {seconds:g} s")

    async def _log_in(self, frame: Any) -> None:
        token = frame.get("token", frame.get("key"))
        grant = await self._access.authenticate(token if isinstance(token, str) else None, self._address)
        grant.require(self._route.role, self._route.users)
        if self._grant is not None and grant.user != self._grant.user:
            raise forbidden("a socket cannot pass to or from an end user; open a new one")
        self._grant = grant
        if "cmd" not in frame:
            await self.send({"type": "auth_ack", "role": grant.role})
        else:
            await self.send({"event": "ack", "cmd": "auth", **echo(frame, "id"), "role": grant.role})

    async def _revalidate(self) -> None:
        grant = self.grant
        try:
            renewed = await self._access.revalidate(grant)
            renewed.require(self._route.role, self._route.users)
        except HttpError as failure:
            raise Close(POLICY_VIOLATION, failure.message) from None
        if self._grant is grant:
            self._grant = renewed

    async def _watch_grant(self) -> None:
        while True:
            await self.grant.wait_for_recheck()
            await self._revalidate()


def echo(frame: Any, *keys: str) -> dict[str, Any]:
    """The parts of a frame that its answer repeats."""
    return {key: frame[key] for key in keys if key in frame} if isinstance(frame, dict) else {}


def _is_login(frame: Any) -> bool:
    return isinstance(frame, dict) and frame.get("cmd", frame.get("type")) == "auth"
