"""Refusals that name their remedy, structured output, caching and headers."""

import json

import attrs
import pytest
import yaml

from tests.models.calls import HELLO, complete, configured
from tests.models.providers.strict_servers import SERVERS, Anthropic, Local, OpenAI, require
from tests.models.raw_server import STREAM, delta, event, says, whole
from tests.models.shop import NOWHERE, running
from xmlpipeline.config import ConfigError, config_from_mapping
from xmlpipeline.models.aliases import AliasFactory
from xmlpipeline.models.chat import ModelError, NamedSchema, Prompt, Turn
from xmlpipeline.models.dialect import Dialect, remedy_for
from xmlpipeline.testing import ScriptedModel, call, open_test_organism

SUM = {"type": "object", "properties": {"sum": {"type": "integer", "minimum": 0}, "why": {"type": "string"}}}
ASK = attrs.evolve(HELLO, answer=NamedSchema("Sum", SUM), prose=False)


def refusal(message, status=400):
    return whole(status, {"error": {"message": message}})


@pytest.mark.parametrize(
    ("name", "clerk", "setting"),
    [
        ("openai", {"peers": []}, "quirks: [max_completion_tokens]"),
        ("openai", {}, "api: responses"),
        ("mistral", {}, "options: {stream_options: null}"),
        ("deepseek", {"peers": [], "reply": {"sum": "int"}}, "structured_output: false"),
    ],
)
async def test_a_remedy_is_remembered_and_the_setting_in_the_log_spares_it(
    name, clerk, setting, shop, nursery, caplog
):
    server = await SERVERS[name]().start(nursery)
    alias = server.alias(retry={"attempts": 1})
    async with running(shop.config(alias, **clerk)) as organism:
        assert (await organism.inject("clerk", {"text": "Add."})).status == "completed"
        assert server.refusals and f"`{setting}`" in caplog.text
        server.refusals.clear()
        await organism.inject("clerk", {"text": "Add."})
    async with running(shop.config(alias | yaml.safe_load(setting), **clerk)) as organism:
        assert (await organism.inject("clerk", {"text": "Add."})).status == "completed"
    assert server.refusals == []


async def test_a_reload_forgets_what_was_learnt():
    factory, models = AliasFactory(lambda name: None), configured(main=NOWHERE).models
    old = await factory.build(models, {})
    old["main"].dialect = attrs.evolve(old["main"].dialect, api="responses")
    new = await factory.build(models, old)
    assert (new["main"].dialect.api, new["main"].limiter) == ("chat", old["main"].limiter)


async def test_a_remedy_is_tried_once_and_never_against_a_setting(raw_server):
    raw_server.responses = [refusal("Use /v1/responses."), refusal("No such path.", 404)]
    with pytest.raises(ModelError, match=r"No such path.*changed after: HTTP 400: Use /v1/responses"):
        await complete(raw_server.alias())
    raw_server.responses = [refusal("Use /v1/responses.")]
    with pytest.raises(ModelError, match="Use /v1/responses"):
        await complete(raw_server.alias(api="chat"))
    raw_server.responses = [refusal("Use 'max_completion_tokens' instead.")] * 2
    with pytest.raises(ModelError):
        await complete(raw_server.alias())
    assert len(raw_server.bodies) == 5


async def test_reasoning_is_kept_from_a_server_that_gives_it_and_does_not_take_it(shop, nursery):
    server = await Local().start(nursery)
    message = "'messages.2' : property 'reasoning' is unsupported"
    server.check = lambda body, own: require(all("reasoning" not in turn for turn in own), message)
    async with running(shop.config(server.alias())) as organism:
        assert (await organism.inject("clerk", {"text": "Add."})).status == "completed"
    assert len(server.refusals) == 1


@pytest.mark.parametrize(
    "words",
    [
        "The input token count (1200293) exceeds the maximum number of tokens allowed (1048576).",
        "Your request exceeded model token limit: 262144",
        "Input is too long for requested model.",
    ],
)
async def test_a_prompt_that_was_too_long_is_not_sent_whole_again(words, shop, nursery, caplog):
    server, thread_id = await Local().start(nursery), None
    server.check = lambda body, own: require(len(json.dumps(body)) < 9000, words)
    async with running(shop.config(server.alias(), peers=[])) as organism:
        for _ in range(9):
            outcome = await organism.inject("clerk", {"text": "x" * 2000}, thread_id=thread_id)
            thread_id = outcome.thread_id
            assert outcome.status == "completed"
    assert len(server.refusals) == 1 and "`context_window: " in caplog.text


def thinks():
    return [STREAM, delta("length", reasoning_content="Hm")]


