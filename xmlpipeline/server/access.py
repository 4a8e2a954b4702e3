"""Access control. It follows the organism's current settings, so a reload takes effect at once."""

import time
from collections.abc import Callable
from contextlib import suppress

from werkzeug.datastructures import Headers

from xmlpipeline.server.credentials import InvalidCredential, Verifier, fingerprint
from xmlpipeline.server.origins import check_host, cors_headers
from xmlpipeline.server.proxies import client_address
from xmlpipeline.server.throttle import Throttle
from xmlpipeline.settings import OrganismSpec
from xmlpipeline.settings.server import RateLimit
from xmlpipeline.web.errors import HttpError, log, unauthorized
from xmlpipeline.web.grants import Grant, Role

FAILED_LOGINS = RateLimit(requests=10, per=60)
"""The limit on different wrong credentials from one address. One stale key counts once."""

UNDER_ANY_HOST = ("/health", "/api/v1/health")
"""A load balancer or a container's probe calls a node by its address."""


def read_credential(headers: Headers) -> str | None:
    credential = headers.get("x-api-key")
    if not credential:
        scheme, _, token = headers.get("authorization", "").partition(" ")
        credential = token.strip() if scheme.lower() == "bearer" else None
    # Headers are read as Latin-1, and keys are written in UTF-8.
    return credential.encode("latin-1").decode(errors="replace") if credential else None


class AccessControl:
    """The checks that every request and socket passes: origin, rate limit and credential."""

    def __init__(self, spec: Callable[[], OrganismSpec], *, loopback: bool) -> None:
        self._spec = spec
        self._loopback = loopback
        self._auth = spec().auth
        self._verifier = Verifier(self._auth) if self._auth else None
        self._failed_logins = Throttle(FAILED_LOGINS.requests, FAILED_LOGINS.per, "failed logins")
        self._rates: dict[tuple[str, bool], tuple[RateLimit, Throttle]] = {}

    @property
    def wants_credentials(self) -> bool:
        return self._current() is not None

    def address(self, peer: str, headers: Headers) -> str:
        """The address that a request is counted against."""
        trusted = self._spec().server.trusted_proxies
        return client_address(peer, headers.getlist("x-forwarded-for"), trusted) if trusted else peer

    def check_origin(self, headers: Headers, path: str) -> dict[str, str]:
        """Refuse a foreign `Host` or `Origin`, and give the CORS headers for a listed one."""
        server = self._spec().server
        host, origin = headers.get("host", ""), headers.get("origin")
        if (self._loopback or server.hosts) and path not in UNDER_ANY_HOST:
            check_host(host, server.hosts)
        return {} if origin is None else cors_headers(origin, host, server.origins)

    def check_rate(self, address: str, api: str, default: RateLimit | None, user: str | None = None) -> None:
        """Count a request against the organism's rate limit, or else against its API's own.

        An end user's requests count by who they are, since many may share an address.
        """
        configured = self._spec().server.rate_limit
        name, limit = ("", configured) if configured else (api, default)
        if limit is None:
            return
        by_name = user is not None
        known, throttle = self._rates.get((name, by_name), (None, None))
        if throttle is None or known != limit:
            throttle = Throttle(limit.requests, limit.per, "requests", by_name=by_name)
            self._rates[name, by_name] = limit, throttle
        throttle.check(user or address)
        throttle.count(user or address)

    async def authenticate(self, credential: str | None, address: str) -> Grant:
        verifier = self._current()
        if verifier is None:
            return Grant(Role.ADMIN, credential)
        if credential is None:
            raise unauthorized("send a key in X-API-Key, or a key or a JWT as a Bearer token")
        try:
            self._failed_logins.check(address)
        except HttpError:
            # A right key is refused too, or the guessing could simply go on. An end user's token is not:
            # many users may share the address, and a signature cannot be guessed.
            with suppress(HttpError):
                if (grant := await verifier.verify_token(credential)).user is not None:
                    return grant
            raise
        try:
            return await verifier.verify(credential)
        except InvalidCredential:
            self._failed_logins.count(address, fingerprint(credential))
            raise

    async def revalidate(self, grant: Grant) -> Grant:
        """An earlier grant, checked again. Raises a 401 if it has expired or been withdrawn.

        So it does if it has become another user's or none's, since an open stream shows what it began with.
        """
        renewed = await self._renewed(grant)
        if renewed.user != grant.user:
            raise unauthorized("the credential now has another role or name; connect again")
        return renewed

    async def _renewed(self, grant: Grant) -> Grant:
        verifier = self._current()
        if grant.expires <= time.time():
            raise unauthorized("the token has expired")
        if verifier is grant.verifier:
            return grant
        if verifier is None:
            return Grant(Role.ADMIN, grant.credential)
        if grant.credential is None:
            raise unauthorized("the organism now asks for a credential")
        return await verifier.verify(grant.credential)

    async def wait_until_revoked(self, grant: Grant, role: Role | None, users: bool) -> None:
        while grant.has(role, users):
            await grant.wait_for_recheck()
            try:
                grant = grant if role is None else await self.revalidate(grant)
            except HttpError:
                return

    def _current(self) -> Verifier | None:
        auth = self._spec().auth
        if auth is not self._auth:
            self._auth = auth
            if auth is None and not self._loopback:
                log.warning(
                    "The auth section is gone, but the server is not on loopback: keeping the old one"
                )
            elif auth is None:
                self._verifier = None
            elif self._verifier is None or self._verifier.auth != auth:
                self._verifier = Verifier(auth)
        return self._verifier
