"""What providers refuse in a request, and what must not be in one."""

import json
import re

import pytest
from jsonschema import Draft202012Validator

from tests.models.calls import complete
from tests.models.providers.strict_servers import Anthropic, Mistral
from tests.models.raw_server import STREAM, delta, says, whole
from tests.models.shop import running
from xmlpipeline.models.chat import ModelError, NamedSchema, Prompt, ToolCall, Turn

PROVIDERS = ["openai", "anthropic"]
TEXT = {"type": "string"}


def calling(name, arguments):
    return [STREAM, delta("tool_calls", tool_calls=[{"function": {"name": name, "arguments": arguments}}])]


@pytest.mark.parametrize("name", ["multi_tool_use.parallel", "add<|channel|>", "", "a" * 300])
async def test_a_name_that_the_model_made_up_goes_back_in_a_form_that_providers_take(raw_server, shop, name):
    raw_server.responses = [calling(name, "{}"), says("Sorry.")]
    async with running(shop.config(raw_server.alias())) as organism:
        assert (await organism.inject("clerk", {"text": "Go"})).replies == [{"text": "Sorry."}]
    *_, asked, told = raw_server.bodies[1]["messages"]
    assert re.fullmatch(r"[a-zA-Z0-9_-]{1,64}", asked["tool_calls"][0]["function"]["name"])
    assert f"there is no tool {name[:100]!r}" in told["content"]


@pytest.mark.parametrize(
    ("schema", "good", "bad"),
    [
        ({"properties": {"@id": {"type": "number"}}}, '{"@id": 0.12345678901234567890123}', {"@id": "x"}),
        ({"properties": {"名": TEXT, "sub": {"$ref": "#"}}}, '{"sub": {"名": "a"}}', {"sub": {"名": 1}}),
        ({"$defs": {"A": {"required": ["a"]}}, "oneOf": [{"$ref": "#/$defs/A"}]}, '{"a": 1}', {"b": 1}),
    ],
    ids=["an attribute", "another script", "a choice"],
)
async def test_a_schema_that_providers_refuse_at_the_top_goes_one_level_down(raw_server, schema, good, bad):
    earlier = Turn("assistant", calls=(ToolCall("c", "book", '{"x": 1}'),)), Turn("tool", "No", call_id="c")
    prompt = Prompt(turns=(Turn("user", "Go"), *earlier), tools=(NamedSchema("book", schema),))
    for written in (f'{{"arguments": {good}}}', good):
        raw_server.responses = [calling("book", written)]
        assert (await complete(raw_server.alias(), prompt)).turn.calls[0].arguments == good
    offered = raw_server.bodies[0]["tools"][0]["function"]["parameters"]
    assert list(offered["properties"]) == ["arguments"] and "oneOf" not in offered
    assert Draft202012Validator(offered).is_valid({"arguments": json.loads(good)})
    assert not Draft202012Validator(offered).is_valid({"arguments": bad})
    assert (
        raw_server.bodies[0]["messages"][1]["tool_calls"][0]["function"]["arguments"]
        == '{"arguments": {"x": 1}}'
    )


@pytest.mark.parametrize("provider", PROVIDERS)
async def test_the_environments_headers_for_a_hosted_service_go_to_no_other(
    raw_server, monkeypatch, provider
):
    for name in ("OPENAI_ORG_ID", "OPENAI_PROJECT_ID"):
        monkeypatch.setenv(name, "private")
    for name in ("OPENAI_CUSTOM_HEADERS", "ANTHROPIC_CUSTOM_HEADERS"):
        monkeypatch.setenv(name, "X-Gateway: private\nAuthorization: private")
    raw_server.responses = [whole(400, {})]
    with pytest.raises(ModelError, match="HTTP 400"):
        await complete(raw_server.alias(provider))
    assert "private" not in raw_server.heads[0]


@pytest.mark.parametrize("provider", PROVIDERS)
@pytest.mark.parametrize(
    ("response", "reason"),
    [
        ([STREAM.replace(b"event-stream", b"html"), b"<html>Log in</html>"], "a web page"),
        (whole(307, {}, "location: /elsewhere"), "a redirect to /elsewhere, which is not followed"),
        (whole(404, {"error": "Not found"}), "HTTP 404: Not found"),
    ],
    ids=["page", "redirect", "404"],
)
async def test_a_wrong_base_url_is_told_by_what_answered_and_where(raw_server, provider, response, reason):
    raw_server.responses = [response]
    with pytest.raises(ModelError, match=f"{reason} .* path (/chat/completions|/v1/messages)"):
        await complete(raw_server.alias(provider, retry={"attempts": 1}))


@pytest.mark.parametrize("field", [{"$ref": "#"}, {"enum": [[1], [2]]}], ids=["recursive", "enum of lists"])
async def test_a_schema_outside_claudes_subset_is_asked_for_in_the_prompt(nursery, field):
    server, schema = await Anthropic().start(nursery), {"type": "object", "properties": {"next": field}}
    prompt = Prompt(turns=(Turn("user", "Go"),), answer=NamedSchema("Node", schema), prose=False)
    await complete(server.alias(), prompt)
    [body] = server.accepted
    assert "output_config" not in body and json.dumps(schema) in body["system"]


async def test_an_empty_reply_goes_back_in_a_form_that_mistral_takes(shop, nursery):
    server = await Mistral().start(nursery)
    server.answer, server.reason = "", lambda message, body: []
    async with running(shop.config(server.alias(options={"stream_options": None}), peers=[])) as organism:
        first = await organism.inject("clerk", {"text": "Go"})
        server.answer = "Hi"
        second = await organism.inject("clerk", {"text": "Well?"}, thread_id=first.thread_id)
    assert (second.replies, server.refusals) == ([{"text": "Hi"}], [])
    assert any(message["role"] == "assistant" for body in server.accepted for message in body["messages"])


async def test_openrouters_signed_blocks_stay_apart_though_they_have_no_text_or_index(raw_server):
    details = [{"type": "reasoning.text", "signature": signature} for signature in "ab"]
    pieces = [delta(reasoning_details=[detail]) for detail in details]
    raw_server.responses = [[STREAM, *pieces, delta("stop", content="Hi")], says("Bye")]
    asked = Turn("user", "Go")
    answer = (await complete(raw_server.alias(), Prompt(turns=(asked,)))).turn
    await complete(raw_server.alias(), Prompt(turns=(asked, answer, Turn("user", "More"))))
    assert raw_server.bodies[1]["messages"][1]["reasoning_details"] == details


async def test_mistrals_thinking_goes_back_with_its_signature(shop, nursery):
    server = await Mistral().start(nursery)
    async with running(shop.config(server.alias())) as organism:
        assert (await organism.inject("clerk", {"text": "Add."})).status == "completed"
    *_, asked, _ = server.accepted[-1]["messages"]
    assert asked["content"] == server.written[0]["content"] and asked["content"][0]["signature"]
