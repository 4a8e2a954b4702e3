"""After a cancel the conversation goes on, and its model knows what had happened."""

import json
import sys
from pathlib import Path

import pytest
import trio

from tests.models.providers.strict_servers import SERVERS
from tests.models.raw_server import HANG, STREAM, delta, says
from tests.models.shop import running
from tests.support.kernel import hang, in_state, until, with_status
from xmlpipeline import open_organism
from xmlpipeline.journal import Query, users
from xmlpipeline.pump import Filter, Injection
from xmlpipeline.testing import ScriptedModel, call, open_test_organism


async def send(organism, text, to="clerk", **options):
    injection = Injection(to, {"text": text}, thread_key="chat", **options)
    return (await organism.pump.inject(injection)).thread_id


async def say(organism, text, **options):
    outcome = await organism.inject("clerk", {"text": text}, thread_key="chat", **options)
    assert (outcome.status, outcome.error) == ("completed", None)
    return outcome.replies


def texts(prompt):
    return [(turn.role, turn.text) for turn in prompt.turns]


INTERRUPTED = "(I was interrupted here, before I had finished answering that message.)"


@pytest.mark.parametrize("name", ["anthropic", "openai", "gemini", "openrouter", "deepseek", "mistral"])
async def test_a_provider_takes_the_conversation_after_a_cancel_in_a_call_a_tool_and_an_approval(
    name, nursery
):
    async def add(payload, ctx):
        return await hang(payload, ctx) if stage == "tool" else {"text": "3"}

    async def stall(stream):
        await server._read_request(stream)
        server.responses.clear()
        stalled.set()
        await trio.sleep_forever()

    server, stalled, stage = SERVERS[name](), trio.Event(), None
    serve = server._serve
    server._serve = lambda stream: (stall if stage == "call" else serve)(stream)
    await server.start(nursery)
    alias = server.alias(quirks=["placeholder_reasoning"] if name == "deepseek" else [])
    agents = [
        {"name": "clerk", "model": "smart", "peers": ["add"]},
        {
            "name": "add",
            "payload": {"a": "int", "b": "int"},
            "handler": add,
            "approval": lambda _: stage == "held",
        },
    ]
    async with running({"store": "memory", "models": {"smart": alias}, "agents": agents}) as organism:
        await say(organism, "First")
        learnt = len(server.refusals)
        for stage in ("call", "tool", "held"):
            thread_id = await send(organism, f"Stopped in {stage}")
            await {
                "call": stalled.wait,
                "tool": lambda: in_state(organism, "add", "processing"),
                "held": lambda: until(lambda: with_status(organism, "held")),
            }[stage]()
            assert await organism.pump.cancel(thread_id)
        stage = None
        assert await say(organism, "Last") == [{"text": server.answer}]
    assert server.refusals[learnt:] == []
    heard = json.dumps(server.accepted[-1])
    order = [
        "First",
        "Stopped in call",
        "Stopped in tool",
        "It may have run",
        "in held",
        "It did not run",
        "Last",
    ]
    assert sorted(order, key=heard.index) == order


async def test_the_text_so_far_is_remembered_and_paid_for(raw_server, shop, store):
    raw_server.responses = [[STREAM, delta(content="One, two, "), HANG], says("Three.")]
    async with running(shop.config(raw_server.alias()), store=store) as organism:
        with organism.pump.watch(filter=Filter(events=frozenset({"token"}))) as tokens:
            thread_id = await send(organism, "Count.")
            await tokens.receive()
        assert await say(organism, "What came next?", if_busy="cancel") == [{"text": "Three."}]
        await raw_server.hung_up.wait()
        [usage] = await organism.journal.usage(thread_id)
    assert usage.calls == 2
    assert [message["content"] for message in raw_server.bodies[1]["messages"][1:]] == [
        "Count.",
        f"One, two,\n\n{INTERRUPTED}",
        "What came next?",
    ]


async def test_a_user_is_not_shown_what_an_inner_agent_had_written(raw_server, shop, store):
    function = {"name": "expert", "arguments": '{"text": "Well?"}'}
    asks = delta("tool_calls", tool_calls=[{"index": 0, "function": function}])
    raw_server.responses = [[STREAM, asks], [STREAM, delta(content="Between us"), HANG]]
    config = shop.config(raw_server.alias(), peers=["expert"], agents=[{"name": "expert", "model": "smart"}])
    async with running(config, store=store) as organism:
        with organism.pump.watch(filter=Filter(events=frozenset({"token"}))) as tokens:
            thread_id = await send(organism, "Hello", subject="ann", by="ann")
            await tokens.receive()
        await organism.pump.cancel(thread_id)
        everything = (await organism.journal.thread_messages(thread_id, Query())).items
        shown = (await organism.journal.thread_messages(thread_id, Query(user="ann"))).items
    assert "Between us" in everything[-1].view
    assert (
        [m.id for m in shown] == [m.id for m in everything if users.is_shown(m, "ann")] == [everything[0].id]
    )


