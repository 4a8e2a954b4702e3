"""The tokens that a run, or one delegation of it, has cost."""

import attrs

from xmlpipeline.patterns.kernel import Journal, Query
from xmlpipeline.patterns.orchestrations.records import COORDINATOR
from xmlpipeline.patterns.records import all_events


@attrs.frozen
class TokenUsage:
    prompt_tokens: int = 0
    completion_tokens: int = 0
    total_tokens: int = 0


async def of_run(journal: Journal, run_id: str) -> TokenUsage:
    return _sum([(used.input_tokens, used.output_tokens) for used in await journal.usage(run_id)])


async def of_actor(journal: Journal, run_id: str, address: str) -> TokenUsage:
    """The tokens spent on the coordinator's message to `address`, and on all that it caused."""
    calls = [event.fields for event in await all_events(journal, run_id, ["model_call"])]
    if all(call["agent"] == COORDINATOR for call in calls):
        return TokenUsage()
    caused: set[str] = set()
    seen = 0
    while page := (await journal.thread_messages(run_id, Query(limit=1000, offset=seen))).items:
        seen += len(page)
        for message in page:
            asked = (message.sender, message.recipient) == (COORDINATOR, address)
            if asked or message.parent_id in caused:
                caused.add(message.id)
    spent = [call["usage"] for call in calls if call["message_id"] in caused]
    return _sum([(used["input_tokens"], used["output_tokens"]) for used in spent])


def _sum(calls: list[tuple[int, int]]) -> TokenUsage:
    prompt, completion = sum(call[0] for call in calls), sum(call[1] for call in calls)
    return TokenUsage(prompt, completion, prompt + completion)
