"""What a model charges: the `price` of its alias, or else the list that comes with genai-prices."""

from collections.abc import Callable, Mapping
from decimal import Decimal
from typing import TYPE_CHECKING, Annotated, Any, Protocol

import attrs

from xmlpipeline.money import to_nanodollars
from xmlpipeline.settings.base_types import Number

if TYPE_CHECKING:
    from genai_prices.types import ModelInfo, Provider

_Rate = Annotated[float, Number(minimum=0, maximum=10_000)]

_ANTHROPIC_CACHE_WRITE = Decimal("1.25")
_ANTHROPIC_CACHE_WRITE_1H = 2

_PRICED_OPTIONS = ("service_tier", "speed")
_OPEN_WEIGHTS = "gpt-oss"
"""The models on OpenAI's list that anybody may serve, at any price."""


class Tokens(Protocol):
    """The counts of one call. The input includes the cache's reads and writes, and those the 1h writes."""

    @property
    def input_tokens(self) -> int: ...
    @property
    def cached_input_tokens(self) -> int: ...
    @property
    def cache_write_tokens(self) -> int: ...
    @property
    def cache_write_1h_tokens(self) -> int: ...
    @property
    def output_tokens(self) -> int: ...
    @property
    def reasoning_tokens(self) -> int: ...


Pricing = Callable[[Tokens], int]
"""Gives the cost of one call, in nanodollars."""


@attrs.frozen(kw_only=True)
class Price:
    """Dollars for a million tokens."""

    input: _Rate
    output: _Rate
    cached_input: _Rate | None = None
    """For input that is read from the provider's cache. Left out: as `input`."""
    cache_write: _Rate | None = None
    """For input that is written to it. Left out: as `input`, or for anthropic 1.25 times that."""


def given_pricing(price: Price, provider: str) -> Pricing:
    plain, output = Decimal(str(price.input)), Decimal(str(price.output))
    read = plain if price.cached_input is None else Decimal(str(price.cached_input))
    write = plain * _ANTHROPIC_CACHE_WRITE if provider == "anthropic" else plain
    write = write if price.cache_write is None else Decimal(str(price.cache_write))
    write_1h = max(write, plain * _ANTHROPIC_CACHE_WRITE_1H)

    def cost(used: Tokens) -> int:
        millionths = (
            plain * (used.input_tokens - used.cached_input_tokens - used.cache_write_tokens)
            + read * used.cached_input_tokens
            + write * (used.cache_write_tokens - used.cache_write_1h_tokens)
            + write_1h * used.cache_write_1h_tokens
            + output * used.output_tokens
        )
        return to_nanodollars(millionths / 10**6)

    return cost


def listed_pricing(provider: str, url: str | None, name: str, options: Mapping[str, Any]) -> Pricing | None:
    """None for a model that is not on the list. The first call imports the list, which takes a while."""
    from genai_prices import Usage

    found = _find(provider, url, name.lower())
    if found is None:
        return None
    seller, model = found
    context = {key: str(options[key]) for key in _PRICED_OPTIONS if options.get(key)}

    def cost(used: Tokens) -> int:
        usage = Usage(
            input_tokens=used.input_tokens,
            cache_read_tokens=used.cached_input_tokens,
            cache_write_tokens=used.cache_write_tokens,
            cache_write_1h_tokens=used.cache_write_1h_tokens,
            output_tokens=used.output_tokens,
            output_reasoning_tokens=used.reasoning_tokens,
        )
        return to_nanodollars(model.calc_price(usage, seller, price_context=context).total_price)

    # An entry without a price for tokens says nothing of what they cost, unless its name does.
    priced = model.calc_price(Usage(input_tokens=1, output_tokens=1), seller).total_price > 0
    return cost if priced or name.endswith(":free") else None


def _find(provider: str, url: str | None, name: str) -> "tuple[Provider, ModelInfo] | None":
    # The list that was installed, whatever newer one a handler may have had the library download.
    from genai_prices.data import providers
    from genai_prices.data_snapshot import DataSnapshot

    prices = DataSnapshot(providers, from_auto_update=False)
    try:
        sellers = [prices.find_provider(None, None if url else provider, url)]
    except LookupError:  # An address that is not on the list: a gateway to a maker's own model, at best.
        makers = () if name.startswith(_OPEN_WEIGHTS) else ("openai", "anthropic")
        sellers = [prices.find_provider(None, maker, None) for maker in makers]
    for seller in sellers:
        if model := seller.find_model(name, all_providers=providers):
            return seller, model
    return None
