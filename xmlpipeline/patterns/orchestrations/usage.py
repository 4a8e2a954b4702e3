"""The tokens and dollars that a run, or one delegation of it, has cost."""

from collections.abc import Mapping, Sequence
from typing import Annotated, Any

import attrs

from xmlpipeline.money import to_dollars, to_nanodollars
from xmlpipeline.patterns.kernel import Journal, Usage
from xmlpipeline.patterns.orchestrations.records import COORDINATOR
from xmlpipeline.patterns.records import all_events


@attrs.frozen
class TokenUsage:
    prompt_tokens: int = 0
    completion_tokens: int = 0
    total_tokens: int = 0
    cached_input_tokens: int = 0
    reasoning_tokens: int = 0
    cost: Annotated[float | None, "Dollars, for the calls that have a price. Null if it is unknown"] = None
    unpriced_calls: int = 0


async def of_run(journal: Journal, run_id: str) -> TokenUsage:
    return _total(await journal.usage(run_id))


async def of_actor(journal: Journal, run_id: str, address: str) -> TokenUsage:
    """The tokens spent on the coordinator's message to `address`, and on all that it caused."""
    calls = [event.fields for event in await all_events(journal, run_id, ["model_call"])]
    if all(call["agent"] == COORDINATOR for call in calls):
        return _total([])
    caused = await journal.caused_by(run_id, COORDINATOR, address)
    return _total([_row(call["usage"]) for call in calls if call["message_id"] in caused])


def _row(shown: Mapping[str, Any]) -> Usage:
    """The usage of a `model_call` event. One of journal format 1 has only its input and its output."""
    cost = shown.get("cost")
    names = "input_tokens", "output_tokens", "cached_input_tokens", "reasoning_tokens"
    tokens = {name: shown.get(name, 0) for name in names}
    return Usage("", "", **tokens, nanodollars=to_nanodollars(cost or 0), priced_calls=int(cost is not None))


def _total(rows: Sequence[Usage]) -> TokenUsage:
    used = Usage.total(rows)
    return TokenUsage(
        prompt_tokens=used.input_tokens,
        completion_tokens=used.output_tokens,
        total_tokens=used.input_tokens + used.output_tokens,
        cached_input_tokens=used.cached_input_tokens,
        reasoning_tokens=used.reasoning_tokens,
        cost=to_dollars(used.nanodollars, used.unpriced_calls),
        unpriced_calls=used.unpriced_calls,
    )
