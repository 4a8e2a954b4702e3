"""Declares routes. A route's annotations are its contract: they parse, serialise and document it.

    api = Api("Notes", prefixes=("/api/notes",), error=note_error)

    @api.route("PUT", "/api/notes/{id}", role=Role.OPERATOR, action=Action("note.replace", "{id}"))
    async def replace_note(call: Call, id: str, query: Options, body: Draft) -> Note:
        '''The first line is the summary in OpenAPI.'''

`query` and `body` are attrs classes, and both are optional. An empty body reads as `{}`. The reply is an
attrs class, a `RawResponse`, an `EventStream`, an `AsgiResponse` or a union of those. To refuse, raise a
`Refusal` or an `HttpError`. A route is cancelled when its client leaves, so it makes its change in one call.
Every route but a GET declares its `action` for the audit trail, as `web.audit` describes.
A route is closed to end users unless it says `users=True`. It must then limit them, with `web.users`.
"""

import inspect
import re
from collections.abc import Awaitable, Callable, Mapping, Sequence
from functools import partial
from types import UnionType
from typing import Any, Literal, TypeVar, Union, get_args, get_origin, get_type_hints

import attrs
import trio

from xmlpipeline.pump import StreamPump
from xmlpipeline.settings import OrganismSpec
from xmlpipeline.settings.server import RateLimit
from xmlpipeline.web.asgi import AsgiResponse
from xmlpipeline.web.audit import Action, NotAudited
from xmlpipeline.web.codec import Codec
from xmlpipeline.web.errors import HttpError
from xmlpipeline.web.grants import Grant, Role
from xmlpipeline.web.json_types import JsonObject
from xmlpipeline.web.sse import EventStream

T = TypeVar("T")
View = TypeVar("View", bound=Callable[..., Awaitable[Any]])
Method = Literal["GET", "POST", "PUT", "PATCH", "DELETE"]
OpenIf = Callable[[OrganismSpec, Mapping[str, str]], bool]

PUBLIC = None
"""The role of a route that needs no credential, and that no rate limit counts."""

PATH_PARAMETER = re.compile(r"\{(\w+)(\*?)\}")
"""`{name}` is one segment, and `{name*}` the rest of the path."""

MAX_INLINE_BYTES = 64 * 1024


async def run_parser(parse: Callable[[bytes], T], data: bytes) -> T:
    """Run a parser, in a worker thread if the input is large enough to hold up the event loop."""
    if len(data) <= MAX_INLINE_BYTES:
        return parse(data)
    return await trio.to_thread.run_sync(parse, data)


@attrs.frozen
class RawRequest:
    """A request's headers and query parameters, each as a name and a value, in their order."""

    headers: Sequence[tuple[str, str]]
    parameters: Sequence[tuple[str, str]]


@attrs.frozen
class Call:
    """One request to a route: what the view is given besides its typed parameters."""

    pump: StreamPump
    grant: Grant
    header: Callable[[str], str | None]
    """Looks up a request header by its name, in any case."""
    data: bytes = b""
    charset: str | None = None
    json: Any = None
    """The parsed body, from which a route can tell a key left out from one set to null."""
    raw: RawRequest | None = None
    """For a route that is declared `raw`."""

    @property
    def large(self) -> bool:
        """Whether the body is too large to be checked on the event loop."""
        return len(self.data) > MAX_INLINE_BYTES


@attrs.frozen
class RawResponse:
    """A reply that is not an attrs class. Bytes go as they are; all else has its secrets masked."""

    content: Any
    """JSON values where the media type is JSON, or else text; or bytes."""
    media_type: str
    headers: Mapping[str, str] = attrs.field(factory=dict)


@attrs.frozen
class Command:
    """One kind of frame that a socket takes."""

    role: Role
    body: type | None
    """The attrs class of the frame's fields; None if they are not read."""
    perform: Callable[..., Awaitable[Any]]
    action: Action | NotAudited
    users: bool = attrs.field(default=False, kw_only=True)
    """Whether end users may send it too."""


