"""The Quart app. Every request and socket passes the same checks here, so no route can forget one."""

from collections.abc import Sequence
from functools import partial
from typing import Any, cast

import trio
from hypercorn.typing import ASGISendCallable
from quart import Request, Response, Websocket
from quart_trio import QuartTrio
from quart_trio.asgi import TrioASGIHTTPConnection
from werkzeug.exceptions import HTTPException, MethodNotAllowed, RequestEntityTooLarge
from werkzeug.routing import Map, Rule

from xmlpipeline.errors import Malformed, NotFound, TooLarge, Unavailable
from xmlpipeline.organism import Organism
from xmlpipeline.payloads import parse_json
from xmlpipeline.pump import tracing
from xmlpipeline.server.access import AccessControl, read_credential
from xmlpipeline.server.agentserver import terminal
from xmlpipeline.server.asgi import AsgiExchange
from xmlpipeline.server.calls import ServerCall, ServerSocket
from xmlpipeline.server.connection import Timeouts
from xmlpipeline.server.origins import PREFLIGHT_HEADERS
from xmlpipeline.server.response import JSON, ResponseWriter
from xmlpipeline.trace_context import TraceContext
from xmlpipeline.web.asgi import AsgiResponse
from xmlpipeline.web.audit import audited
from xmlpipeline.web.errors import HttpError
from xmlpipeline.web.grants import Grant
from xmlpipeline.web.json_types import JsonObject, is_storable
from xmlpipeline.web.limits import max_body, max_json_values
from xmlpipeline.web.output import Output
from xmlpipeline.web.race import race
from xmlpipeline.web.routing import PATH_PARAMETER, Api, RawRequest, RawResponse, Route, run_parser
from xmlpipeline.web.sockets import GOING_AWAY, MAX_LOGIN_BYTES, Close
from xmlpipeline.web.sse import NO_MORE_EVENTS, EventStream, EventWriter
from xmlpipeline.web.unread import check_no_body, check_parameters

_SKIPPED_PREFIX = b"\x00\t\n\r \xef\xbb\xbf\xfe\xff"
"""White space, byte-order marks and the zero bytes of UTF-16."""


class _HttpConnection(TrioASGIHTTPConnection):
    async def handle_request(  # type: ignore[override]
        self, nursery: trio.Nursery, request: Request, send: ASGISendCallable
    ) -> None:
        # Quart streams from a generator, which under trio cannot own the tasks that a stream needs.
        await cast(App, self.app).answer(request, ResponseWriter(send))
        nursery.cancel_scope.cancel()


