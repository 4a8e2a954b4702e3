"""What calls cost, where that shows, and `limits.max_cost`."""

import pytest
import trio

from tests.cluster.rig import node
from tests.journal import format_1
from tests.models.raw_server import HANG, STREAM, delta, event, says, whole
from tests.models.shop import NOWHERE, events, running, until
from tests.support.server import serving
from xmlpipeline.client import Client
from xmlpipeline.journal import open_journal
from xmlpipeline.pump import Injection
from xmlpipeline.testing import ScriptedModel, open_test_organism
from xmlpipeline.web.usage import total_usage

PRICE = {"input": 1, "cached_input": 0.1, "output": 10}
ADD = {"tool_calls": [{"index": 0, "function": {"name": "add", "arguments": '{"a": 1, "b": 2}'}}]}


def reply(read=1000, wrote=100, cached=0, reasoning=0, **fields):
    usage = {
        "prompt_tokens": read,
        "completion_tokens": wrote,
        "prompt_tokens_details": {"cached_tokens": cached},
        "completion_tokens_details": {"reasoning_tokens": reasoning},
    }
    return [STREAM, delta("stop", **(fields or {"content": "Done."})), event({"usage": usage})]


def figures(usage):
    return [usage[name] for name in ("cached_input_tokens", "reasoning_tokens", "cost", "unpriced_calls")]


async def test_cost_shows_wherever_usage_does_and_an_unknown_one_is_null(raw_server, shop, store):
    config = shop.config(raw_server.alias(price=PRICE), agents=[{"name": "poet", "model": "local"}])
    config["models"]["local"] = raw_server.alias()
    raw_server.responses = [reply(cached=600, reasoning=70, **ADD), reply(), reply()]
    async with serving({**config, "store": store}) as server, Client(server.url) as client:
        assert figures(await server.get("/usage")) == [0, 0, 0, 0]
        priced, unpriced = [(await server.organism.inject(to, {"text": "Go"})) for to in ("clerk", "poet")]
        assert figures((await server.get(f"/threads/{priced.thread_id}"))["usage"]) == [600, 70, 0.00346, 0]
        assert figures((await server.get("/agents/poet"))["usage"]) == [0, 0, None, 1]
        report = await server.get("/usage")
        assert figures(report) == [600, 70, 0.00346, 1]
        assert [row["cost"] for row in report["breakdown"]] == [0.00346, None]
        threads = [await client.thread(each.thread_id) for each in (priced, unpriced)]
        assert [thread.usage.cost for thread in threads] == [0.00346, None]
        calls = [await events(server.organism, each.thread_id, "model_call") for each in (priced, unpriced)]
        costs = [[call.fields["usage"]["cost"] for call in thread] for thread in calls]
        assert costs == [[0.00146, 0.002], [None]]
        metrics = (await server.http.get("/metrics")).text.splitlines()
    assert [line for line in metrics if line.startswith("xmlpipeline_model_cost")] == [
        'xmlpipeline_model_cost_dollars_total{agent="clerk",model="smart"} 0.00346'
    ]
    assert 'xmlpipeline_model_unpriced_calls_total{agent="poet",model="local"} 1.0' in metrics
    assert 'xmlpipeline_model_cached_input_tokens_total{agent="clerk",model="smart"} 600.0' in metrics


async def test_a_loop_that_would_never_end_stops_at_max_cost_and_an_inject_renews_it(raw_server, shop, store):
    top = {"store": store, "limits": {"max_cost": 0.0101}}
    raw_server.responses = [reply(**ADD)] * 10
    async with serving(shop.config(raw_server.alias(price=PRICE), max_iterations=9999, top=top)) as server:
        first = await server.inject("clerk", {"text": "Go"}, wait=30)
        assert first["status"] == "error"
        assert first["error"].startswith("the thread reached limits.max_cost ($0.0101): $0.000")
        assert first["error"].endswith("needed, $0.0001 left")
        assert (await server.get("/usage"))["cost"] == 0.01
        await server.inject("clerk", {"text": "Again"}, thread_id=first["thread_id"], wait=30)
        assert (await server.get("/usage"))["cost"] == 0.02
    limits = [body["max_tokens"] for body in raw_server.bodies[:5]]
    assert all(limit * 10 < 10_100 - 2000 * made for made, limit in enumerate(limits))


