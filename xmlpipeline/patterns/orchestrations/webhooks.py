"""Webhooks: where they may go, what of them is secret, and one attempt to deliver one."""

import hmac
import re
from collections.abc import Mapping
from typing import Any

import attrs

from xmlpipeline.errors import Malformed
from xmlpipeline.patterns.checks import between, sized
from xmlpipeline.patterns.kernel import now, to_iso
from xmlpipeline.patterns.orchestrations.config import Host, OrchestrationsSpec
from xmlpipeline.patterns.outbound import CallFailed, Outbound, encode
from xmlpipeline.settings.secrets import MASK, Redactor, secrets_in

_URL = re.compile(r"(https?)://([^/?#]*)([/?#].*)?", re.ASCII | re.IGNORECASE)
_HEADER_NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9_-]{0,99}")
_HEADER_VALUE = re.compile(r"[!-~]([ -~]*[!-~])?")
_RESERVED_HEADER = re.compile(
    r"host|connection|upgrade|expect|te|(content|transfer|proxy|x-xmlpipeline)-.*|accept-encoding",
    re.IGNORECASE,
)
_RETRYABLE_STATUSES = (408, 429)


@attrs.frozen(kw_only=True)
class WebhookConfig:
    url: str = attrs.field(validator=sized(1, 2000), repr=False)
    secret: str | None = attrs.field(default=None, validator=sized(1, 1000), repr=False)
    headers: dict[str, str] = attrs.field(factory=dict, validator=sized(0, 20), repr=False)
    timeout: float = attrs.field(default=10, validator=between(0.001, 300))
    retries: int = attrs.field(default=2, validator=between(0, 10))
    backoff: float = attrs.field(default=0.5, validator=between(0, 60))
    required: bool = False

    def __attrs_post_init__(self) -> None:
        for name, value in self.headers.items():
            if not _HEADER_NAME.fullmatch(name) or _RESERVED_HEADER.fullmatch(name):
                raise ValueError(f"headers cannot set {name[:100]!r}")
            if not _HEADER_VALUE.fullmatch(value):
                raise ValueError(f"the header {name} must be printable ASCII, with no space at either end")

    @property
    def redact(self) -> Redactor:
        credentials = [part for name, value in self.headers.items() for part in secrets_in(value, name)]
        return Redactor([self.secret or "", *self.headers.values(), *credentials, *secrets_in(self.url)])


def shown(config: Mapping[str, Any]) -> dict[str, Any]:
    """A webhook's config without its secret, the values of its headers, or credentials in its URL."""
    masked = {**config, "url": Redactor(secrets_in(config["url"]))(config["url"])}
    if config.get("secret"):
        masked["secret"] = MASK
    if "headers" in config:
        masked["headers"] = dict.fromkeys(config["headers"], MASK)
    return masked


def destination(url: str) -> Host:
    """The host and port that a post to `url` would connect to. Refuses all that parsers disagree on."""
    found = _URL.fullmatch(url)
    if not found or not url.isprintable() or " " in url or "\\" in url:
        raise Malformed("config.url: must start with http:// or https://, and hold no space or backslash")
    if "@" in found[2]:
        raise Malformed("config.url: must not hold a user or password; use config.headers")
    try:
        host = Host.parse(found[2])
    except ValueError:
        problem = "needs an ASCII host name or a plainly written IP address, and a port from 1 to 65535"
        raise Malformed(f"config.url: {problem}") from None
    return Host(host.name, host.port or (443 if found[1].lower() == "https" else 80))


def check_destination(url: str, spec: OrchestrationsSpec) -> None:
    """Raise `Malformed` unless the URL's host is allowed. Nothing is resolved or contacted."""
    if not spec.allows(host := destination(url)):
        raise Malformed(f"config.url: {host} is not among orchestrations.webhook_hosts")


async def post(outbound: Outbound, config: WebhookConfig, fields: Mapping[str, Any]) -> bytes:
    """The body of a 2xx reply. A `CallFailed` quotes no other reply's, which may echo part of a secret."""
    body = encode({**fields, "sent_at": to_iso(now())})
    headers = {
        **config.headers,
        "x-xmlpipeline-event": fields["event"],
        "x-xmlpipeline-delivery": fields["delivery_id"],
    }
    if config.secret is not None:
        signature = hmac.digest(config.secret.encode(), body, "sha256")
        headers["x-xmlpipeline-signature"] = f"sha256={signature.hex()}"
    try:
        return await outbound.post(config.url, body, headers, config.timeout)
    except CallFailed as failure:
        if failure.status is None:
            raise
        reason = f"HTTP {failure.status}" + (": redirects are not followed" if failure.status < 400 else "")
        raise CallFailed(
            reason, transient=failure.transient or failure.status in _RETRYABLE_STATUSES
        ) from None
