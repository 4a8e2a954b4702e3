"""The organism's model aliases, each with its client and its limits."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING

import attrs
import trio

from xmlpipeline.errors import suggestion
from xmlpipeline.models.chat import ModelError
from xmlpipeline.models.limiter import Gate
from xmlpipeline.models.providers.base import Provider
from xmlpipeline.settings.models import ModelSpec

if TYPE_CHECKING:
    import httpx2


@attrs.frozen
class Alias:
    name: str
    spec: ModelSpec
    provider: Provider
    gate: Gate


class Aliases(dict[str, Alias]):
    """Those of one version of the config, by name."""


ProviderFactory = Callable[[str], Provider]
"""Gives what answers in place of each alias, in a test."""


def chain(name: str, aliases: Aliases) -> list[Alias]:
    """An alias and then its fallbacks, theirs included, each once."""
    if name not in aliases:
        raise ModelError(f"there is no model alias {name!r}{suggestion(name, aliases)}")
    names = [name]
    for member in names:
        names += [other for other in dict.fromkeys(aliases[member].spec.fallback) if other not in names]
    return [aliases[member] for member in names]


class Clients:
    """Makes aliases. They share one pool of connections, which outlives every reload."""

    def __init__(self, stand_in: ProviderFactory | None = None) -> None:
        self._stand_in = stand_in
        self._http: httpx2.AsyncClient | None = None

    async def aliases(self, specs: Mapping[str, ModelSpec], old: Mapping[str, Alias]) -> Aliases:
        """An alias that has not changed is kept, and with it the count of its recent requests."""
        aliases = Aliases()
        for name, spec in specs.items():
            if name in old and old[name].spec == spec:
                aliases[name] = old[name]
                continue
            # Importing a client takes a second or two, which a reload must not spend on the event loop.
            provider = (
                self._stand_in(name) if self._stand_in else await trio.to_thread.run_sync(self._connect, spec)
            )
            gate = Gate(spec.concurrency, spec.requests_per_minute, spec.tokens_per_minute)
            aliases[name] = Alias(name, spec, provider, gate)
        return aliases

    def _connect(self, spec: ModelSpec) -> Provider:
        import httpx2

        if self._http is None:
            # Each alias's gate bounds the connections, and its deadlines bound the waits.
            limits = httpx2.Limits(max_connections=None, max_keepalive_connections=64)
            self._http = httpx2.AsyncClient(limits=limits, timeout=None)
        if spec.provider == "anthropic":
            from xmlpipeline.models.providers.anthropic import AnthropicProvider

            return AnthropicProvider(spec, self._http)
        from xmlpipeline.models.providers.openai import OpenAIProvider

        return OpenAIProvider(spec, self._http)

    async def aclose(self) -> None:
        if self._http is not None:
            with trio.move_on_after(5, shield=True):
                await self._http.aclose()
