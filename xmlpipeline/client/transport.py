"""Where the server is, and requests to it that are repeated when that is safe."""

import math
import os
import ssl
from collections.abc import Mapping
from typing import Any

import attrs
import httpx
import trio

from xmlpipeline.client.wire import RETRYABLE, UNREACHABLE, ClientError, http_error, loads, retry_delay

CONNECT_TIMEOUT = 10.0
RESPONSE_TIMEOUT = 60.0


@attrs.frozen
class Endpoint:
    """A server's address, with the TLS settings and the credential to reach it."""

    url: httpx.URL
    """Ends in a slash."""
    tls: ssl.SSLContext | None
    headers: list[tuple[bytes, bytes]] = attrs.field(repr=False)

    @classmethod
    def of(cls, url: str, key: str | None, ca: str | os.PathLike[str] | None) -> "Endpoint":
        """The endpoint for `Client`'s arguments. Raises `ValueError` if one cannot be used."""
        try:
            whole = url if "://" in url else f"http://{url}"
            base = httpx.URL(whole.rstrip("/").removesuffix("/api/v1") + "/")
        except httpx.InvalidURL as error:
            raise ValueError(f"the URL is not valid: {error}") from None
        extras = base.userinfo or base.query or base.fragment
        has_address = base.host and 0 <= (base.port or 0) < 65536
        if base.scheme not in ("http", "https") or not has_address or extras:
            raise ValueError("the URL must look like http://HOST:PORT or https://HOST:PORT")
        key = (key or "").strip()
        if not key.isprintable():
            raise ValueError("the key holds a character that cannot be sent, such as a line break")
        try:
            tls = ssl.create_default_context(cafile=ca) if base.scheme == "https" else None
        except OSError as error:
            raise ValueError(f"cannot read certificates from {ca}: {error}") from None
        return cls(base, tls, [(b"authorization", f"Bearer {key}".encode())] if key else [])

    def unreachable(self, cause: BaseException) -> ClientError:
        while deeper := _inner_cause(cause):
            cause = deeper
        reason = getattr(cause, "strerror", None) or str(cause) or "it did not answer"
        return ClientError(UNREACHABLE, f"cannot reach {str(self.url).rstrip('/')}: {reason}")


def _inner_cause(error: BaseException) -> BaseException | None:
    """The error that this one wraps. The system's own, which says the most, is several layers down."""
    cause = error.exceptions[0] if isinstance(error, BaseExceptionGroup) else error.__cause__
    if cause is None and error.args and isinstance(error.args[0], Exception):
        return error.args[0]
    return cause if isinstance(cause, Exception) else None


class Transport:
    """The client's HTTP requests, each retried for up to `retry_timeout` seconds where that is safe."""

    def __init__(self, endpoint: Endpoint, retry_timeout: float) -> None:
        self._endpoint = endpoint
        self._retry_timeout = retry_timeout
        self._reached = False
        self._http = httpx.AsyncClient(
            base_url=endpoint.url.join("api/v1/"),
            headers=endpoint.headers,
            # Plain HTTP gets an empty context, which spares the time that loading certificates takes.
            verify=endpoint.tls or ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT),
            # Injects that wait hold a connection each, and must not keep a kill from getting one.
            limits=httpx.Limits(max_connections=1000, max_keepalive_connections=20),
            trust_env=False,
        )

    async def aclose(self) -> None:
        await self._http.aclose()

    async def get(self, path: str, **query: Any) -> Any:
        return await self.request("GET", path, query=query, idempotent=True)

    async def request(
        self,
        method: str,
        path: str,
        *,
        idempotent: bool,
        query: Mapping[str, Any] | None = None,
        body: bytes | None = None,
        headers: Mapping[str, str] | None = None,
        wait: float = 0,
    ) -> Any:
        """The answer's JSON. What is not `idempotent` is sent again only if it cannot have taken effect."""
        timeout = httpx.Timeout(RESPONSE_TIMEOUT + wait, connect=CONNECT_TIMEOUT)
        given = {name: value for name, value in (query or {}).items() if value is not None}
        try:
            request = self._http.build_request(
                method, path, params=given, content=body, headers=headers, timeout=timeout
            )
        except (UnicodeError, httpx.InvalidURL) as cause:
            raise ClientError("MALFORMED", f"this cannot be sent: {cause}") from None
        deadline = math.inf
        attempt = 0
        while True:
            attempt += 1
            pause = retry_delay(attempt)
            try:
                response = await self._http.send(request)
            except httpx.RequestError as cause:
                unsent = isinstance(cause, httpx.ConnectError | httpx.ConnectTimeout)
                self._reached |= not unsent
                # A server that has never been reached is likelier to be a wrong address than a restart.
                error, again = self._endpoint.unreachable(cause), self._reached and (idempotent or unsent)
            else:
                self._reached = True
                if response.is_success:
                    return loads(response.content)
                error = http_error(response.status_code, response.content)
                again = error.status == 429 or (idempotent and error.status in RETRYABLE)
                asked = response.headers.get("retry-after", "")
                pause = max(pause, float(asked) if asked.isdecimal() else 0)
            deadline = min(deadline, trio.current_time() + self._retry_timeout)
            if not again or trio.current_time() + pause > deadline:
                raise error
            await trio.sleep(pause)
