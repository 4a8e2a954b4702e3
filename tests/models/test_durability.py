"""Kills, crashes, restarts and what the journal keeps."""

import json
import logging
import sqlite3
import sys
from contextlib import closing
from pathlib import Path

import pytest
import trio

from tests.models.raw_server import HANG, STREAM, delta, says, whole
from tests.models.shop import NOWHERE, events, running, until
from xmlpipeline import open_organism
from xmlpipeline.config import config_from_mapping
from xmlpipeline.errors import Conflict
from xmlpipeline.journal import Query
from xmlpipeline.models.context_window import prompt_tokens
from xmlpipeline.pump import Filter, Injection
from xmlpipeline.testing import ScriptedModel, call


def pays(amount, finish="tool_calls"):
    function = {"name": "pay", "arguments": json.dumps({"amount": amount})}
    return [STREAM, delta(finish, tool_calls=[{"index": 0, "function": function}])]


TILL = """
from pathlib import Path

async def pay(payload, ctx):
    with open(Path(__file__).with_name("paid"), "a") as paid:
        print(payload.amount, file=paid)
"""

RUN = """
import sys, trio, xmlpipeline

async def main():
    async with xmlpipeline.open_organism(sys.argv[1]) as organism:
        await organism.inject("clerk", {"text": "Pay four bills."})

trio.run(main)
"""


async def test_sigkill_in_a_five_call_loop_repeats_no_finished_model_call_or_tool_call(
    raw_server, tmp_path, nursery
):
    agents = [
        {"name": "clerk", "model": "smart", "peers": ["pay"]},
        {"name": "pay", "payload": {"amount": "int"}, "handler": "till.pay"},
    ]
    file = tmp_path / "organism.yaml"
    file.write_text(json.dumps({"models": {"smart": raw_server.alias()}, "agents": agents}))
    (tmp_path / "till.py").write_text(TILL)
    raw_server.responses = [pays(1), pays(1), [HANG], pays(3), pays(4), says("All paid.")]

    async def third_call_is_under_way():
        return len(raw_server.bodies) == 3

    process = await trio.lowlevel.open_process(
        [sys.executable, "-c", RUN, file], cwd=Path(__file__).parents[2]
    )
    try:
        await until(third_call_is_under_way)
    finally:
        process.kill()
        await process.wait()

    async with open_organism(file) as organism:
        [thread] = (await organism.journal.threads(Query())).items
        assert (await organism.pump.finished(thread.id)).status == "completed"
        [usage] = await organism.journal.usage(thread.id)
        assert len(await events(organism, thread.id, "model_call")) == usage.calls == 5
    assert (tmp_path / "paid").read_text().split() == ["1", "1", "3", "4"]
    assert [len(body["messages"]) for body in raw_server.bodies] == [1, 3, 5, 5, 7, 9]
    assert raw_server.bodies[2] == raw_server.bodies[3]


async def test_a_kill_closes_the_connection_and_keeps_the_partial_text_and_its_cost(raw_server, shop):
    raw_server.responses = [[STREAM, *(delta(content=word) for word in ("One ", "two ", "three ")), HANG]]
    async with running(shop.config(raw_server.alias())) as organism:
        with organism.pump.watch(filter=Filter(events=frozenset({"token"}))) as watcher:
            receipt = await organism.pump.inject(Injection("clerk", {"text": "Count to ten."}))
            tokens = []
            while len(tokens) < 3:
                tokens += await watcher.receive()
        await organism.pump.kill(receipt.thread_id)
        await raw_server.hung_up.wait()
        _, partial = (await organism.journal.thread_messages(receipt.thread_id, Query())).items
        [usage] = await organism.journal.usage(receipt.thread_id)
        assert await organism.journal.replies(receipt.thread_id, 0, "console") == []
    assert (partial.payload_type, partial.progress.status) == ("PartialReply", "dropped")
    assert json.loads(partial.view)["text"] == "One two three "
    assert json.loads(partial.view)["output_tokens"] == usage.output_tokens > 0
    assert usage.estimated_calls == 1


@pytest.mark.parametrize(
    ("protocol", "cut_off"),
    [("native", pays(10, "length")), ("xml", says("<pay><amount>1</amount></pay><pay><amount>10", "length"))],
)
async def test_output_that_hit_the_limit_is_never_dispatched(raw_server, shop, protocol, cut_off):
    raw_server.responses = [cut_off, says("Sorry.")]
    async with running(shop.config(raw_server.alias(protocol=protocol))) as organism:
        outcome = await organism.inject("clerk", {"text": "Pay."})
    assert (outcome.replies, shop.calls) == ([{"text": "Sorry."}], [])
    assert "cut off" in raw_server.bodies[1]["messages"][-1]["content"]


