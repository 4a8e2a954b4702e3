"""What servers really send, over real HTTP."""

import json
from itertools import pairwise

import pytest
import trio
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.models.calls import RecordingMeter, complete
from tests.models.raw_server import HANG, STREAM, delta, event, says, whole
from xmlpipeline.models.chat import ModelError, NamedSchema, Prompt, TokenUsage, ToolCall, Turn
from xmlpipeline.models.providers.base import ProviderError, ReplyBuffer
from xmlpipeline.models.providers.stream import MAX_EVENT, EventSplitter
from xmlpipeline.models.stored import deserialize

ADD = NamedSchema("add", {"type": "object", "properties": {"a": {"type": "integer"}}})


async def test_with_no_usage_in_the_stream_it_is_estimated_and_marked(raw_server):
    raw_server.responses = [says("Good day to you")]
    usage = (await complete(raw_server.alias())).usage
    assert usage.estimated
    assert usage.input_tokens > 0
    assert usage.output_tokens >= 4


async def test_usage_in_a_last_chunk_with_no_choices_is_the_figure(raw_server):
    last = event({"choices": [], "usage": {"prompt_tokens": 11, "completion_tokens": 7}})
    raw_server.responses = [[STREAM, delta(content="Hi"), delta("stop"), last]]
    assert (await complete(raw_server.alias())).usage == TokenUsage(11, 7, estimated=False)


async def test_a_reported_zero_is_not_believed(raw_server):
    last = event({"choices": None, "usage": {"prompt_tokens": 0, "completion_tokens": 0}})
    raw_server.responses = [[STREAM, delta("stop", content="Hi"), last]]
    usage = (await complete(raw_server.alias())).usage
    assert usage.estimated
    assert usage.total > 0


def fragment(name=None, arguments=None, **keys):
    return delta(tool_calls=[{**keys, "function": {"name": name, "arguments": arguments}}])


@pytest.mark.parametrize(
    ("first", "more", "second"),
    [
        ({"index": 0, "id": "x"}, {"index": 0}, {"index": 1, "id": "y"}),
        ({"id": "x"}, {}, {"id": "y"}),
        ({"index": 0}, {"index": 0}, {"index": 1}),
        ({}, {}, {}),
        ({"index": 0, "id": "x"}, {"index": 0, "id": "x", "name": "add"}, {"index": 0, "id": "y"}),
        ({"index": 0, "id": "x"}, {"index": 0, "id": "other"}, {"index": 1, "id": "x"}),
    ],
    ids=["clean", "no index", "no id", "neither", "index reused", "id reused"],
)
async def test_calls_with_keys_missing_give_the_same_result_as_a_clean_stream(
    raw_server, first, more, second
):
    raw_server.responses = [
        [
            STREAM,
            event({"choices": [{"index": 0}]}),
            event({"id": "no choices at all"}),
            b": keep-alive\n\n",
            fragment("add", '{"a":', **first),
            fragment(arguments=" 1}", **more),
            fragment("add", {"a": 2}, **second),
            event({"choices": [{"finish_reason": "stop"}]}),
        ]
    ]
    calls = (await complete(raw_server.alias())).turn.calls
    assert [(call.name, call.as_object()) for call in calls] == [("add", {"a": 1}), ("add", {"a": 2})]
    assert len({call.id for call in calls} - {""}) == 2


