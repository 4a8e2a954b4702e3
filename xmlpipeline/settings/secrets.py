"""Keeps known secret values out of text."""

import json
import re
from collections.abc import Iterable, Iterator
from urllib.parse import quote, unquote
from xml.sax.saxutils import escape

import attrs

MASK = "***"

MIN_SECRET_LENGTH = 4
"""Masking anything shorter would garble ordinary text, and give the value away by doing so."""

_JSON_STRING = re.compile(r'"(?:[^"\\]++|\\.)*+"')


@attrs.frozen
class EnvSecret:
    """What a `*_env` key yields: the variable that it names, and that variable's value."""

    variable: str
    value: str = attrs.field(repr=False)


class Redactor:
    """Masks each secret as it is written plainly, and inside JSON, XML, a URL or a `repr`."""

    def __init__(self, secrets: Iterable[str] = ()) -> None:
        self.secrets = frozenset(secret for secret in secrets if len(secret) >= MIN_SECRET_LENGTH)
        forms = {form for secret in self.secrets for form in _spellings(secret)}
        self._forms = sorted(forms, key=len, reverse=True)

    def including(self, more: Iterable[str]) -> "Redactor":
        return Redactor([*self.secrets, *more])

    def __call__(self, text: str) -> str:
        for form in self._forms:
            text = text.replace(form, MASK)
        return text

    def in_json(self, text: str) -> str:
        """Mask JSON text string by string, which cannot break an escape or the structure."""
        # An escape can hide a secret from a search of the whole text.
        if not self._forms or ("\\" not in text and self(text) == text):
            return text
        return _JSON_STRING.sub(self._in_literal, text)

    def _in_literal(self, found: re.Match[str]) -> str:
        literal = found[0]
        text = json.loads(literal) if "\\" in literal else literal[1:-1]
        masked = self(text)
        return literal if masked == text else json.dumps(masked)


def _spellings(secret: str) -> set[str]:
    return {
        secret,
        json.dumps(secret)[1:-1],
        json.dumps(secret, ensure_ascii=False)[1:-1],
        escape(secret),
        quote(secret, safe="", errors="replace"),
        repr(secret)[1:-1],
    }


_SECRET_NAME = re.compile(
    r"(^|_)(\w*(PASSWORD|PASSWD|PASSPHRASE|SECRET|APIKEY)|KEY|TOKEN|PASS|CREDENTIALS?|AUTHORIZATION|COOKIE|SIG)($|_)"
)
_ABOUT_A_SECRET = re.compile(r"_(FILE|PATH|DIR|URL|ID|NAME|ENV|LIMIT|BUDGET|COUNT|TTL|TYPE|HEADER|FIELD)$")
_URL_PASSWORD = re.compile(r"://[^\s:/]{0,256}:([^\s/]{1,1024})@")
_URL_TOKEN = re.compile(r"https?://([^\s:/@]{16,1024})@")
_PARAMETER = re.compile(r"(?:[?&]|(?<!\S)--)([\w-]{1,64})=([^\s&#]+)")
_BEARER = re.compile(r"Bearer [\w.~+/=-]+", re.ASCII)
_FLAG_VALUES = frozenset({"true", "false", "none", "null", "enabled", "disabled", "required", "optional"})
"""`REQUIRE_API_KEY=true` holds no secret, and masking `true` everywhere would do harm."""


def looks_secret(name: str) -> bool:
    """True of `DB_PASSWORD` and `X-Api-Key`; false of `MAX_TOKENS` and `KEY_FILE`."""
    words = re.sub(r"[-.]|(?<=[a-z])(?=[A-Z])", "_", name[-100:]).upper()
    return bool(_SECRET_NAME.search(words)) and not _ABOUT_A_SECRET.search(words)


def _is_secret(name: str, value: str) -> bool:
    return looks_secret(name) and value.lower() not in _FLAG_VALUES


def secrets_in(text: str, name: str = "") -> Iterator[str]:
    """The credentials in URLs and `--flags=` in `text`; and all of it, if its `name` looks secret.

    A bearer token is a secret under any name.
    """
    value = text.strip()
    if name and (_is_secret(name, value) or _BEARER.fullmatch(value)):
        yield value
        scheme, _, credential = value.partition(" ")
        if scheme.lower() in ("bearer", "basic", "token"):
            yield credential
    if "://" in text or "--" in text:
        parameters = (value for key, value in _PARAMETER.findall(text) if _is_secret(key, value))
        for secret in (*_URL_PASSWORD.findall(text), *_URL_TOKEN.findall(text), *parameters):
            yield from (secret, unquote(secret))
