"""The ways in which servers of one protocol differ, and the refusals by which they tell us."""

import hashlib
import json
import re
from collections.abc import Iterator, Mapping
from typing import Any, Literal, Self
from urllib.parse import urlsplit

import attrs

from xmlpipeline.settings.models import DEFAULT_OUTPUT_TOKENS, ModelSpec, Quirk

Api = Literal["chat", "responses", "messages"]

MAX_OUTPUT_TOKENS = 65_536
"""The highest that an output limit rises by itself."""

MAX_REFUSED_SCHEMAS = 1000

_HOSTED = (".openai.com", ".azure.com", ".anthropic.com")


@attrs.frozen(kw_only=True)
class Dialect:
    """How to word a request for one alias: what its settings say, and what its refusals have added."""

    api: Api = "chat"
    hosted: bool = False
    """The server is the provider's own, and so has all of its protocol."""
    quirks: frozenset[Quirk] = frozenset()
    cache: bool = True
    omitted: frozenset[str] = frozenset()
    """Keys of a request that the server does not take."""
    structured_output: bool | None = None
    refused_schemas: tuple[str, ...] = ()
    """Digests of the schemas that its structured output does not take."""
    output_limit: int = DEFAULT_OUTPUT_TOKENS
    output_ceiling: int = MAX_OUTPUT_TOKENS
    room: int | None = None
    """The tokens, by our estimate, that a prompt should keep to, if the server has found one too long."""

    @classmethod
    def of(cls, spec: ModelSpec) -> Self:
        return cls(
            api="messages" if spec.provider == "anthropic" else spec.api or "chat",
            hosted=not spec.url or (urlsplit(spec.url).hostname or "").endswith(_HOSTED),
            quirks=frozenset(spec.quirks),
            cache=spec.cache,
            structured_output=spec.structured_output,
            output_limit=spec.max_output_tokens,
            output_ceiling=spec.fixed_output_tokens or MAX_OUTPUT_TOKENS,
        )

    def enforces(self, schema: Mapping[str, Any], tools_needed: bool) -> bool:
        """Whether to ask for structured output. Local servers that are asked for it call no tool."""
        wanted = self.hosted or not tools_needed if self.structured_output is None else self.structured_output
        return wanted and _digest(schema) not in self.refused_schemas


@attrs.frozen
class Remedy:
    """A change to a dialect that answers a refusal."""

    changes: Mapping[str, Any]
    setting: str
    """What the alias would need in its entry to spare the refused call."""

    def apply(self, dialect: Dialect) -> Dialect:
        return attrs.evolve(dialect, **self.changes)


_UNKNOWN = r"unsupported|not supported|not permitted|extra_forbidden|unknown|unrecognized|unexpected"
_QUIRKS: dict[Quirk, str] = {
    "max_completion_tokens": r"use \W*max_completion_tokens",
    "short_call_ids": r"tool call id.{0,200}(length of 9|length 9)",
    "alternating_roles": r"unexpected role \W*user\W* after role|roles must alternate",
    "placeholder_signatures": r"missing a \W*thought_signature",
    "placeholder_reasoning": (
        r"reasoning_content.{0,80}(must be passed back|is missing)|missing \W*reasoning_content"
    ),
    "no_reasoning": rf"^(?=.*messages)(?=.*(reasoning(_content)?\b|extra_content))(?=.*({_UNKNOWN}))",
}
_OPTIONAL_KEYS = {
    "stream_options": r"stream_options",
    "include": r"encrypted content is not supported|\Wparam\W+include\b",
}
_SCHEMA = r"response_format|json_schema|output_config|output_format|text\.format|structured.output|grammar"
_THIS_SCHEMA = r"invalid schema|too (complex|large|many)|grammar|recursi"
_OUTPUT_LIMIT = r"max_?(completion_|output_?)?tokens"


def remedy_for(
    said: str, status: int, dialect: Dialect, spec: ModelSpec, schema: Mapping[str, Any] | None
) -> Remedy | None:
    """The remedy that a refusal names, unless it is in use. `schema` is that of the structured output."""
    named = (*_remedies(said, dialect, spec), *_schema_remedies(said, status, dialect, schema))
    return next((remedy for remedy in named if remedy.apply(dialect) != dialect), None)


def _remedies(said: str, dialect: Dialect, spec: ModelSpec) -> Iterator[Remedy]:
    if dialect.api == "chat" and spec.api is None and _says(said, r"v1/responses|responses api"):
        yield Remedy({"api": "responses"}, "api: responses")
    for quirk, pattern in _QUIRKS.items():
        if dialect.api == "chat" and _says(said, pattern):
            quirks = dialect.quirks | {quirk}
            yield Remedy({"quirks": quirks}, f"quirks: [{', '.join(sorted(quirks))}]")
    for key, pattern in _OPTIONAL_KEYS.items():
        if key not in spec.options and _says(said, pattern):
            yield Remedy({"omitted": dialect.omitted | {key}}, f"options: {{{key}: null}}")
    if _says(said, r"cache_control|prompt_cache_key"):
        yield Remedy({"cache": False}, "cache: false")
    raised = spec.fixed_output_tokens is None and dialect.output_limit > DEFAULT_OUTPUT_TOKENS
    if raised and _says(said, _OUTPUT_LIMIT):
        numbers = map(int, re.findall(r"\b\d{4,6}\b", said))
        limit = max([DEFAULT_OUTPUT_TOKENS, *(n for n in numbers if n < dialect.output_limit)])
        yield Remedy({"output_limit": limit, "output_ceiling": limit}, f"max_output_tokens: {limit}")


def _schema_remedies(
    said: str, status: int, dialect: Dialect, schema: Mapping[str, Any] | None
) -> Iterator[Remedy]:
    if schema is None:
        return
    named = _says(said, _SCHEMA)
    if named and not _says(said, _THIS_SCHEMA):
        yield Remedy({"structured_output": False}, "structured_output: false")
    elif named or status in (400, 422):  # Some servers do not say what it is that they refuse.
        refused = (*dialect.refused_schemas, _digest(schema))[-MAX_REFUSED_SCHEMAS:]
        yield Remedy({"refused_schemas": refused}, "structured_output: false")


def more_output(dialect: Dialect) -> Remedy | None:
    """The remedy for an output limit that thinking has filled, if that limit may rise."""
    limit = min(4 * dialect.output_limit, dialect.output_ceiling)
    if limit <= dialect.output_limit:
        return None
    return Remedy({"output_limit": limit}, f"max_output_tokens: {limit}")


def refuses_reasoning(said: str) -> bool:
    """Whether a server has found fault with the signed or encrypted reasoning that it was sent back."""
    return _says(
        said,
        r"invalid \W*(signature|data)\W* in \W*(redacted_)?thinking|thinking.{0,80}cannot be modified"
        r"|bound to a different conversation|invalid_encrypted_content|encrypted content.{0,200}verified"
        r"|(invalid|corrupted) thought.signature|thought.signature is not valid",
    )


def _says(said: str, pattern: str) -> bool:
    return re.search(pattern, said, re.IGNORECASE | re.DOTALL) is not None


def _digest(schema: Mapping[str, Any]) -> str:
    return hashlib.sha256(json.dumps(schema).encode()).hexdigest()[:16]
