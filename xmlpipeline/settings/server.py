"""The `server:` and `auth:` sections."""

import ipaddress
import os
import re
import ssl
from collections.abc import Iterable
from functools import cached_property
from pathlib import Path
from typing import Annotated, Any, Literal
from urllib.parse import urlsplit

import attrs

from xmlpipeline.settings.base_types import Matching, Number, Text
from xmlpipeline.settings.field_types import Count, Duration, FilePath, SecretEnv, Size, Url
from xmlpipeline.settings.load_context import LoadContext, Section
from xmlpipeline.settings.nodes import MappingNode, Node
from xmlpipeline.settings.reader import StructType

RoleName = Literal["user", "viewer", "operator", "admin"]

MIN_JWT_SECRET_BYTES = 32
"""In bytes. RFC 7518 requires a key as long as the hash, and a shorter one can be guessed from any token."""


class _Host(Text):
    expected = "a host name or an IP address, with no scheme or port"

    def parse(self, text: str, context: LoadContext) -> str:
        if re.fullmatch(r"[\w-][\w.-]*", text):
            return text.lower()
        try:
            return str(ipaddress.IPv6Address(text.removeprefix("[").removesuffix("]")))
        except ValueError:
            raise self.mismatch() from None


class _Origin(Text):
    """A web origin, spelt as a browser spells it, so that it can be compared with the header."""

    expected = "an origin: a scheme, a host and perhaps a port, such as https://app.example.com"

    def parse(self, text: str, context: LoadContext) -> str:
        origin = text.lower().removesuffix("/")
        if not re.fullmatch(r"[a-z][a-z0-9+.-]*://([\w.-]+|\[[0-9a-f:.]+\])(:[0-9]{1,5})?", origin):
            raise self.mismatch()
        default_port = {"http": ":80", "https": ":443"}.get(origin.partition(":")[0], "")
        return origin.removesuffix(default_port)


class _Network(Text):
    expected = "an IP address, or a network such as 10.0.0.0/8"

    def parse(self, text: str, context: LoadContext) -> ipaddress.IPv4Network | ipaddress.IPv6Network:
        try:
            return ipaddress.ip_network(text, strict=False)
        except ValueError:
            raise self.mismatch() from None

    def stand_ins(self) -> Iterable[str]:
        return ["192.0.2.1"]


class _SecretFile(FilePath):
    """A file that is put in place where the organism is deployed, and that an offline load goes without."""

    def parse(self, text: str, context: LoadContext) -> Path:
        return FilePath(must_be_file=not context.offline).parse(text, context)


@attrs.frozen(kw_only=True)
class Tls:
    """The server's certificate and key. They are checked against each other on load."""

    cert: Annotated[Path, _SecretFile()]
    """A certificate chain, in PEM form."""
    key: Annotated[Path, _SecretFile()]
    """Its private key, in PEM form and with no passphrase."""

    @cached_property
    def context(self) -> ssl.SSLContext:
        """The two files as they were at the load. Raises `OSError`."""
        context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
        context.minimum_version = ssl.TLSVersion.TLSv1_2
        # With no password given, OpenSSL would stop to ask for one at the terminal.
        context.load_cert_chain(self.cert, self.key, password="")
        return context

    def check(self, section: Section) -> None:
        if section.context.offline and not (os.path.isfile(self.cert) and os.path.isfile(self.key)):
            return
        try:
            _ = self.context
        except ssl.SSLError as error:
            if error.reason == "KEY_VALUES_MISMATCH":
                section.report("this is not the key of the certificate", "key")
            else:
                section.report("tls needs a certificate and a key with no passphrase, both in PEM form")
        except OSError as error:
            section.report(f"the certificate or its key cannot be read: {error.strerror}")


@attrs.frozen(kw_only=True)
class RateLimit:
    """A limit on the requests from one client in each period."""

    requests: Count
    per: Duration = 60.0


@attrs.frozen(kw_only=True)
class ServerSpec:
    host: Annotated[str | None, _Host()] = None
    """The address to listen on. Left out, a flag or the default applies."""
    port: Annotated[int | None, Number(minimum=0, maximum=65535, whole=True)] = None
    """0 picks a free port. Left out, a flag, ENSEMBLE_PORT or the default applies."""
    tls: Tls | None = None
    origins: tuple[Annotated[str, _Origin()], ...] = ()
    """Web pages that may call the API."""
    hosts: tuple[Annotated[str, _Host()], ...] = ()
    """Further names by which clients may reach the server."""
    rate_limit: RateLimit | None = None
    max_body: Size | None = None
    """The largest request. Left out, it follows from limits.max_payload."""
    max_connections: Count = 2048
    trusted_proxies: tuple[Annotated[ipaddress.IPv4Network | ipaddress.IPv6Network, _Network()], ...] = ()
    """The addresses or networks of proxies whose X-Forwarded-For is believed."""


@attrs.frozen(kw_only=True)
class ApiKey:
    key_env: SecretEnv
    role: RoleName
    name: Annotated[str | None, Matching(r"\S.{0,199}", "a name of up to 200 characters")] = None
    """Who uses the key, as history shows it. Left out, it is the name of the variable."""


@attrs.frozen(kw_only=True)
class JwtSpec:
    secret_env: SecretEnv | None = None
    jwks_url: Url | None = None
    issuer: str | None = None
    audience: str | None = None
    role_claim: str = "role"
    """The claim that holds the role: its name, or a dotted path such as realm_access.roles."""
    default_role: RoleName | None = None
    """The role of a token that names none. Left out, such a token is refused."""

    def check(self, section: Section) -> None:
        if (self.secret_env is None) == (self.jwks_url is None):
            section.report("jwt needs either 'secret_env' or 'jwks_url', and not both")
        if self.secret_env and len(self.secret_env.value.encode(errors="replace")) < MIN_JWT_SECRET_BYTES:
            problem = f"{self.secret_env.variable} must hold at least {MIN_JWT_SECRET_BYTES} bytes"
            section.report(f"{problem}; `openssl rand -hex 32` makes such a secret", "secret_env")
        if self.jwks_url and not _is_tamper_proof(self.jwks_url):
            section.report("jwks_url must start with https://, unless its host is this machine", "jwks_url")


def _is_tamper_proof(url: str) -> bool:
    parts = urlsplit(url)
    return parts.scheme == "https" or parts.hostname in ("localhost", "127.0.0.1", "::1")


@attrs.frozen(kw_only=True)
class AuthSpec:
    keys: tuple[ApiKey, ...] = ()
    jwt: JwtSpec | None = None

    def check(self, section: Section) -> None:
        if not self.keys and self.jwt is None and not section.failed:
            section.report("auth needs 'keys' or 'jwt'; with neither, nobody could get in")
        first_use: dict[str, ApiKey] = {}
        for index, key in enumerate(self.keys):
            first = first_use.setdefault(key.key_env.value, key)
            if first.role != key.role:
                problem = f"{key.key_env.variable} holds the same key as {first.key_env.variable}"
                section.report(f"{problem}, which has the role {first.role}", "keys", index)


class AuthType(StructType):
    """Leaves nothing out for being empty, or a variable that is not set could turn a check off."""

    def __init__(self) -> None:
        super().__init__(AuthSpec)

    def is_left_out(self, node: Node, context: LoadContext) -> bool:
        return False

    def convert(self, node: MappingNode, context: LoadContext) -> Any:
        context.keeps_empty = True
        try:
            return super().convert(node, context)
        finally:
            context.keeps_empty = False