async def test_what_a_thread_has_spent_goes_with_it_to_the_next_node(raw_server, store):
    async def think(payload, ctx):
        await ctx.model("smart", "First")
        await ctx.wait_for("go")
        await ctx.model("smart", "Second")

    config = {
        "models": {"smart": raw_server.alias(price=PRICE)},
        "limits": {"max_cost": 0.002},
        "agents": [{"name": "think", "payload": {"text": "str"}, "handler": think}],
    }
    raw_server.responses = [reply()]
    async with node(store, "a", config) as server:
        thread_id = (await server.inject("think", {"text": ""}))["thread_id"]
        await until(lambda: events(server.organism, thread_id, "model_call"))
    async with node(store, "b", config) as server:
        await server.organism.pump.signal(thread_id, "go", None)
        assert (await server.finished_thread(thread_id))["error"].endswith("needed, $0.00 left")
    assert len(raw_server.bodies) == 1


async def test_calls_side_by_side_cannot_spend_more_than_the_budget_between_them(raw_server):
    async def fan_out(payload, ctx):
        async with trio.open_nursery() as nursery:
            for number in range(8):
                nursery.start_soon(ctx.model, "smart", f"Part {number}")

    config = {
        "store": "memory",
        "models": {"smart": raw_server.alias(price={"input": 0, "output": 10}, max_output_tokens=100)},
        "limits": {"max_cost": 0.003},
        "agents": [{"name": "fan", "payload": {"text": "str"}, "handler": fan_out}],
    }
    raw_server.responses = [reply()] * 8
    async with running(config) as organism:
        outcome = await organism.inject("fan", {"text": ""})
    assert "limits.max_cost" in outcome.error
    assert len(raw_server.bodies) == 3


async def test_a_broken_attempt_and_its_fallback_are_each_charged_at_their_own_price(raw_server, shop):
    config = shop.config(raw_server.alias(price=PRICE, fallback=["dear"]))
    config["models"]["dear"] = raw_server.alias(price={"input": 100, "output": 1000})
    raw_server.responses = [[STREAM, delta(content="Half")], whole(400, {}), reply()]
    async with running(config) as organism:
        outcome = await organism.inject("clerk", {"text": "Go"})
        dear, smart = await organism.journal.usage(outcome.thread_id)
        [call] = await events(organism, outcome.thread_id, "model_call")
    assert dear.nanodollars == 200_000_000
    assert smart.nanodollars == 1000 * smart.input_tokens + 10_000 * smart.output_tokens > 0
    assert call.fields["usage"]["cost"] == (dear.nanodollars + smart.nanodollars) / 1e9


async def test_a_call_that_is_killed_is_charged(raw_server, shop):
    async def called():
        return raw_server.bodies

    raw_server.responses = [[HANG]]
    async with running(shop.config(raw_server.alias(price=PRICE))) as organism:
        receipt = await organism.pump.inject(Injection("clerk", {"text": "Go"}))
        await until(called)
        await organism.pump.kill(receipt.thread_id)
        await organism.pump.finished(receipt.thread_id)
        [usage] = await organism.journal.usage(receipt.thread_id)
    assert usage.nanodollars >= 1000 * usage.input_tokens > 0


async def test_ten_tokens_from_the_cache_count_as_one_against_max_tokens(raw_server, shop):
    raw_server.responses = [reply(9000, 10, cached=8995, **ADD)] * 3 + [reply(9000, 10, cached=8995)]
    async with running(shop.config(raw_server.alias(), top={"limits": {"max_tokens": 5000}})) as organism:
        outcome = await organism.inject("clerk", {"text": "Go"})
        thread = await organism.journal.thread(outcome.thread_id)
    assert (outcome.status, thread.tokens_spent) == ("completed", 4 * (5 + 900 + 10))


