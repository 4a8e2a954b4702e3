"""The organism's model aliases, each with its client and its limits."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING

import attrs
import trio

from xmlpipeline.errors import suggestion
from xmlpipeline.models.chat import ModelError
from xmlpipeline.models.dialect import Dialect
from xmlpipeline.models.limiter import RateLimiter
from xmlpipeline.models.providers.base import Provider, note_request
from xmlpipeline.settings.models import ModelSpec
from xmlpipeline.settings.prices import Pricing

if TYPE_CHECKING:
    import httpx2


@attrs.define
class Alias:
    """One entry of `models:`, ready to be called."""

    name: str
    spec: ModelSpec
    provider: Provider
    limiter: RateLimiter
    pricing: Pricing | None = attrs.field(default=None, kw_only=True)
    """None if its price is unknown."""
    dialect: Dialect
    """With what its server's refusals have taught since the last reload."""


class Aliases(dict[str, Alias]):
    """The aliases of one version of the config, by name."""


ProviderFactory = Callable[[str], Provider]
"""A function from an alias's name to the provider that replaces the real one, in a test."""


def fallback_chain(name: str, aliases: Mapping[str, Alias]) -> list[Alias]:
    """An alias and then its fallbacks, theirs included, each once."""
    if name not in aliases:
        raise ModelError(f"there is no model alias {name!r}{suggestion(name, aliases)}")
    names = [name]
    for member in names:
        names += [other for other in dict.fromkeys(aliases[member].spec.fallback) if other not in names]
    return [aliases[member] for member in names]


class AliasFactory:
    """Makes aliases. They share one pool of connections, which outlives every reload."""

    def __init__(self, providers: ProviderFactory | None = None) -> None:
        self._providers = providers
        self._http: httpx2.AsyncClient | None = None

    async def build(self, specs: Mapping[str, ModelSpec], old: Mapping[str, Alias]) -> Aliases:
        """The aliases for `specs`. One that has not changed keeps its client and its count of requests."""
        aliases = Aliases()
        for name, spec in specs.items():
            if name in old and old[name].spec == spec:
                aliases[name] = attrs.evolve(old[name], dialect=Dialect.of(spec))
                continue
            if self._providers:
                provider = self._providers(name)
            else:
                # Importing a client takes a second or two, which a reload must not spend on the event loop.
                provider = await trio.to_thread.run_sync(self._connect, spec)
            limiter = RateLimiter(spec.concurrency, spec.requests_per_minute, spec.tokens_per_minute)
            # A test's virtual clock would jump while a thread loads the prices.
            pricing = spec.pricing() if self._providers else await trio.to_thread.run_sync(spec.pricing)
            aliases[name] = Alias(name, spec, provider, limiter, Dialect.of(spec), pricing=pricing)
        return aliases

    def _connect(self, spec: ModelSpec) -> Provider:
        import httpx2

        if self._http is None:
            # Each alias's limiter bounds the connections, and its deadlines bound the waits.
            limits = httpx2.Limits(max_connections=None, max_keepalive_connections=64)
            self._http = httpx2.AsyncClient(
                limits=limits, timeout=None, event_hooks={"request": [note_request]}
            )
        if spec.provider == "anthropic":
            from xmlpipeline.models.providers.anthropic import AnthropicProvider

            return AnthropicProvider(spec, self._http).attempt
        from xmlpipeline.models.providers.openai import OpenAIProvider

        return OpenAIProvider(spec, self._http).attempt

    async def aclose(self) -> None:
        if self._http is not None:
            with trio.move_on_after(5, shield=True):
                await self._http.aclose()
