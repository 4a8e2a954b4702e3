"""The `models:` and `mcp:` sections, and the keys of an agent that a model drives."""

import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal

import attrs

from xmlpipeline.settings.base_types import Choice, Number
from xmlpipeline.settings.field_types import (
    AGENT,
    Count,
    Delay,
    Duration,
    ModelRef,
    Prompt,
    Reference,
    SecretVariable,
    Url,
)
from xmlpipeline.settings.load_context import LoadContext, Section
from xmlpipeline.settings.mistakes import Mistake, quoted
from xmlpipeline.settings.nodes import ScalarNode
from xmlpipeline.settings.prices import Price, Pricing, given_pricing, listed_pricing
from xmlpipeline.settings.secrets import EnvSecret

ModelProtocol = Literal["native", "xml"]
Quirk = Literal[
    "max_completion_tokens",
    "short_call_ids",
    "alternating_roles",
    "placeholder_signatures",
    "placeholder_reasoning",
    "no_reasoning",
]

DEFAULT_OUTPUT_TOKENS = 4096

_DEFAULT_KEY_VARIABLES = {"openai": "OPENAI_API_KEY", "anthropic": "ANTHROPIC_API_KEY"}
_API_PATHS = {"openai": ("/chat/completions", "/responses"), "anthropic": ("/v1", "/v1/messages")}
_RESERVED_OPTIONS = ("messages", "tools", "system", "stream", "model", "max_tokens", "max_completion_tokens")
_RESERVED_FOR_RESPONSES = ("input", "instructions", "max_output_tokens", "previous_response_id")
_HEADER_NAME = re.compile(r"[\w!#$%&'*+.^`|~-]+", re.ASCII)
_FRAMING_HEADERS = ("content-length", "content-type", "transfer-encoding")


class _ModelKey(SecretVariable):
    def parse(self, text: str, context: LoadContext) -> EnvSecret:
        if context.offline and not context.env.get(text):
            context.env.assumed.add(text)
            return EnvSecret(text, "")
        key = super().parse(text, context)
        if not (key.value.isascii() and key.value.isprintable()):
            raise Mistake(f"the environment variable {text!r} holds characters that no API key has")
        return key


class _Provider(Choice):
    def parse(self, text: str, context: LoadContext) -> object:
        try:
            return super().parse(text, context)
        except Mistake as mistake:
            if not context.suggest(text, _API_PATHS):
                mistake.problem += "; for a server such as Ollama, write openai and give its base_url"
            raise


@attrs.frozen(kw_only=True)
class Deadlines:
    """The time limits of one attempt at a model call."""

    first_byte: Duration = 120.0
    idle: Duration = 60.0
    total: Duration = 600.0


@attrs.frozen(kw_only=True)
class ModelRetry:
    attempts: Count = 4
    backoff: Delay = 1.0
    max_wait: Duration = 60.0
    """The longest wait between attempts. A provider that asks for more is given up on."""


