"""A conversation only grows, and holds what really happened."""

import json
import re
from contextlib import suppress
from itertools import pairwise

import pytest
import trio

from tests.models.calls import complete
from tests.models.providers.strict_servers import SERVERS, Anthropic, Refused
from tests.models.raw_server import STREAM, delta, says
from tests.models.shop import events, running, until
from xmlpipeline import AskTimeout
from xmlpipeline.models import Job, Observer, Overrides, Tool, run_loop
from xmlpipeline.models.chat import NamedSchema, Prompt, Turn
from xmlpipeline.models.conversation import KIND
from xmlpipeline.models.loop import _stored_completion
from xmlpipeline.pump import Injection
from xmlpipeline.testing import ScriptedModel, call, open_test_organism


def turns_of(body):
    return body.get("messages") or body["input"]


def extends(before, after):
    same = all(before.get(key) == after.get(key) for key in ("system", "instructions", "tools"))
    return same and turns_of(after)[: len(turns_of(before))] == turns_of(before)


async def say(organism, text, thread_id=None):
    outcome = await organism.inject("clerk", {"text": text}, thread_id=thread_id)
    assert outcome.status == "completed", outcome.error
    return outcome.thread_id


@pytest.mark.parametrize("name", ["anthropic", "openai", "openrouter"], ids=["messages", "responses", "chat"])
async def test_each_request_of_thirty_turns_begins_with_the_last_until_history_is_cut(
    name, shop, nursery, tmp_path
):
    server = await SERVERS[name]().start(nursery)
    alias = server.alias(context_window=4000, max_output_tokens=500)
    config, thread_id = shop.config(alias | ({"api": "responses"} if name == "openai" else {})), None
    for turns in (range(10), range(10, 26), range(26, 30)):  # One restart before the cut, and one after it.
        async with running(config, store=str(tmp_path / "j.db")) as organism:
            for turn in turns:
                thread_id = await say(organism, f"{turn} " + "x" * 400, thread_id)
    assert (server.refusals, len(server.bodies)) == ([], 60)
    [cut] = [i + 1 for i, pair in enumerate(pairwise(server.bodies)) if not extends(*pair)]
    assert 20 < cut < 52
    before, after = map(turns_of, server.bodies[cut - 1 : cut + 1])
    assert 0.4 < json.dumps(after).count("xx") / json.dumps(before).count("xx") < 0.6
    assert "signature" not in json.dumps(after) and "encrypted" not in json.dumps(after)
    own = [turn for turn in before if turn in server.written]
    assert own == server.written[: len(own)] and len(own) >= cut - 1
    assert server.written[-3] in turns_of(server.bodies[-1])


@pytest.mark.parametrize("name", ["deepseek", "gemini"])
async def test_reasoning_that_is_not_bound_to_the_beginning_outlasts_a_cut(name, shop, nursery):
    server, thread_id = await SERVERS[name]().start(nursery), None
    async with running(shop.config(server.alias(context_window=1500, max_output_tokens=100))) as organism:
        for _ in range(5):
            thread_id = await say(organism, "x" * 900, thread_id)
    assert not all(extends(*pair) for pair in pairwise(server.bodies))
    assert all(m in server.written for body in server.bodies for m in body["messages"] if "tool_calls" in m)


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ("anthropic", "mistral"),
        ("anthropic", "gemini"),
        ("vllm", "anthropic"),
        ("gemini", "deepseek"),
        ("deepseek", "openai"),
        ("openrouter", "openrouter"),
    ],
)
async def test_a_fallback_takes_over_a_loop_and_gets_none_of_the_others_reasoning(
    first, second, shop, nursery
):
    main, spare = [await SERVERS[name]().start(nursery) for name in (first, second)]
    reply = main.reply

    def once_only(path, body):
        if main.accepted:
            raise Refused("No credit.", 402)
        return reply(path, body)

    main.reply = once_only
    config = shop.config(main.alias(fallback=["spare"]))
    config["models"]["spare"] = spare.alias()
    async with running(config) as organism:
        await say(organism, "Add.")
    assert shop.calls == [("add", 1, 2)]
    for mark in ("Let me", "Hm", '"signature"', 'thought_signature": "[0-9a-f]'):
        assert not re.search(mark, json.dumps(spare.bodies))


async def test_reasoning_is_dropped_when_the_prompt_changes_and_for_good_once_it_is_refused(
    shop, nursery, tmp_path
):
    server, store = await Anthropic().start(nursery), str(tmp_path / "j.db")
    async with running(shop.config(server.alias()), store=store) as organism:
        thread_id = await say(organism, "One")
    async with running(shop.config(server.alias(), prompt="Serve well."), store=store) as organism:
        await say(organism, "Two", thread_id)
        assert server.refusals == []
        server.key = "that of another account"
        for text in ("Three", "Four"):
            await say(organism, text, thread_id)
    assert len(server.refusals) == 1
    assert server.written[-2] in server.bodies[-1]["messages"]