async def test_anthropic_s_cache_reads_and_writes_have_their_own_rates(raw_server, shop):
    usage = {
        "input_tokens": 1000,
        "output_tokens": 100,
        "cache_read_input_tokens": 6000,
        "cache_creation_input_tokens": 3000,
        "cache_creation": {"ephemeral_5m_input_tokens": 2000, "ephemeral_1h_input_tokens": 1000},
        "output_tokens_details": {"thinking_tokens": 40},
    }
    message = {"type": "message", "content": [{"type": "text", "text": "Hi"}], "stop_reason": "end_turn"}
    raw_server.responses = [whole(200, {**message, "usage": usage})]
    async with running(shop.config(raw_server.alias("anthropic", model="claude-sonnet-4-5"))) as organism:
        outcome = await organism.inject("clerk", {"text": "Go"})
        [call] = await events(organism, outcome.thread_id, "model_call")
    assert call.fields["usage"] == {
        "input_tokens": 10_000, "output_tokens": 100, "estimated": False,
        "cached_input_tokens": 6000, "reasoning_tokens": 40, "cost": 0.0198,
    }  # fmt: skip


async def test_no_call_is_made_with_less_output_than_its_thinking_needs(raw_server, shop):
    thinking = {"thinking": {"type": "enabled", "budget_tokens": 2000}}
    alias = raw_server.alias("anthropic", price=PRICE, options=thinking)
    async with running(shop.config(alias, top={"limits": {"max_cost": 0.02}})) as organism:
        assert "limits.max_cost ($0.02)" in (await organism.inject("clerk", {"text": "Go"})).error
    assert raw_server.bodies == []


async def test_replies_that_the_budget_cuts_off_end_in_an_error_that_names_it(raw_server, shop):
    raw_server.responses = [says("Half", "length")] * 3
    async with running(shop.config(raw_server.alias(price=PRICE), top={"limits": {"max_cost": 0.01}})) as o:
        assert "limits.max_cost" in (await o.inject("clerk", {"text": "Go"})).error


async def test_the_calls_of_journal_format_1_have_no_price(store):
    format_1.load("1", store)
    async with open_journal(store) as journal:
        usage = total_usage(await journal.usage())
    assert (usage.total_tokens, usage.calls, usage.unpriced_calls, usage.cost) == (106, 4, 4, None)


async def test_opening_a_test_organism_takes_no_virtual_time(shop, autojump_clock):
    with trio.fail_after(1):
        async with open_test_organism(shop.config({**NOWHERE, "model": "gpt-4o"})):
            assert trio.current_time() == 0


async def test_a_scripted_model_reaches_max_cost_too(shop):
    config = shop.config({**NOWHERE, "price": PRICE}, top={"limits": {"max_cost": 0.000001}})
    async with open_test_organism(config, models={"smart": ScriptedModel()}) as organism:
        assert "limits.max_cost" in (await organism.inject("clerk", {"text": "Go"})).error


@pytest.mark.parametrize("price", [PRICE, None])
async def test_a_run_shows_the_cost_of_each_task_and_of_all(raw_server, price):
    config = {
        "models": {"smart": raw_server.alias(price=price)},
        "agents": [{"name": "poet", "model": "smart"}],
        "runs": {"model": "smart", "tasks": [{"description": "One"}, {"description": "Two"}]},
    }
    raw_server.responses = [reply(cached=600, reasoning=70)] * 2
    async with serving(config) as server:
        run = (await server.http.post("/api/runs", json={})).json()
        await server.finished_thread(run["threadId"])
        run = (await server.http.get(f"/api/runs/{run['runId']}")).json()
    assert [task["cost"] for task in run["tasks"]] == [price and 0.00146] * 2
    assert run["metrics"] == {
        "totalTokens": 2200, "totalToolCalls": 0, "cachedInputTokens": 1200, "reasoningTokens": 140,
        "cost": price and 0.00292, "unpricedCalls": 0 if price else 2,
    }  # fmt: skip