@attrs.frozen
class Route:
    """One method and path, its view function, and the types that the view takes and returns."""

    api: "Api"
    method: str
    """`SOCKET` for a WebSocket."""
    path: str
    role: Role | None
    view: Callable[..., Awaitable[Any]]
    query: JsonObject | None
    body: JsonObject | None
    replies: tuple[type, ...]
    status: int
    users: bool = False
    """Whether end users may use it, besides those who have `role`."""
    xml_body: bool = False
    raw: bool = False
    open_if: OpenIf | None = None
    media_types: Sequence[str] = ()
    headers: Mapping[str, str] = attrs.field(factory=dict)
    action: Action | NotAudited | None = None
    commands: Mapping[str, Command] = attrs.field(factory=dict)

    @property
    def name(self) -> str:
        return f"{self.method} {self.path}"

    @property
    def records(self) -> list[type]:
        """The replies that are attrs classes to be sent as JSON."""
        return [reply for reply in self.replies if reply not in (RawResponse, EventStream, AsgiResponse)]


@attrs.frozen(eq=False)
class Api:
    """A group of routes that share an error body, a JSON spelling and a default rate limit.

    `error` returns an attrs instance and is annotated so; it also shapes the 404 and 405 of any path
    under `prefixes`. `rate_limit` applies where the organism sets none. With `zeros`, its JSON is read
    as a payload's is, and so `19.90` keeps its last digit.
    """

    title: str
    prefixes: Sequence[str]
    error: Callable[[HttpError], Any]
    codec: Codec = attrs.field(factory=Codec)
    rate_limit: RateLimit | None = None
    zeros: bool = False
    routes: list[Route] = attrs.field(init=False, factory=list, repr=False)

    def route(
        self,
        method: Method,
        path: str,
        *,
        role: Role | None,
        users: bool = False,
        action: Action | NotAudited | None = None,
        status: int = 200,
        xml_body: bool = False,
        raw: bool = False,
        open_if: OpenIf | None = None,
        media_types: Sequence[str] = (),
        headers: Mapping[str, str] | None = None,
    ) -> Callable[[View], View]:
        """A decorator that declares an HTTP route.

        With `xml_body`, a body that is XML is left in `call.data`, and `body` is None. `media_types` are
        those of the route's `RawResponse`, and `headers` describes the request headers that it reads.
        A `raw` route takes any body and any query, unread. `open_if` says, from the config and the path's
        parameters, when a request needs no credential after all; rate limits count it even so.
        """

        options = {
            "users": users,
            "xml_body": xml_body,
            "raw": raw,
            "open_if": open_if,
            "media_types": media_types,
            "headers": headers or {},
            "action": action,
        }
        return partial(self._add, method, path, role, status, options)

    def socket(
        self, path: str, *, role: Role, users: bool = False, commands: Mapping[str, Command] | None = None
    ) -> Callable[[View], View]:
        """Declare `async def view(socket: Socket, query: ...)`, called once the client has logged in."""
        return partial(self._add, "SOCKET", path, role, 101, {"users": users, "commands": commands or {}})

    def covers(self, path: str) -> bool:
        return any(path == prefix or path.startswith(prefix + "/") for prefix in self.prefixes)

    def _add(
        self, method: str, path: str, role: Role | None, status: int, options: Mapping[str, Any], view: View
    ) -> View:
        if Role.USER in (role, *(command.role for command in options.get("commands", {}).values())):
            raise TypeError(f"{path}: name the role that others need, and say users=True")
        hints = get_type_hints(view)
        expected = {name for name, _ in PATH_PARAMETER.findall(path)}
        taken = set(list(inspect.signature(view).parameters)[1:]) - {"query", "body"}
        if taken != expected:
            raise TypeError(f"{view.__name__} takes {sorted(taken)}, but {path} gives {sorted(expected)}")
        query, body = (
            self.codec.json_object(_members(hints[name])[0]) if name in hints else None
            for name in ("query", "body")
        )
        replies = () if method == "SOCKET" else _members(hints["return"])
        self.routes.append(Route(self, method, path, role, view, query, body, replies, status, **options))
        return view


def _members(annotation: Any) -> tuple[type, ...]:
    return get_args(annotation) if get_origin(annotation) in (Union, UnionType) else (annotation,)
