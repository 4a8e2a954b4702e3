"""The one way in which patterns call other services."""

import json
import ssl
from collections.abc import Mapping
from contextlib import aclosing
from typing import Any

import httpx
import trio

from xmlpipeline.version import __version__

MAX_REPLY_BYTES = 1024 * 1024


class CallFailed(Exception):
    """No usable reply came. The message does not quote the URL, which may hold a token."""

    def __init__(self, reason: str, *, transient: bool, status: int | None = None) -> None:
        super().__init__(reason)
        self.transient = transient
        """Whether the same request might succeed later."""
        self.status = status


def encode(value: Any) -> bytes:
    return json.dumps(value, separators=(",", ":")).encode()


class Outbound:
    """Posts JSON to exactly the URL that it is given: no proxy, redirect, cookie or `.netrc` has a say."""

    def __init__(self) -> None:
        self._tls: ssl.SSLContext | None = None

    async def post(self, url: str, body: bytes, headers: Mapping[str, str], timeout: float) -> bytes:
        """A 2xx reply's body, read whole within `timeout` seconds. Raises `CallFailed` for anything else."""
        try:
            async with await trio.to_thread.run_sync(self._transport, url) as transport:
                with trio.fail_after(timeout):
                    status, reply = await _exchange(transport, _request(url, body, headers))
        except trio.TooSlowError:
            raise CallFailed(f"no complete reply within {timeout:g}s", transient=True) from None
        except (httpx.InvalidURL, httpx.LocalProtocolError, UnicodeError):
            raise CallFailed("the URL or a header cannot be sent", transient=False) from None
        except (httpx.HTTPError, OSError) as error:
            raise CallFailed(f"the connection failed: {_cause(error)}", transient=True) from None
        if not 200 <= status < 300:
            said = " ".join(reply[:300].decode(errors="replace").split())
            said = "redirects are not followed" if 300 <= status < 400 else said
            reason = f"HTTP {status}: {said}".removesuffix(": ")
            raise CallFailed(reason, transient=status >= 500, status=status)
        return reply

    def _transport(self, url: str) -> httpx.AsyncHTTPTransport:
        """Not a client, which would log the URL. Blocks: it reads the certificate store the first time."""
        if httpx.URL(url).scheme == "https":
            tls = self._tls = self._tls or httpx.create_ssl_context()
        else:
            tls = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        return httpx.AsyncHTTPTransport(verify=tls, trust_env=False)


def _request(url: str, body: bytes, headers: Mapping[str, str]) -> httpx.Request:
    usual = {
        "user-agent": f"xmlpipeline/{__version__}",
        "content-type": "application/json",
        "accept": "*/*",
        "accept-encoding": "identity",  # So that the limit on size is a limit on memory.
    }
    given = {name.lower(): value for name, value in headers.items()}
    request = httpx.Request("POST", url, content=body, headers=usual | given)
    if request.url.userinfo:
        return next(httpx.BasicAuth(request.url.username, request.url.password).auth_flow(request))
    return request


async def _exchange(transport: httpx.AsyncHTTPTransport, request: httpx.Request) -> tuple[int, bytes]:
    data = bytearray()
    with trio.CancelScope() as reading:
        async with aclosing(await transport.handle_async_request(request)) as response:
            async for chunk in response.aiter_raw():
                data += chunk
                if len(data) > MAX_REPLY_BYTES:
                    reading.cancel()  # Unlike `break`, this also closes httpx's nested generators.
    if len(data) > MAX_REPLY_BYTES:
        raise CallFailed(f"the reply is over the limit of {MAX_REPLY_BYTES} bytes", transient=False)
    return response.status_code, bytes(data)


def _cause(error: BaseException) -> str:
    """The innermost words, since httpx wraps a failed handshake in errors that have none."""
    words = type(error).__name__
    link: BaseException | None = error
    while link is not None:
        words = str(link) or words
        link = (
            link.exceptions[0] if isinstance(link, BaseExceptionGroup) else link.__cause__ or link.__context__
        )
    return words
