"""Serves the console: files that hold no data, and that use the public API like any other client."""

from collections.abc import Mapping
from pathlib import Path

import trio

from xmlpipeline.errors import NotFound
from xmlpipeline.server import agentserver
from xmlpipeline.web.routing import PUBLIC, Api, Call, RawResponse

_STATIC = Path(__file__).with_name("static")

# Not from `mimetypes`, whose answers depend on the machine: a browser refuses a module of another type.
_MEDIA_TYPES = {".html": "text/html", ".js": "text/javascript", ".css": "text/css", ".svg": "image/svg+xml"}

_POLICY = (
    "default-src 'none'",
    "script-src 'self'",
    "style-src 'self'",
    "img-src 'self'",
    "connect-src 'self'",
    "base-uri 'none'",
    "form-action 'none'",
    "frame-ancestors 'none'",
    # Makes the browser refuse innerHTML and its kin, so that no payload can become markup.
    "require-trusted-types-for 'script'",
    "trusted-types 'none'",
)
_HEADERS = {"Content-Security-Policy": "; ".join(_POLICY), "Referrer-Policy": "no-referrer"}

# A request's path is only ever looked up here, never joined to a directory.
_ASSETS: Mapping[str, Path] = {
    file.relative_to(_STATIC).as_posix(): file
    for file in _STATIC.rglob("*")
    if file.suffix in (".js", ".css", ".svg")
}

api = Api("Console", prefixes=["/console"], error=agentserver.api.error)


@api.route("GET", "/", role=PUBLIC, media_types=["text/html"])
async def page(call: Call) -> RawResponse:
    """The console, for a browser."""
    return await _document(_STATIC / "index.html")


@api.route(
    "GET", "/console/{path*}", role=PUBLIC, media_types=["text/javascript", "text/css", "image/svg+xml"]
)
async def asset(call: Call, path: str) -> RawResponse:
    """A script, style sheet or image of the console."""
    if path not in _ASSETS:
        raise NotFound(f"the console has no file {path[:200]!r}")
    return await _document(_ASSETS[path])


async def _document(file: Path) -> RawResponse:
    content = await trio.Path(file).read_bytes()
    return RawResponse(content, f"{_MEDIA_TYPES[file.suffix]}; charset=utf-8", _HEADERS)