@pytest.mark.parametrize("name", ["anthropic", "mistral"])
async def test_a_directive_is_appended_once_and_keeps_its_place_in_a_repeat(name, shop, nursery):
    server = await SERVERS[name]().start(nursery)

    async def steer():
        return Overrides(directives=["Be quick.", "Be kind."][: len(server.accepted)])

    class Restless(Observer):
        async def iteration_started(self, index, turns):
            if index == 2 and not restarted:
                restarted.append(True)
                raise RuntimeError

    async def boss(payload, ctx):
        job = Job(model="smart", task="Go", tools=[Tool("add")], overrides=steer, observer=Restless())
        return {"text": (await run_loop(ctx, job)).answer}

    restarted = []
    agent = {"name": "boss", "handler": boss, "payload": {}, "peers": ["add"]}
    agent["retry"] = {"attempts": 2, "backoff": "1ms"}
    quirks = (
        {"quirks": ["alternating_roles"], "options": {"stream_options": None}} if name == "mistral" else {}
    )
    async with running(shop.config(server.alias(**quirks), agents=[agent])) as organism:
        assert (await organism.inject("boss", {})).status == "completed"
    assert (server.refusals, len(server.bodies), restarted) == ([], 4, [True])
    assert all(extends(*pair) for pair in pairwise(server.bodies))
    assert re.findall(r"Directive: Be (\w+)", json.dumps(server.bodies[-1])) == ["quick", "kind"]


async def test_signed_thinking_that_format_1_stored_still_goes_back(nursery):
    server, thought = await Anthropic().start(nursery), {"type": "thinking", "thinking": "", "signature": "s"}
    server.sign = lambda *prefix: "s"
    calls = [{"id": "c", "name": "add", "arguments": "{}"}]
    stored = {"turn": {"role": "assistant", "calls": calls, "thinking": [thought]}, "model": "main"}
    turns = Turn("user", "Go"), _stored_completion(stored).turn, Turn("tool", "3", call_id="c")
    await complete(server.alias(), Prompt(turns=turns, tools=(NamedSchema("add", {}),)))
    used = {"type": "tool_use", "id": "c", "name": "add", "input": {}}
    assert server.bodies[0]["messages"][1]["content"] == [thought, used]


def heard(prompt):
    return [turn.text or turn.calls[0].name for turn in prompt.turns]


async def test_the_tools_of_a_failed_turn_are_remembered_and_its_retry_has_them_once(shop):
    model = ScriptedModel(call("pay", amount=9), OSError, "It is paid.", "Paid.", "Yes.")
    async with open_test_organism(shop.config(), models={"smart": model}) as organism:
        thread_id = (await organism.inject("clerk", {"text": "Pay"})).thread_id
        await organism.inject("clerk", {"text": "Paid?"}, thread_id=thread_id)
        await organism.pump.retry(thread_id)
        await organism.pump.finished(thread_id)
        await organism.inject("clerk", {"text": "Sure?"}, thread_id=thread_id)
        assert len(await organism.journal.records(KIND)) == 3
    asked, retried, last = map(heard, model.prompts[2:])
    assert asked[:3] == ["Pay", "pay", "paid"] and "No answer" in asked[3]
    assert retried == ["Paid?", "It is paid.", "Pay", "pay", "paid"]
    assert last == [*retried, "Paid.", "Sure?"]
    assert shop.calls == [("pay", 9)]


async def test_a_call_that_was_under_way_when_its_turn_ended_is_remembered_as_uncertain(shop, autojump_clock):
    async def slow(payload, ctx):
        await ctx.wait_for("never")

    async def impatient(payload, ctx):
        with suppress(AskTimeout):
            await ctx.ask("clerk", {"text": "Go"}, timeout=5)
        return await ctx.ask("clerk", {"text": "Well?"})

    agents = [
        {"name": "slow", "payload": {}, "handler": slow},
        {"name": "boss", "payload": {}, "handler": impatient, "peers": ["clerk"]},
    ]
    model = ScriptedModel(call("slow"), "I cannot tell.")
    async with open_test_organism(
        shop.config(agents=agents, peers=["slow"]), models={"smart": model}
    ) as organism:
        await organism.inject("boss", {})
    assert "It may have run" in heard(model.prompts[1])[2]


@pytest.mark.parametrize(("amount", "result"), [(25, "paid"), (125, "not enough money")])
async def test_a_model_is_told_of_an_edit_also_after_a_restart(amount, result, shop, tmp_path):
    config = shop.config()
    config["agents"][2]["approval"] = True
    reached = trio.Event()

    async def hang(prompt):
        reached.set()
        await trio.sleep_forever()

    model = ScriptedModel([call("pay", amount=900), call("add", a=1, b=2)], hang, "Done.")
    options = {"store": str(tmp_path / "j.db"), "stand_in": lambda alias: model._attempt}
    async with running(config, **options) as organism:
        thread_id = (await organism.pump.inject(Injection("clerk", {"text": "Pay"}))).thread_id
        [held] = await until(lambda: events(organism, thread_id, "approval_requested"))
        await organism.pump.decide(held.fields["id"], "edit", payload={"amount": amount})
        await reached.wait()
        organism.stop(grace=0)
    async with running(config, **options) as organism:
        assert (await organism.pump.finished(thread_id)).status == "completed"
    assert model.prompts[1].turns == model.prompts[2].turns
    paid, added = heard(model.prompts[2])[2:]
    assert "A person edited" in paid and f'{{"amount":{amount}}}' in paid and result in paid
    assert added == '{"sum":3}'


async def test_a_model_that_answered_beside_its_call_may_then_say_nothing_unless_the_call_failed(
    raw_server, shop
):
    def pays(amount):
        function = {"name": "pay", "arguments": json.dumps({"amount": amount})}
        return [STREAM, delta("tool_calls", content="I have paid.", tool_calls=[{"function": function}])]

    raw_server.responses = [pays(9), says(""), pays(900), says(""), says("I could not pay.")]
    async with running(shop.config(raw_server.alias())) as organism:
        for text in ("I have paid.", "I could not pay."):
            assert (await organism.inject("clerk", {"text": "Pay"})).replies == [{"text": text}]
