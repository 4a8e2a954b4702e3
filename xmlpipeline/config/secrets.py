"""Keeps known secret values out of text."""

import json
from collections.abc import Iterable
from urllib.parse import quote
from xml.sax.saxutils import escape

MASK = "***"

SHORTEST_SECRET = 4
"""Masking anything shorter would garble ordinary text, and give the value away by doing so."""


class Redactor:
    """Masks each secret as it is written plainly, and inside JSON, XML, a URL or a `repr`."""

    def __init__(self, secrets: Iterable[str] = ()) -> None:
        self.secrets = frozenset(secret for secret in secrets if len(secret) >= SHORTEST_SECRET)
        forms = {form for secret in self.secrets for form in _spellings(secret)}
        self._forms = sorted(forms, key=len, reverse=True)

    def including(self, more: Iterable[str]) -> "Redactor":
        return Redactor([*self.secrets, *more])

    def __call__(self, text: str) -> str:
        for form in self._forms:
            text = text.replace(form, MASK)
        return text


def _spellings(secret: str) -> set[str]:
    return {
        secret,
        json.dumps(secret)[1:-1],
        json.dumps(secret, ensure_ascii=False)[1:-1],
        escape(secret),
        quote(secret, safe="", errors="replace"),
        repr(secret)[1:-1],
    }