async def test_a_refusal_is_an_error_and_is_not_argued_with(raw_server, shop):
    raw_server.responses = [[STREAM, delta("stop", refusal="I will not.")]]
    async with running(shop.config(raw_server.alias())) as organism:
        outcome = await organism.inject("clerk", {"text": "Pay."})
    assert outcome.error.endswith("declined to answer. Its last reply: I will not.")


async def test_broken_attempts_and_repairs_count_against_the_budget(raw_server, shop):
    raw_server.responses = [[STREAM, delta(content="Half")], whole(503, {}), says(""), says("Whole")]
    async with running(shop.config(raw_server.alias())) as organism:
        outcome = await organism.inject("clerk", {"text": "Go"})
        [usage] = await organism.journal.usage(outcome.thread_id)
        thread = await organism.journal.thread(outcome.thread_id)
        calls = await events(organism, outcome.thread_id, "model_call")
    assert usage.calls == 3
    assert thread.tokens_spent == usage.input_tokens + usage.output_tokens
    assert usage.input_tokens == sum(event.fields["usage"]["input_tokens"] for event in calls)


async def test_a_key_that_a_401_echoes_is_in_no_reply_event_log_or_row(
    raw_server, shop, tmp_path, monkeypatch, caplog
):
    caplog.set_level(logging.INFO)
    monkeypatch.setenv("SHOP_KEY", "sk-very-secret-key")
    raw_server.responses = [whole(401, {"error": {"message": "Incorrect key sk-very-secret-key"}})]
    async with running(
        shop.config(raw_server.alias(api_key_env="SHOP_KEY")), store=str(tmp_path / "j.db")
    ) as organism:
        outcome = await organism.inject("clerk", {"text": "Go"})
    assert "Bearer sk-very-secret-key" in raw_server.heads[0]
    assert outcome.error == "clerk: model 'smart': HTTP 401: Incorrect key ***"
    assert "very-secret" not in caplog.text
    assert not [file for file in tmp_path.iterdir() if b"very-secret" in file.read_bytes()]


def scripted(config, store, model):
    return open_organism(
        config_from_mapping(config, store.parent), store=str(store), stand_in=lambda _: model._attempt
    )


async def test_two_approvals_outlive_a_restart_and_only_the_approved_call_runs(shop, tmp_path):
    config = shop.config()
    config["agents"][2]["approval"] = True
    model = ScriptedModel([call("pay", amount=1), call("pay", amount=2)], "Paid one.")

    async with scripted(config, tmp_path / "j.db", model) as organism:
        thread_id = (await organism.inject("clerk", {"text": "Pay both."}, wait=0)).thread_id

        async def both_held():
            held = await events(organism, thread_id, "approval_requested")
            return len(held) == 2 and [event.fields["id"] for event in held]

        first, second = await until(both_held)
        organism.stop(grace=0)

    async with scripted(config, tmp_path / "j.db", model) as organism:
        await organism.pump.decide(second, "deny", reason="too much")
        await organism.pump.decide(first, "approve")
        with pytest.raises(Conflict):
            await organism.pump.decide(first, "approve")
        assert (await organism.pump.finished(thread_id)).status == "completed"
    assert shop.calls == [("pay", 1)]
    paid, denied = model.prompts[1].turns[-2:]
    assert (paid.failed, denied.failed, "too much" in denied.text) == (False, True, True)


async def test_a_hundred_long_turns_grow_the_journal_linearly_and_the_prompt_not_at_all(shop, tmp_path):
    store, sizes, thread_id = tmp_path / "j.db", [], None
    model = ScriptedModel(*[call("add", a=1, b=2), "Noted."] * 100)
    async with scripted(shop.config({**NOWHERE, "context_window": 16_000}), store, model) as organism:
        for turn in range(100):
            outcome = await organism.inject("clerk", {"text": f"{turn} " + "x" * 5000}, thread_id=thread_id)
            thread_id = outcome.thread_id
            if turn in (49, 99):
                with closing(sqlite3.connect(store)) as db:
                    sizes.append(sum(map(len, db.iterdump())))
    assert sizes[1] < 2.1 * sizes[0]
    assert sizes[1] < 100 * 5000 * 6  # A turn's text is kept a few times, once of them for its recording.
    last = model.prompts[-1]
    assert 10_000 < max(map(prompt_tokens, model.prompts)) <= 16_000 - 4096
    assert [turn.text[:2] for turn in last.turns if turn.role == "user"][-3:] == ["97", "98", "99"]
    for prompt in model.prompts:
        called = [made.id for turn in prompt.turns for made in turn.calls]
        assert called == [turn.call_id for turn in prompt.turns if turn.role == "tool"]
