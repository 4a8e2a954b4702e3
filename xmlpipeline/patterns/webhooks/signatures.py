"""How senders sign their deliveries. Each check takes the secret and a request, or raises `BadSignature`."""

import hmac
import re
import time
from collections.abc import Callable, Iterable, Mapping
from typing import Literal

from standardwebhooks import Webhook, WebhookVerificationError

from xmlpipeline.patterns.webhooks.values import WebhookRequest

Scheme = Literal["stripe", "github", "standard"]

TOLERANCE = 300
"""Seconds by which a signed time may differ from ours. Stripe and Standard Webhooks both advise this."""


class BadSignature(Exception):
    """The request is not from the sender, or is too old. The message may be shown to whoever sent it."""


def check_stripe(secret: str, request: WebhookRequest) -> None:
    """`Stripe-Signature: t=TIME,v1=HEX`, with one `v1` for each secret while a secret is being replaced."""
    parts = [part.strip().partition("=") for part in _header(request, "Stripe-Signature").split(",")]
    signed_at = next((value for name, _, value in parts if name == "t"), "")
    if not re.fullmatch(r"[0-9]{1,12}", signed_at):
        raise BadSignature("the Stripe-Signature header has no time")
    offered = [value for name, _, value in parts if name == "v1"]
    _require_match(secret, f"{signed_at}.".encode() + request.body, offered)
    if abs(time.time() - int(signed_at)) > TOLERANCE:
        raise BadSignature(f"the signature's time is more than {TOLERANCE} s from the server's")


def check_github(secret: str, request: WebhookRequest) -> None:
    """`X-Hub-Signature-256: sha256=HEX`. GitHub signs no time."""
    algorithm, _, offered = _header(request, "X-Hub-Signature-256").partition("=")
    _require_match(secret, request.body, [offered] if algorithm == "sha256" else [])


def check_standard(secret: str, request: WebhookRequest) -> None:
    """Standard Webhooks' symmetric scheme."""
    names = ("webhook-id", "webhook-timestamp", "webhook-signature")
    headers = {name: _header(request, name) for name in names}
    try:
        Webhook(secret).verify(request.body, headers, json_parse=False)
    except WebhookVerificationError as error:
        raise BadSignature(f"the signature is refused: {str(error).lower()}") from None


CHECKS: Mapping[Scheme, Callable[[str, WebhookRequest], None]] = {
    "stripe": check_stripe,
    "github": check_github,
    "standard": check_standard,
}


def _header(request: WebhookRequest, name: str) -> str:
    if not (value := request.headers.get(name)):
        raise BadSignature(f"the header {name} is missing")
    return value


def _require_match(secret: str, signed: bytes, offered: Iterable[str]) -> None:
    expected = hmac.digest(secret.encode(errors="surrogateescape"), signed, "sha256").hex().encode()
    if not any(hmac.compare_digest(expected, each.encode()) for each in offered):
        raise BadSignature("the signature does not match the body and the secret")