class App(QuartTrio):
    """The ASGI app of one organism. The first of `apis` shapes the errors of paths that belong to none."""

    asgi_http_class = _HttpConnection

    def __init__(
        self, organism: Organism, apis: Sequence[Api], access: AccessControl, timeouts: Timeouts
    ) -> None:
        super().__init__("xmlpipeline", static_folder=None)
        self.closing = trio.Event()
        """Set it to end the sockets and event streams."""
        self._organism = organism
        self._apis = apis
        self._access = access
        self._timeouts = timeouts
        self._output = Output(lambda: organism.spec.redact)
        self._routes = {route.name: route for api in apis for route in api.routes}
        rules = [_rule(route) for api in apis for route in api.routes]
        if len(rules) != len(self._routes):
            raise ValueError("two routes have the same method and path")
        self._router = Map(rules, strict_slashes=False, merge_slashes=False).bind("")

    async def asgi_app(self, scope: Any, receive: Any, send: Any) -> None:
        self.config["MAX_CONTENT_LENGTH"] = max_body(self._organism.spec)
        await super().asgi_app(scope, receive, send)

    async def answer(self, request: Request, response: ResponseWriter) -> None:
        api, grant = None, Grant(role=None)
        try:
            response.headers.update(self._access.check_origin(request.headers, request.path))
            if request.method == "OPTIONS" and "access-control-request-method" in request.headers:
                await response.reply(204, b"", headers=PREFLIGHT_HEADERS)
                return
            route, arguments = self._match(request.path, request.method, response.headers)
            api = route.api
            grant = await self._authorize(
                route, arguments, await self._credential(route, request), self._address(request)
            )
            reply = await self._call(route, grant, request, arguments)
            if reply is NO_MORE_EVENTS:
                await response.reply(204, b"")
            elif isinstance(reply, EventStream):
                await self._stream(reply, route, grant, response, head=request.method == "HEAD")
            elif isinstance(reply, AsgiResponse):
                await self._delegate(reply, route, grant, request, response)
            elif isinstance(reply, RawResponse):
                await response.reply(route.status, self._content(reply), reply.media_type, reply.headers)
            else:
                await response.reply(route.status, self._output.json(api.codec.write(reply)))
        except Exception as error:
            failure = grant.shown(self._output.failure(error, f"answering {request.method} {request.path!r}"))
            if not response.started:
                body = self._error(api or self._api_at(request.path), failure)
                await response.reply(failure.status, body, headers=failure.headers)

    async def handle_websocket(self, websocket: Websocket) -> Response | None:
        address = self._address(websocket)
        try:
            self._access.check_origin(websocket.headers, websocket.path)
            path, credential = terminal.socket_for(websocket.path, read_credential(websocket.headers))
            route, arguments = self._match(path, "SOCKET", {})
            grant = None
            if credential is None and self._access.wants_credentials:
                self._access.check_rate(address, route.api.title, route.api.rate_limit)
            else:
                grant = await self._authorize(route, arguments, credential, address)
            arguments.update(_query(route, websocket))
        except Exception as error:
            failure = self._output.failure(error, f"opening {websocket.path!r}")
            body = self._error(self._api_at(websocket.path), failure)
            return self.response_class(body, failure.status, failure.headers, content_type=JSON)
        await websocket.accept()
        organism = self._organism
        socket = ServerSocket(websocket, route, organism.pump, self._access, self._output, address, organism)
        await race(lambda: socket.run(grant, arguments, self._timeouts.login), self.closing.wait)
        await socket.close(Close(GOING_AWAY, "the server is stopping"))
        return None

    def _address(self, request: Request | Websocket) -> str:
        peer = request.scope["client"]
        return self._access.address(peer[0] if peer else "", request.headers)

    def _match(self, path: str, method: str, reply_headers: dict[str, str]) -> tuple[Route, dict[str, Any]]:
        try:
            if is_storable(path):
                name, arguments = self._router.match(path, method)
                return self._routes[name], dict(arguments)
        except MethodNotAllowed as error:
            methods = sorted(error.valid_methods or ())
            if methods == ["SOCKET"]:
                reply_headers["upgrade"] = "websocket"
                raise HttpError(426, "UPGRADE_REQUIRED", f"{path} is a WebSocket") from None
            allowed = reply_headers["allow"] = ", ".join(name for name in methods if name != "SOCKET")
            raise HttpError(405, "METHOD_NOT_ALLOWED", f"{path[:200]} takes {allowed}") from None
        except HTTPException:
            pass
        raise NotFound(f"there is no route {path[:200]!r}{self._suggest_route(path, method)}")

    def _suggest_route(self, path: str, method: str) -> str:
        """A hint for a 404. The usual mistakes are a missing prefix and a needless one."""
        for prefix in (prefix for api in self._apis for prefix in api.prefixes):
            other = path.removeprefix(prefix) if path.startswith(f"{prefix}/") else prefix + path
            if len(other) <= 200 and is_storable(other) and self._router.test(other, method):
                name, _ = self._router.match(other, method)
                if not name.endswith("*}"):  # Such a route matches any path.
                    return f"; did you mean {other!r}?"
        return "; /openapi.json lists them"

    async def _credential(self, route: Route, request: Request) -> str | None:
        credential = read_credential(request.headers)
        is_login = route.path == terminal.LOGIN and 0 < (request.content_length or 0) <= MAX_LOGIN_BYTES
        return credential or (terminal.password_in(await self._body(request)) if is_login else None)

    async def _authorize(
        self, route: Route, arguments: dict[str, Any], credential: str | None, address: str
    ) -> Grant:
        if route.role is None:
            return Grant(role=None)
        check_rate = partial(self._access.check_rate, address, route.api.title, route.api.rate_limit)
        if route.open_if is not None and route.open_if(self._organism.spec, arguments):
            check_rate()
            return Grant(role=None)
        try:
            grant = await self._access.authenticate(credential, address)
        except HttpError:
            check_rate()
            raise
        check_rate(grant.user)
        grant.require(route.role, route.users)
        return grant

    async def _call(self, route: Route, grant: Grant, request: Request, arguments: dict[str, Any]) -> Any:
        arguments.update(_query(route, request))
        data = b"" if request.method in ("GET", "HEAD") else await self._body(request)
        json = raw = None
        charset = request.mimetype_params.get("charset")
        if route.body is not None:
            if request.mimetype == "multipart/form-data":
                raise Malformed("send the document itself, not a form; with curl, use --data-binary @FILE")
            # The content decides, because `curl -d` labels everything as a form.
            start = data[:1024].lstrip(_SKIPPED_PREFIX)[:1]
            if route.xml_body and (start == b"<" or (start != b"{" and request.mimetype.endswith("xml"))):
                arguments["body"] = None
            else:
                limit = max_json_values(self._organism.spec)
                read = partial(_read_json, route.body, charset, route.api.zeros, limit)
                json, arguments["body"] = await run_parser(read, data)
        elif route.raw:
            raw = RawRequest(list(request.headers.items()), list(request.args.items(multi=True)))
        elif data:
            await run_parser(partial(check_no_body, route, arguments), data)
        organism = self._organism
        call = ServerCall(
            organism.pump,
            grant,
            request.headers.get,
            data,
            charset,
            json,
            raw,
            organism=organism,
            apis=self._apis,
        )
        view = partial(route.view, call, **arguments)
        if organism.pump.traced:  # Each request has a task, and so a context, of its own.
            header = request.headers.get
            tracing.caller.set(TraceContext.parse(header("traceparent"), header("tracestate")))
        return await audited(organism.pump, grant.name, route.action, arguments, view)

    async def _body(self, request: Request) -> bytes:
        if request.headers.get("content-encoding", "identity").lower() != "identity":
            raise Malformed("compressed bodies are not accepted")
        try:
            with trio.move_on_after(self._timeouts.body):
                return cast(bytes, await request.body)
        except RequestEntityTooLarge:
            raise TooLarge(
                f"the body is over the limit of {self.config['MAX_CONTENT_LENGTH']} bytes (server.max_body)"
            ) from None
        raise HttpError(408, "TIMEOUT", f"the body did not arrive within {self._timeouts.body:g} s")

    async def _stream(
        self, stream: EventStream, route: Route, grant: Grant, response: ResponseWriter, head: bool
    ) -> None:
        writer = EventWriter(response.stream, lambda value: self._output.json(route.api.codec.write(value)))
        if not head:
            await race(
                lambda: stream.produce(writer),
                lambda: writer.keep_alive(self._timeouts.ping),
                lambda: self._access.wait_until_revoked(grant, route.role, route.users),
                self.closing.wait,
            )
        await response.stream(b"", last=True)

    async def _delegate(
        self, reply: AsgiResponse, route: Route, grant: Grant, request: Request, response: ResponseWriter
    ) -> None:
        exchange = AsgiExchange(await self._body(request), response, self._output)
        await race(
            lambda: exchange.run(reply, dict(request.scope)),
            lambda: self._access.wait_until_revoked(grant, route.role, route.users),
            self.closing.wait,
        )
        if not response.started:
            raise Unavailable("the server is stopping, or the credential has lapsed")
        if not exchange.ended:
            await response.stream(b"", last=True)

    def _content(self, document: RawResponse) -> bytes:
        if isinstance(document.content, bytes):
            return document.content
        write = self._output.json if document.media_type == JSON else self._output.text
        return write(document.content)

    def _api_at(self, path: str) -> Api:
        return next((api for api in self._apis if api.covers(path)), self._apis[0])

    def _error(self, api: Api, failure: HttpError) -> bytes:
        return self._output.json(api.codec.write(api.error(failure)))


def _rule(route: Route) -> Rule:
    path = PATH_PARAMETER.sub(lambda found: f"<{'path:' if found[2] else ''}{found[1]}>", route.path)
    return Rule(path, endpoint=route.name, methods=[route.method])


def _query(route: Route, request: Request | Websocket) -> dict[str, Any]:
    parameters = list(request.args.items(multi=True)) if request.query_string else []
    query = {} if route.query is None else {"query": route.query.read_query(parameters)}
    if parameters and not route.raw:
        check_parameters(route, request.args)
    return query


def _read_json(
    shape: JsonObject, charset: str | None, zeros: bool, max_values: int, data: bytes
) -> tuple[Any, Any]:
    if data and not data.isspace():
        json = parse_json(data, charset, zeros=zeros, max_values=max_values)
        return json, shape.read(json, "")
    try:
        return {}, shape.read({}, "")
    except Malformed as refusal:
        raise Malformed(f"the body is empty; {refusal.message}", refusal.details) from None
