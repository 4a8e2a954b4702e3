"""Tokens and cost, as every API shows them."""

from collections.abc import Sequence
from typing import Annotated

import attrs

from xmlpipeline import journal
from xmlpipeline.money import to_dollars


@attrs.frozen
class Usage:
    """Model calls, their tokens and their cost."""

    input_tokens: int
    output_tokens: int
    total_tokens: int
    calls: int
    estimated_calls: Annotated[int, "Calls whose tokens are estimated, because the provider reported none"]
    cached_input_tokens: Annotated[int, "The part of the input that was read from the provider's cache"]
    reasoning_tokens: Annotated[int, "The part of the output that the provider reported as reasoning"]
    cost: Annotated[float | None, "Dollars, for the calls that have a price. Null if it is unknown"]
    unpriced_calls: Annotated[int, "Calls that are not in the cost, because their price is unknown"]


def total_usage(rows: Sequence[journal.Usage]) -> Usage:
    total = journal.Usage.total(rows)
    return Usage(
        input_tokens=total.input_tokens,
        output_tokens=total.output_tokens,
        total_tokens=total.input_tokens + total.output_tokens,
        calls=total.calls,
        estimated_calls=total.estimated_calls,
        cached_input_tokens=total.cached_input_tokens,
        reasoning_tokens=total.reasoning_tokens,
        cost=to_dollars(total.nanodollars, total.unpriced_calls),
        unpriced_calls=total.unpriced_calls,
    )