async def test_of_calls_side_by_side_each_is_remembered_as_it_had_ended(shop):
    slow = {"name": "slow", "payload": {}, "handler": hang}
    config = shop.config(peers=["add", "pay", "slow"], agents=[slow])
    script = ScriptedModel([call("add", a=1, b=2), call("slow"), call("pay", amount=5)], "Yes.")
    async with open_test_organism(config, models={"smart": script}) as organism:
        await organism.pump.pause("pay")
        thread_id = await send(organism, "Do three things.")
        await until(lambda: with_status(organism, "done") if shop.calls else None)
        await trio.testing.wait_all_tasks_blocked(0.02)
        await organism.pump.cancel(thread_id)
        await organism.pump.resume("pay")
        await say(organism, "Stopped?")
    assert [text for role, text in texts(script.prompts[1]) if role == "tool"] == [
        '{"sum":3}',
        "The turn ended before this call's result came. It may have run.",
        "This call was cancelled before it began. It did not run.",
    ]
    assert shop.calls == [("add", 1, 2)]


async def test_messages_that_were_cancelled_before_the_model_saw_them_are_remembered_in_order(shop):
    script = ScriptedModel("Done.")
    async with open_test_organism(shop.config(), models={"smart": script}) as organism:
        await organism.pump.pause("clerk")
        await send(organism, "A refund")
        await send(organism, "of order 5")
        thread_id = await send(organism, "by card", if_busy="cancel")
        await organism.pump.resume("clerk")
        await organism.pump.finished(thread_id)
    assert [text for _, text in texts(script.prompts[0])] == [
        "A refund", INTERRUPTED, "of order 5", INTERRUPTED, "by card",
    ]  # fmt: skip


async def test_a_cancel_does_not_show_a_model_what_was_waiting_for_approval(shop, raw_server):
    raw_server.responses = [says("Hi.")]
    config = shop.config(raw_server.alias(), approval=lambda payload: payload.text == "Unapproved")
    async with running(config) as organism:
        await organism.pump.cancel(await send(organism, "Unapproved"))
        await say(organism, "Hello")
    assert "Unapproved" not in json.dumps(raw_server.bodies)


DESK = """
import os, signal, trio

async def pay(payload, ctx):
    try:
        await ctx.sleep(1000)
    finally:
        with trio.CancelScope(shield=True):
            await ctx._step.transitions.committer.batch.committed()
        os.kill(os.getpid(), signal.SIGKILL)
"""

RUN = """
import sys, trio, xmlpipeline

async def main():
    async with xmlpipeline.open_organism(sys.argv[1]) as organism:
        outcome = await organism.inject("clerk", {"text": "Pay."}, thread_key="chat", wait=0)
        while organism.pump.status("pay").state != "waiting":
            await trio.sleep(0.01)
        await organism.pump.cancel(outcome.thread_id)

trio.run(main)
"""


async def test_sigkill_while_a_cancelled_step_unwinds_leaves_it_cancelled(raw_server, tmp_path):
    agents = [
        {"name": "clerk", "model": "smart", "peers": ["pay"]},
        {"name": "pay", "payload": {}, "handler": "desk.pay"},
    ]
    config = {"models": {"smart": raw_server.alias()}, "agents": agents}
    (file := tmp_path / "organism.yaml").write_text(json.dumps(config))
    (tmp_path / "desk.py").write_text(DESK)
    pays = delta("tool_calls", tool_calls=[{"index": 0, "function": {"name": "pay", "arguments": "{}"}}])
    raw_server.responses = [[STREAM, pays], says("Perhaps.")]
    command = [sys.executable, "-c", RUN, file]
    assert (await trio.run_process(command, cwd=Path(__file__).parents[2], check=False)).returncode == -9
    async with open_organism(file) as organism:
        assert await say(organism, "Paid?") == [{"text": "Perhaps."}]
        assert [m.recipient for m in await with_status(organism, "dropped")] == ["clerk", "pay"]
    heard = raw_server.bodies[1]["messages"]
    assert [message["role"] for message in heard] == ["user", "assistant", "tool", "assistant", "user"]
    assert heard[3]["content"] == INTERRUPTED
