"""A reply that a library writes, through ASGI."""

from collections.abc import Awaitable, Callable, MutableMapping
from typing import Any

import attrs

Scope = MutableMapping[str, Any]
Receive = Callable[[], Awaitable[MutableMapping[str, Any]]]
Send = Callable[[MutableMapping[str, Any]], Awaitable[None]]


@attrs.frozen
class AsgiResponse:
    """An ASGI app that is given the request once it has passed the route's checks.

    It answers with one piece of JSON, or with an event stream in whole frames, so that secrets can be
    masked. Its headers are not passed on. It is cancelled as an `EventStream` is.
    """

    app: Callable[[Scope, Receive, Send], Awaitable[None]]