@pytest.mark.parametrize(
    ("broken", "timeout", "reason"),
    [
        ([STREAM, delta(content="Half")], {}, "no finish reason"),
        ([STREAM, delta(content="Half"), b"data: [DONE]\n\n"], {}, "no finish reason"),
        ([STREAM, delta(content="Half"), event({"error": {"message": "GPU fell"}})], {}, "GPU fell"),
        ([STREAM, delta(content="Half"), delta("error")], {}, "broke off"),
        ([STREAM, delta(content="Half"), b"data: {oops\n\n", delta("stop")], {}, "could not be read"),
        ([STREAM, delta(content=5), delta("stop")], {}, "could not be read"),
        (whole(200, {"error": "overloaded"}), {}, "overloaded"),
        ([STREAM, delta(content="Half"), HANG], {"idle": "50ms"}, "stalled for 0.05 s"),
        ([STREAM], {}, "ended empty"),
        ([], {}, "could not be reached"),
    ],
)
async def test_a_broken_stream_is_a_failure_and_a_retry_never_an_answer(raw_server, broken, timeout, reason):
    raw_server.responses = [broken, [b"".join(says("Whole")[:3])]]
    meter = RecordingMeter()
    completion = await complete(raw_server.alias(timeout=timeout), meter=meter)
    assert completion.turn.text == "Whole"
    assert len(meter.failures) == 1
    assert reason in meter.failures[0]


@pytest.mark.parametrize(
    ("response", "timeout", "reason"),
    [
        ([HANG], {"first_byte": "100ms"}, "no first byte within 0.1 s"),
        ([STREAM, HANG], {"first_byte": "100ms"}, "no first byte within 0.1 s"),
        ([STREAM, *[delta(content="a"), 0.02] * 500], {"total": "150ms"}, "not whole within 0.15 s"),
    ],
)
async def test_each_deadline_ends_the_attempt(raw_server, response, timeout, reason):
    raw_server.responses = [response]
    with pytest.raises(ModelError, match=reason):
        await complete(raw_server.alias(timeout=timeout, retry={"attempts": 1}))


async def test_a_finished_reply_stands_though_the_server_never_closes(raw_server):
    raw_server.responses = [[STREAM, delta("stop", content="Hi"), HANG]]
    assert (await complete(raw_server.alias(timeout={"idle": "50ms"}))).turn.text == "Hi"


async def test_a_server_that_does_not_stream_is_understood(raw_server):
    message = {"content": None, "tool_calls": [{"id": "x", "function": {"name": "add", "arguments": "{}"}}]}
    block = {"type": "tool_use", "id": "x", "name": "add", "input": {}}
    raw_server.responses = [
        whole(200, {"choices": [{"message": message, "finish_reason": "tool_calls"}]}),
        whole(200, {"type": "message", "content": [block], "stop_reason": "tool_use"}),
    ]
    for provider in ("openai", "anthropic"):
        assert (await complete(raw_server.alias(provider))).turn.calls == (ToolCall("x", "add", "{}"),)


async def test_text_arrives_unchanged_and_reasoning_apart_from_it(raw_server):
    halves = [b'data: {"choices":[{"delta":{"content":"\\u%s"}}]}\n\n' % half for half in (b"d83d", b"de00")]
    text = [delta(content="a\u2028b\x85"), *halves]
    raw_server.responses = [[STREAM, delta(reasoning_content="Hm"), *text, delta("stop")]]
    meter = RecordingMeter()
    completion = await complete(raw_server.alias(), meter=meter)
    assert (completion.reasoning, completion.turn.text) == ("Hm", "a\u2028b\x85😀")
    assert meter.deltas[:2] == [("reasoning", "Hm"), ("token", "a\u2028b\x85")]