async def test_an_unset_output_limit_rises_as_far_as_the_server_allows_and_stays(raw_server, shop):
    too_high = refusal("max_tokens: 65536 > 32000, which is the maximum allowed number of output tokens")
    raw_server.responses = [thinks(), thinks(), too_high, says("Hi"), says("Hi")]
    async with running(shop.config(raw_server.alias())) as organism:
        for _ in range(2):
            assert (await organism.inject("clerk", {"text": "Think."})).replies == [{"text": "Hi"}]
    assert [body["max_tokens"] for body in raw_server.bodies] == [4096, 16384, 65536, 32000, 32000]
    assert all(len(body["messages"]) == 2 for body in raw_server.bodies)


async def test_a_set_output_limit_stays_and_is_named_in_the_error(raw_server, shop):
    raw_server.responses = [thinks()] * 3
    async with running(shop.config(raw_server.alias(max_output_tokens=4096))) as organism:
        assert "max_output_tokens is 4096" in (await organism.inject("clerk", {"text": "Think."})).error
    assert {body["max_tokens"] for body in raw_server.bodies} == {4096}


async def test_a_stream_that_ends_with_usage_and_done_is_whole(raw_server):
    usage = event({"choices": [], "usage": {"prompt_tokens": 3, "completion_tokens": 20}})
    said = [STREAM, delta(content="Hi"), usage]
    raw_server.responses = [said, *[[*said, b"data: [DONE]\n\n"]] * 2]
    assert (await complete(raw_server.alias())).stop == "end"
    assert len(raw_server.bodies) == 2
    assert (await complete(raw_server.alias(max_output_tokens=20))).stop == "length"


def response(status, *output, **fields):
    return event({"type": f"response.{status}", "response": {"output": output, **fields}})


def message(**part):
    return {"type": "message", "role": "assistant", "content": [part]}


@pytest.mark.parametrize(
    ("ending", "stop"),
    [
        (response("completed", message(type="output_text", text="Hi")), "end"),
        (response("completed", message(type="refusal", refusal="Hi")), "refusal"),
        (
            response("incomplete", message(text="Hi"), incomplete_details={"reason": "content_filter"}),
            "refusal",
        ),
        (
            response("incomplete", message(text="Hi"), incomplete_details={"reason": "max_output_tokens"}),
            "length",
        ),
    ],
    ids=["completed", "declined", "filtered", "cut off"],
)
async def test_a_response_that_fails_or_breaks_off_is_retried_and_each_ending_is_told_apart(
    raw_server, ending, stop
):
    half = event({"type": "response.output_text.delta", "delta": "Half"})
    broken = [b"", response("failed", error={"message": "Oops"}), event({"type": "error", "message": "Oops"})]
    raw_server.responses = [*([STREAM, half, end] for end in broken), [STREAM, ending]]
    completion = await complete(raw_server.alias(api="responses"))
    assert (completion.turn.text, completion.stop) == ("Hi", stop)


async def test_each_api_is_asked_for_structured_output_beside_the_users_own_options(nursery):
    openai, anthropic = await OpenAI().start(nursery), await Anthropic().start(nursery)
    await complete(openai.alias(quirks=["max_completion_tokens"]), ASK)
    await complete(
        openai.alias(api="responses", options={"verbosity": "low", "reasoning_effort": "high"}), ASK
    )
    await complete(anthropic.alias(options={"output_config": {"effort": "low"}}), ASK)
    (chat, responses), [messages] = openai.bodies, anthropic.bodies
    assert chat["response_format"]["json_schema"]["schema"] == responses["text"]["format"]["schema"]
    assert (responses["text"]["verbosity"], responses["reasoning"]) == ("low", {"effort": "high"})
    assert messages["output_config"].keys() == {"format", "effort"}


@pytest.mark.parametrize("words", ["Invalid schema for response_format", "Bad request"])
async def test_a_refused_schema_falls_back_to_the_prompt(raw_server, words):
    raw_server.responses = [refusal(words), says("{}")]
    await complete(raw_server.alias(), ASK)
    assert ["response_format" in body for body in raw_server.bodies] == [True, False]
    assert json.dumps(SUM) in raw_server.bodies[1]["messages"][0]["content"]


async def test_a_local_server_is_asked_for_structured_output_only_once_it_is_done_with_tools(shop, nursery):
    server = await Local().start(nursery)
    server.check = lambda body, own: setattr(
        server, "answer", '{"sum": 3}' if "response_format" in body else "3."
    )
    async with running(shop.config(server.alias(), reply={"sum": "int"})) as organism:
        assert (await organism.inject("clerk", {"text": "Add."})).replies == [{"sum": 3}]
    assert shop.calls == [("add", 1, 2)]
    assert ["response_format" in body for body in server.bodies] == [False, False, True]


