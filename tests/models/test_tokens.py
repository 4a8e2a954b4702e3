"""A token says which call it belongs to, and whether it is the reply to the outside."""

import pytest

from tests.models.raw_server import STREAM, delta, says
from tests.models.shop import running
from xmlpipeline.pump import Filter
from xmlpipeline.testing import ScriptedModel, call, open_test_organism


async def watched(organism, to, *kinds):
    """The outcome of an inject, and the fields of its tokens and of its events of these kinds."""
    with organism.pump.watch(filter=Filter(events=frozenset({"token", "thread_updated", *kinds}))) as watcher:
        outcome = await organism.inject(to, {"text": "Hello"})
        seen = []
        while not seen or seen[-1].kind != "thread_updated":
            seen += await watcher.receive()
    assert outcome.status == "completed", outcome.error
    return outcome, [event.fields for event in seen[:-1]]


def marked(tokens):
    return [(token["text"], token["answer"]) for token in tokens]


async def test_only_the_tokens_of_the_agent_that_answers_the_outside_are_the_answer(shop):
    config = shop.config(peers=["expert"], agents=[{"name": "expert", "model": "smart"}])
    script = ScriptedModel(call("expert", text="Well?"), "Between us: no.", "Sorry.")
    async with open_test_organism(config, models={"smart": script}) as organism:
        outcome, tokens = await watched(organism, "clerk")
    assert marked(tokens) == [("Between us: no.", False), ("Sorry.", True)]
    assert {token["inject_id"] for token in tokens} == {outcome.message_id}


async def test_each_attempt_has_its_own_call_id(shop, raw_server):
    raw_server.responses = [[STREAM, delta(content="Hal"), delta(content="f")], says("Whole.")]
    async with running(shop.config(raw_server.alias())) as organism:
        _, (*void, failed, token, done) = await watched(organism, "clerk", "model_failed", "model_call")
    assert [each["call_id"] for each in void] == [failed["call_id"]] * 2
    assert failed["call_id"] != token["call_id"] == done["call_id"]


async def test_a_tool_call_that_is_written_as_xml_is_not_the_answer(shop, raw_server):
    pieces = "One moment. <pa", "y><amount>", "5</amount></pay>"
    raw_server.responses = [[STREAM, *(delta(content=each) for each in pieces), delta("stop")], says("Paid.")]
    async with running(shop.config(raw_server.alias(), protocol="xml")) as organism:
        _, tokens = await watched(organism, "clerk")
    assert [text for text, answer in marked(tokens) if answer] == ["One moment. ", "Paid."]
    assert "".join(token["text"] for token in tokens) == "".join(pieces) + "Paid."


@pytest.mark.parametrize(
    ("reply", "said"), [({"pin": "secret"}, {"pin": "1234"}), ({"a": "int", "b": "int"}, {"a": 1, "b": 2})]
)
async def test_a_structured_reply_is_not_streamed_as_the_answer(shop, reply, said):
    async with open_test_organism(
        shop.config(reply=reply), models={"smart": ScriptedModel(said)}
    ) as organism:
        _, tokens = await watched(organism, "clerk")
    assert [token["answer"] for token in tokens] == [False]


async def test_a_handler_says_which_of_its_calls_is_the_answer(shop):
    async def writer(payload, ctx):
        plan = await ctx.model("smart", payload.text)
        return {"text": await ctx.model("smart", plan, answer=True)}

    config = shop.config(agents=[{"name": "writer", "payload": {"text": "str"}, "handler": writer}])
    async with open_test_organism(config, models={"smart": ScriptedModel("A plan.", "Hi.")}) as organism:
        _, tokens = await watched(organism, "writer")
    assert marked(tokens) == [("A plan.", False), ("Hi.", True)]