@attrs.frozen(kw_only=True)
class ModelSpec:
    """One entry of `models:`."""

    provider: Annotated[Literal["openai", "anthropic"], _Provider(("openai", "anthropic"))]
    model: str
    base_url: Url | None = None
    """Any server that speaks the provider's protocol. Left out: the provider's own service."""
    api_key_env: Annotated[EnvSecret | None, _ModelKey()] = None
    """Left out: no key is sent to a base_url, and the provider's usual variable serves otherwise."""
    headers: Mapping[str, str] = attrs.field(factory=dict, repr=False)
    """Sent with each request. Credentials among them are secrets."""
    api: Literal["chat", "responses"] | None = None
    """For openai. Left out: chat, until the server's refusal asks for the other."""
    fallback: tuple[ModelRef, ...] = ()
    protocol: ModelProtocol = "native"
    """xml is for models that have no tool calls of their own."""
    fixed_output_tokens: Count | None = attrs.field(default=None, alias="max_output_tokens")
    """Left out: 4096, and more once thinking has filled that."""
    context_window: Count = 128_000
    cache: bool = True
    """Whether to ask the provider to cache prompts."""
    structured_output: bool | None = None
    """Whether the provider is to enforce a reply's schema. Left out: wherever that leaves tools usable."""
    quirks: tuple[Quirk, ...] = ()
    """What this server needs. Each is also learnt from a refusal, at the price of that call."""
    options: Mapping[str, Any] = attrs.field(factory=dict)
    """Laid over the body of each request."""
    timeout: Deadlines = Deadlines()
    retry: ModelRetry = ModelRetry()
    concurrency: Count = 16
    requests_per_minute: Count | None = None
    tokens_per_minute: Count | None = None
    price: Price | None = None
    """Dollars for a million tokens. Left out: the model's list price, if genai-prices knows it."""

    @property
    def api_key(self) -> str | None:
        return self.api_key_env.value if self.api_key_env else None

    @property
    def url(self) -> str | None:
        """Where requests go, as the official clients decide it; None for the provider's own service."""
        return self.base_url or os.environ.get(f"{self.provider.upper()}_BASE_URL")

    @property
    def max_output_tokens(self) -> int:
        """The limit of a reply, until thinking has filled it."""
        return self.fixed_output_tokens or DEFAULT_OUTPUT_TOKENS

    def check(self, section: Section) -> None:
        if self.base_url is None and self.api_key_env is None:
            try:
                usual = _ModelKey().parse(_DEFAULT_KEY_VARIABLES[self.provider], section.context)
                object.__setattr__(self, "api_key_env", usual)  # Nobody else has seen this instance yet.
            except Mistake as mistake:
                section.report(f"this model needs a key, and {mistake.problem}", "provider")
        if self.fixed_output_tokens and self.fixed_output_tokens >= self.context_window:
            section.report("this leaves no room for a prompt in the context_window", "max_output_tokens")
        for ending in _API_PATHS[self.provider]:
            if (self.base_url or "").rstrip("/").endswith(ending):
                section.report(f"leave out the {ending} at its end; the client adds that", "base_url")
        if self.api and self.provider != "openai":
            section.report("only the provider openai has more than one API", "api")
        check_options(self.options, section, "options")
        for key in _RESERVED_FOR_RESPONSES:
            if self.api == "responses" and key in self.options:
                section.report(f"{key!r} is filled in for each request", "options", key)
        self._check_headers(section)

    def _check_headers(self, section: Section) -> None:
        for name, given in self.headers.items():
            value = given.strip()
            if not _HEADER_NAME.fullmatch(name):
                section.report("this is not the name of an HTTP header", "headers", name)
            elif name.lower() in _FRAMING_HEADERS:
                section.report(f"{name!r} is filled in for each request", "headers", name)
            elif not (value.isascii() and value.isprintable()):
                section.report("its value holds characters that no HTTP header may have", "headers", name)

    def check_in(self, organism: Any, section: Section) -> None:
        budgets = [key for key in ("max_cost", "max_user_cost") if getattr(organism.limits, key) is not None]
        if not budgets or self.pricing():
            return
        name = section.node.entries["model"].value
        if section.context.offline and isinstance(name, ScalarNode) and "${" in name.text:
            return  # Where no model is called, a variable need not hold a real name.
        section.report(
            f"limits.{budgets[0]} needs a price, and none is known for {quoted(self.model)}; add "
            "`price: {input: 1.25, output: 10}` with its dollars for a million tokens, or 0 if it is free",
            "model",
        )

    def pricing(self) -> Pricing | None:
        """None if the price is unknown. It may have to load the list of prices, so keep it off the loop."""
        if self.price:
            return given_pricing(self.price, self.provider)
        return listed_pricing(self.provider, self.url, self.model, self.options)


def check_options(options: Mapping[str, Any], section: Section, *path: str) -> None:
    """Report each key of `options`, found at `path`, that would replace a part of the request itself."""
    for key in options:
        if key in _RESERVED_OPTIONS:
            advice = "; set max_output_tokens" if key.startswith("max_") else ""
            advice += ", and quirks: [max_completion_tokens]" if key == "max_completion_tokens" else ""
            section.report(f"{key!r} is filled in for each request{advice}", *path, key)


@attrs.frozen(kw_only=True)
class McpServerSpec:
    """One entry of `mcp:`."""

    command: tuple[str, ...] = ()
    env: Mapping[str, str] = attrs.field(factory=dict, repr=False)
    cwd: Path | None = None
    url: Url | None = None
    headers: Mapping[str, str] = attrs.field(factory=dict, repr=False)
    tools: tuple[str, ...] = ("*",)
    """Those that become agents."""
    approval: bool | tuple[str, ...] = False
    """Whether a person lets each call through: for every tool, or for those listed."""
    timeout: Duration = 60.0
    """For the server to start, and for each call."""

    def check(self, section: Section) -> None:
        if bool(self.command) == bool(self.url):
            section.report("an MCP server needs either a 'command' or a 'url'")
            return
        if len(self.command) == 1 and re.match(r"[\w.-]+ ", self.command[0]):
            advice = "write the program and each argument as items of a list, such as [python, server.py]"
            section.report(f"no shell is used, so {advice}", "command")
        kind, foreign = ("url", ("env", "cwd")) if self.url else ("command", ("headers",))
        for key in filter(section.given, foreign):
            section.report(f"{key!r} means nothing to a server that has a {kind!r}", key)


@attrs.frozen(kw_only=True)
class ModelDriven:
    """The settings of an agent that a model drives. They are written as keys of the agent itself."""

    model: ModelRef
    prompt: Prompt = ""
    handoffs: tuple[Annotated[str, Reference(AGENT)], ...] = ()
    """The agents to which the model may hand the conversation over."""
    protocol: ModelProtocol | None = None
    """None leaves it to the alias."""
    max_iterations: Count = 25
    """Model calls for one message."""
    max_repairs: Annotated[int, Number(minimum=0, whole=True)] = 2
    """How many invalid replies in a row are fed back before the step fails."""
    max_tool_output: Count = 20_000
    """Characters of a tool's result that the model is shown."""