async def test_anthropic_gets_its_signed_thinking_back_and_all_results_in_one_message(raw_server):
    counts = {"input_tokens": 3, "cache_read_input_tokens": 40, "output_tokens": 1}
    events = [
        {"type": "message_start", "message": {"usage": counts}},
        {"type": "content_block_start", "index": 0, "content_block": {"type": "thinking", "thinking": ""}},
        {"type": "content_block_delta", "index": 0, "delta": {"type": "thinking_delta", "thinking": "Hm"}},
        {"type": "content_block_delta", "index": 0, "delta": {"type": "signature_delta", "signature": "s"}},
        {"type": "content_block_start", "index": 1, "content_block": {"type": "tool_use", "name": "add"}},
        {"type": "content_block_start", "index": 2, "content_block": {"type": "tool_use", "name": "add"}},
        {"type": "message_delta", "delta": {"stop_reason": "tool_use"}, "usage": {"output_tokens": 9}},
    ]
    raw_server.responses = [[STREAM, *map(event, events)]] * 2
    first = await complete(raw_server.alias("anthropic"), Prompt(turns=(Turn("user", "Go"),), tools=(ADD,)))
    assert (first.reasoning, first.usage) == ("Hm", TokenUsage(43, 9, cached_input_tokens=40))

    turn = deserialize(Turn, json.loads(json.dumps(first.turn.to_json())))
    results = [Turn("tool", "no", call_id=call.id, failed=True) for call in turn.calls]
    await complete(
        raw_server.alias("anthropic"), Prompt(turns=(Turn("user", "Go"), turn, *results), tools=(ADD,))
    )
    _, assistant, user = raw_server.bodies[1]["messages"]
    assert assistant["content"][0] == {"type": "thinking", "thinking": "Hm", "signature": "s"}
    assert [block["tool_use_id"] for block in user["content"]] == [call.id for call in turn.calls]
    assert all(block["is_error"] for block in user["content"])


@pytest.mark.parametrize("provider", ["openai", "anthropic"])
async def test_the_hosted_services_key_is_never_sent_to_another_server(raw_server, monkeypatch, provider):
    for variable in ("OPENAI_API_KEY", "ANTHROPIC_API_KEY", "ANTHROPIC_AUTH_TOKEN"):
        monkeypatch.setenv(variable, "sk-for-the-hosted-service")
    raw_server.responses = [whole(401, {})]
    with pytest.raises(ModelError):
        await complete(raw_server.alias(provider))
    assert "sk-for" not in raw_server.heads[0]


async def test_options_go_into_the_request_and_a_null_takes_a_key_out(raw_server):
    raw_server.responses = [says("Hi")]
    await complete(
        raw_server.alias(options={"temperature": 0.2, "stream_options": None}, max_output_tokens=50)
    )
    messages = [{"role": "user", "content": "Hello"}]
    assert raw_server.bodies == [
        {"model": "m", "stream": True, "messages": messages, "max_tokens": 50, "temperature": 0.2}
    ]


async def test_a_cancelled_call_closes_its_connection(raw_server, nursery):
    raw_server.responses = [[STREAM, delta(content="Half"), HANG]]
    meter = RecordingMeter()
    with trio.CancelScope() as scope:
        meter.delta = lambda *piece: scope.cancel()
        await complete(raw_server.alias(), meter=meter)
    await raw_server.hung_up.wait()
    assert meter.failures == ["cancelled"]


def pieces(sequence, cuts):
    edges = [0, *sorted(cut % (len(sequence) + 1) for cut in cuts), len(sequence)]
    return [sequence[start:end] for start, end in pairwise(edges) if start < end]


cuts = st.lists(st.integers(0, 100), max_size=12)


@settings(derandomize=True, deadline=None, database=None, max_examples=60)
@given(cuts, st.sampled_from([b"\n", b"\r\n", b"\r"]))
def test_events_are_the_same_however_the_bytes_are_divided(cuts, newline):
    stream = "\ufeffdata: é\n\n: note\nevent: x\ndata:a\ndata:  b\n\n".encode().replace(b"\n", newline)
    splitter = EventSplitter()
    assert [data for piece in pieces(stream, cuts) for data in splitter.feed(piece)] == [
        "é".encode(),
        b"a\n b",
    ]


def test_an_endless_event_is_refused():
    with pytest.raises(ProviderError, match="larger than"):
        EventSplitter().feed(b"data: " + b"x" * MAX_EVENT)


@settings(derandomize=True, deadline=None, database=None, max_examples=60)
@given(cuts)
def test_a_leading_think_block_is_reasoning_however_the_text_is_divided(cuts):
    buffer = ReplyBuffer(lambda channel, text: None)
    for piece in pieces("\n<think>a < b</think>\n\nUse <think> tags.", cuts):
        buffer.add_text(piece)
    buffer.stop = "end"
    assert (buffer.completion().reasoning, buffer.text) == ("a < b", "Use <think> tags.")
