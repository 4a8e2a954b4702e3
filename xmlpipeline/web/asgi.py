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

    It answers with JSON or an event stream, and is cancelled as an `EventStream` is. What it sends is not
    masked, so it must mask the organism's secrets itself.
    """

    app: Callable[[Scope, Receive, Send], Awaitable[None]]
