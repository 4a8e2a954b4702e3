"""The requests and responses that HTTP clients attach to their exceptions, cut down to what is safe to keep.

Of a request that is its method and URL. Of a response it is the status, the start of the body, and the
headers listed here.
"""

import re
import time
from contextlib import suppress
from http.client import HTTPMessage
from importlib import import_module
from io import BytesIO
from typing import Any
from urllib.error import HTTPError
from urllib.response import addinfourl

from xmlpipeline.serialization.classes import derives

BODY_SECONDS = 2
"""How long a body that urllib has left on its socket is waited for."""

_HARMLESS = re.compile(
    r"content-(type|language)|date|etag|last-modified|location|link|allow|server|www-authenticate|cf-ray"
    r"|retry-after.*|.*rate-?limit.*|.*should-retry|.*(request|correlation|trace)-?id|.*error-?(code|type)",
    re.IGNORECASE,
)
_USERINFO = re.compile(r"(?<=://)[^\s/?#\"<>]*@")
_QUERY_SECRET = re.compile(
    r"([?&](?:[\w.-]{0,40}(?:key|token|secret|password|signature|credential)|sig|auth|pwd)=)[^\s&#'\"<>\\]+",
    re.IGNORECASE,
)
_SECRET_HEADER = re.compile(r"authorization|cookie|key|token$|secret|signature", re.IGNORECASE)
_CUT_AUTHORITY = re.compile(r"(?<=://)[^\s/]*\Z")


def without_credentials(node: Any, name: str = "") -> Any:
    """A JSON node with no user, password or key in any URL, and no header that holds one."""
    if name.lower() == "cookies" and isinstance(node, dict):
        return {}
    if isinstance(node, str):
        return _QUERY_SECRET.sub(r"\1***", _USERINFO.sub("", node))
    if isinstance(node, dict):
        secret = filter(_SECRET_HEADER.search, node) if name.lower().endswith(("headers", "hdrs")) else ()
        return {k: without_credentials(v, k) for k, v in node.items()} | dict.fromkeys(secret, "***")
    return [without_credentials(each) for each in node] if isinstance(node, list | tuple) else node


def shortened(text: str, size: int) -> str:
    """The start of `text`. It never ends inside a URL's password, which could then not be recognised."""
    return text if len(text) <= size else _CUT_AUTHORITY.sub("", text[:size])


def take_apart(value: Any, most_bytes: int) -> list[Any] | None:
    """The arguments for `build`, or None if this is no request, response or set of headers."""
    cls = type(value)
    if isinstance(value, HTTPMessage):
        return ["urllib", "headers", _headers(value)]
    for library in ("httpx", "httpx2"):
        if derives(cls, f"{library}:Request"):
            return [library, "request", value.method, str(value.url)]
        if derives(cls, f"{library}:Response"):
            body = getattr(value, "_content", b"")[:most_bytes]
            about = [value.status_code, value.reason_phrase, _headers(value.headers), body]
            return [library, "response", *about, value._request]
    if derives(cls, "requests.models:PreparedRequest", "requests.models:Request"):
        return ["requests", "request", value.method, value.url]
    if derives(cls, "requests.models:Response"):
        about = [
            value.status_code,
            value.reason,
            _headers(value.headers),
            (value._content or b"")[:most_bytes],
        ]
        return ["requests", "response", *about, value.request, value.url, value.encoding]
    return None


def build(library: str, kind: str, *parts: Any) -> Any:
    if library == "urllib":
        message = HTTPMessage()
        for name, text in parts[0]:
            message[name] = text
        return message
    if library not in ("httpx", "httpx2", "requests"):
        raise ValueError("not an HTTP client")
    module = import_module(library)
    if kind == "request" and library != "requests":
        return module.Request(*parts)
    if kind == "request":
        made = module.PreparedRequest()
        made.method, made.url, made.headers = *parts, module.structures.CaseInsensitiveDict()
        return made
    status, reason, headers, body, request, *more = parts
    if library != "requests":
        pairs = [(name.encode(), text.encode()) for name, text in headers]
        phrase = {"reason_phrase": reason.encode()}
        return module.Response(status, headers=pairs, content=body, request=request, extensions=phrase)
    made = module.Response()
    made.status_code, made.reason, made.request, made.url, made.encoding = status, reason, request, *more
    made._content, made._content_consumed = body, True
    made.headers.update(headers)
    return made


def read_body(error: HTTPError, most_bytes: int) -> bytes:
    """The start of the body of urllib's error. The error is left with those bytes to be read again."""
    stream: Any = error.fp
    if isinstance(stream, BytesIO) and not stream.closed:
        return stream.getvalue()[stream.tell() :][:most_bytes]
    body, deadline = b"", time.monotonic() + BODY_SECONDS
    with suppress(Exception), stream:
        while len(body) < most_bytes and (left := deadline - time.monotonic()) > 0:
            with suppress(AttributeError):
                stream.fp.raw._sock.settimeout(left)
            if not (chunk := getattr(stream, "read1", stream.read)(most_bytes - len(body))):
                break
            body += chunk
    set_body(error, body)
    return body


def set_body(error: HTTPError, body: bytes) -> None:
    for name in [name for name in vars(error) if hasattr(BytesIO, name)]:
        del vars(error)[name]  # Methods of the old stream, which the error caches.
    error.fp = BytesIO(body)
    addinfourl.__init__(error, error.fp, getattr(error, "hdrs", HTTPMessage()), error.filename, error.code)


def _headers(headers: Any) -> list[list[str]]:
    return [[name, str(text)[:1000]] for name, text in headers.items() if _HARMLESS.fullmatch(name)][:40]