@attrs.frozen
class Order:
    item: str
    count: int = 10


async def test_a_null_for_a_field_with_a_default_means_the_default(shop):
    async def order(payload: Order, ctx):
        return {"text": repr(payload)}

    config = shop.config(agents=[{"name": "order", "handler": order}], peers=["order"], reply_class=Order)
    model = ScriptedModel(call("order", item="tea", count=None), {"item": "jam", "count": None})
    async with open_test_organism(config, models={"smart": model}) as organism:
        assert (await organism.inject("clerk", {"text": "Go"})).replies == [{"item": "jam", "count": 10}]
    assert model.prompts[1].turns[-1].text == "Order(item='tea', count=10)"


async def test_claude_is_asked_to_cache_unless_that_is_turned_off_or_refused(raw_server, nursery):
    server, mark = await Anthropic().start(nursery), {"type": "ephemeral"}
    long = Prompt(system="Be brief. " * 400, turns=(Turn("user", "Hello"),))
    for settings in ({}, {"options": {"cache_control": {**mark, "ttl": "1h"}}}, {"cache": False}):
        await complete(server.alias(**settings), long)
    usual, hour, off = server.bodies
    assert usual["cache_control"] == usual["system"][0]["cache_control"] == mark
    assert hour["cache_control"] == hour["system"][0]["cache_control"] != mark
    assert "cache_control" not in json.dumps(off)

    raw_server.responses = [refusal("cache_control: Extra inputs are not permitted"), says("Hi")]
    await complete(raw_server.alias(model="anthropic/claude"))
    assert [body.get("cache_control") for body in raw_server.bodies] == [mark, None]


@pytest.mark.parametrize("alias", [{}, {"api": "responses"}, {"provider": "anthropic"}], ids=str)
async def test_headers_are_sent_in_place_of_a_key_and_only_credentials_are_masked(raw_server, alias):
    raw_server.responses = [refusal("Who is open-sesame, of north-wing?", 401)]
    headers = {"authorization": "Bearer open-sesame\n", "X-Team": "north-wing"}
    with pytest.raises(ModelError, match=r"Who is \*\*\*, of north-wing\?"):
        await complete(raw_server.alias(headers=headers) | alias)
    lines = raw_server.heads[0].lower().split("\r\n")
    sent = {line for line in lines if line.startswith(("authorization", "x-api-key", "x-team"))}
    assert sent == {"authorization: bearer open-sesame", "x-team: north-wing"}


@pytest.mark.parametrize("alias", [{}, {"api": "responses"}, {"provider": "anthropic"}], ids=str)
@pytest.mark.parametrize(
    ("headers", "credentials"),
    [
        ({"x-api-key": "sesame"}, ["x-api-key: sesame"]),
        ({"api-key": "sesame"}, ["api-key: sesame"]),
        ({"X-Title": "Acme"}, []),
        ({}, ["authorization: bearer none"]),
    ],
)
async def test_a_stand_in_key_is_sent_only_where_there_are_no_headers(
    raw_server, alias, headers, credentials
):
    raw_server.responses = [refusal("Who are you?", 401)]
    with pytest.raises(ModelError, match="Who are you"):
        await complete(raw_server.alias(headers=headers) | alias)
    lines = raw_server.heads[0].lower().split("\r\n")
    assert [
        line for line in lines if line.startswith(("authorization", "x-api-key", "api-key"))
    ] == credentials


@pytest.mark.parametrize(
    ("settings", "mistake"),
    [
        ({"headers": {"X Team": "north"}}, "not the name of an HTTP header"),
        ({"headers": {"X-Team": "north\r\nHost: south"}}, "characters that no HTTP header may have"),
        ({"headers": {"Content-Length": "1000"}}, "filled in for each request"),
        ({"provider": "anthropic", "api": "responses"}, "only the provider openai"),
        ({"api": "responses", "options": {"input": "x"}}, "filled in for each request"),
    ],
)
def test_a_setting_that_no_request_could_carry_is_a_mistake(settings, mistake):
    with pytest.raises(ConfigError, match=mistake) as raised:
        configured(main=NOWHERE | settings)
    assert "south" not in str(raised.value)


@pytest.mark.parametrize(
    "said",
    [
        "The `reasoning_content` in the thinking mode must be passed back to the API.",
        "Missing `reasoning_content` field in the assistant message at message index 2.",
    ],
)
def test_each_wording_of_a_demand_for_reasoning_has_its_remedy(said, tmp_path):
    spec = config_from_mapping({"models": {"m": NOWHERE}}, tmp_path).models["m"]
    remedy = remedy_for(said, 400, Dialect.of(spec), spec, None)
    assert remedy.apply(Dialect.of(spec)).quirks == {"placeholder_reasoning"}
