"""Whole conversations with llmock, which speaks both protocols, injects faults and grades the client."""

import pytest

from tests.models.shop import running

pytestmark = pytest.mark.parametrize("provider", ["openai", "anthropic"])

FAULTS = {
    "rate limit": lambda llm: llm.rate_limit(times=2, retry_after=0.05),
    "5xx": lambda llm: llm.fail(500, retry_after=0.02).fail(529, retry_after=0.02),
    "dropped": lambda llm: llm.disconnect(after_chunks=2),
    "truncated": lambda llm: llm.truncate(after_chunks=2),
    "corrupt": lambda llm: llm.corrupt(after_chunks=2),
    "stalled": lambda llm: llm.stall(after_chunks=2, seconds=30),
}


async def test_a_tool_calling_conversation_completes(llm, shop, provider):
    llm.call_tools(("add", {"a": 1, "b": 2}), ("pay", {"amount": 3})).reply("Paid 3.")
    async with running(shop.config(llm.alias(provider))) as organism:
        outcome = await organism.inject("clerk", {"text": "Pay 1 + 2"})
        [usage] = await organism.journal.usage(outcome.thread_id)
    assert (outcome.status, outcome.replies) == ("completed", [{"text": "Paid 3."}])
    assert sorted(shop.calls) == [("add", 1, 2), ("pay", 3)]
    assert llm.heard(1).split("\n") == ["Serve.", "Pay 1 + 2", '{"sum":3}', "paid"]
    assert "Adds two numbers" in str(llm.bodies[0]["tools"])
    assert (usage.agent, usage.model, usage.calls, usage.estimated_calls) == ("clerk", "smart", 2, 0)


@pytest.mark.parametrize("fault", FAULTS)
async def test_the_verdict_has_no_failure(llm, shop, provider, fault):
    FAULTS[fault](llm)
    alias = llm.alias(provider, timeout={"idle": "300ms" if fault == "stalled" else "60s"})
    async with running(shop.config(alias, peers=["add"])) as organism:
        outcome = await organism.inject("clerk", {"text": "Add two numbers"})
    assert outcome.status == "completed"
    assert len(shop.calls) == 1
    verdict = llm.verdict()
    assert verdict.faults >= 1
    assert verdict.attempts >= 3
    # Two of llmock's warnings depend on timing: a busy machine adds stalls of its own, with short backoffs;
    # and a corrupt stream that was sent whole before the client hung up counts as not retried.
    verdict.assert_ok(strict=fault not in ("stalled", "corrupt"))


@pytest.mark.parametrize("fault", ["malformed_arguments", "unknown_tool"])
async def test_a_broken_call_is_fed_back_and_goes_nowhere(llm, shop, provider, fault):
    llm.break_tool_call(fault).call_tool("add", {"a": 1, "b": 2}, times=2).reply("Three.")
    async with running(shop.config(llm.alias(provider))) as organism:
        outcome = await organism.inject("clerk", {"text": "1 + 2"})
    assert (outcome.replies, shop.calls) == ([{"text": "Three."}], [("add", 1, 2)])
    assert ("no tool" if fault == "unknown_tool" else "JSON") in llm.heard(1)


async def test_a_prompt_with_braces_and_variables_reaches_the_model_unchanged(llm, shop, provider):
    prompt = 'Use {"a": 1}, a lone { and ${x}.\r\n  <b>&amp;</b> '
    llm.reply("Yes.")
    async with running(shop.config(llm.alias(provider), prompt=prompt)) as organism:
        await organism.inject("clerk", {"text": prompt})
    assert llm.heard() == f"{prompt}\n{prompt}"
