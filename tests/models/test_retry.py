import time
from email.utils import formatdate

import pytest
import trio

from tests.models.calls import HELLO, RecordingMeter, complete, configured
from tests.models.raw_server import says, whole
from xmlpipeline.models.aliases import AliasFactory, fallback_chain
from xmlpipeline.models.chat import ModelError, Prompt, Turn
from xmlpipeline.models.providers.base import ProviderError
from xmlpipeline.models.providers.stream import retry_after
from xmlpipeline.models.retry import ModelCall

NOWHERE = {"provider": "openai", "model": "m", "base_url": "http://127.0.0.1:9"}


class TimedProvider:
    """A provider that fails as told, then answers, and notes when it was called."""

    def __init__(self, *failures, takes=0):
        self.failures = list(failures)
        self.takes = takes
        self.times = []

    async def __call__(self, prompt, max_output, buffer):
        self.times.append(trio.current_time())
        await trio.sleep(self.takes)
        if self.failures:
            raise self.failures.pop(0)
        buffer.accepted, buffer.stop, buffer.input_tokens, buffer.output_tokens = True, "end", 300, 100


def limited(value, now=0):
    return ProviderError("HTTP 429", retry_after=retry_after({"retry-after": value}, now))


async def test_retry_after_in_seconds_or_as_a_date_is_honoured_up_to_the_cap_then_the_fallback(
    autojump_clock,
):
    date = limited("Thu, 01 Jan 2026 00:00:45 GMT", now=1767225600)
    main, spare = TimedProvider(limited("1"), limited("30"), date, limited("61")), TimedProvider()
    alias = {**NOWHERE, "retry": {"attempts": 9}}
    completion = await complete(alias, providers={"main": main, "spare": spare}, spare=NOWHERE)
    assert (main.times, spare.times, completion.model) == ([0, 1, 31, 76], [76], "spare")


@pytest.mark.parametrize("provider", ["openai", "anthropic"])
async def test_a_wait_beyond_the_cap_goes_to_the_fallback_at_once(raw_server, provider):
    in_an_hour = formatdate(time.time() + 3600, usegmt=True)
    raw_server.responses = [
        whole(429, {}, "retry-after: 0.01"),
        whole(429, {}, f"retry-after: {in_an_hour}"),
        says("Hi"),
    ]
    completion = await complete(raw_server.alias(provider), spare=raw_server.alias())
    assert (completion.model, len(raw_server.bodies)) == ("spare", 3)


@pytest.mark.parametrize("value", ["", "soon", "nan", "inf"])
def test_a_retry_after_that_means_nothing_is_ignored(value):
    assert retry_after({"retry-after": value}, 0) is None


@pytest.mark.parametrize("provider", ["openai", "anthropic"])
@pytest.mark.parametrize("status", [400, 401])
async def test_a_refused_request_is_not_repeated(raw_server, provider, status):
    raw_server.responses = [whole(status, {"error": {"message": "No."}})]
    with pytest.raises(ModelError, match=f"^model 'main': HTTP {status}: No.$"):
        await complete(raw_server.alias(provider))


async def test_backoff_doubles_and_the_error_gives_the_reason_of_every_alias(autojump_clock):
    main, spare = (
        TimedProvider(*[ProviderError("HTTP 503")] * 4),
        TimedProvider(ProviderError("HTTP 401", transient=False)),
    )
    with pytest.raises(ModelError, match=r"'main': HTTP 503 \(after 4 attempts\); model 'spare': HTTP 401"):
        await complete(
            NOWHERE, providers={"main": main, "spare": spare}, spare={**NOWHERE, "fallback": "main"}
        )
    for index, longest in enumerate([1, 2, 4]):
        assert 0.8 * longest <= main.times[index + 1] - main.times[index] <= longest
    assert len(spare.times) == 1


async def test_a_prompt_that_the_provider_finds_too_long_is_trimmed_and_sent_again(raw_server):
    earlier = [Turn("user", "x" * 900), Turn("assistant", "Yes.")] * 4
    raw_server.responses = [whole(400, {"error": {"code": "context_length_exceeded"}}), says("Hi")]
    await complete(raw_server.alias(), Prompt(turns=(*earlier, Turn("user", "Now")), task=8))
    assert [len(body["messages"]) for body in raw_server.bodies] == [9, 3]


async def call_times(provider, calls, **settings):
    spec = configured(main={**NOWHERE, **settings})
    aliases = await AliasFactory(lambda name: provider).build(spec.models, {})
    async with trio.open_nursery() as nursery:
        for _ in range(calls):
            nursery.start_soon(
                ModelCall(HELLO, RecordingMeter(), spec.redact).make, fallback_chain("main", aliases)
            )
    return provider.times


async def test_an_alias_limits_its_calls_at_once(autojump_clock):
    assert await call_times(TimedProvider(takes=5), 5, concurrency=2) == [0, 0, 5, 5, 10]


async def test_an_alias_limits_its_requests_in_a_minute(autojump_clock):
    assert await call_times(TimedProvider(), 5, requests_per_minute=2) == [0, 0, 60, 60, 120]


async def test_an_alias_limits_its_tokens_in_a_minute_by_the_reported_figure(autojump_clock):
    assert await call_times(TimedProvider(), 3, tokens_per_minute=800, concurrency=1) == [0, 0, 60]


async def test_a_retry_after_holds_back_the_aliass_other_callers(autojump_clock):
    assert await call_times(TimedProvider(limited("10")), 2, concurrency=1) == [0, 10, 10]


async def test_an_alias_that_asked_for_too_long_a_wait_is_left_alone_for_the_longest_one(autojump_clock):
    providers = {"main": TimedProvider(limited("3600")), "spare": TimedProvider()}
    spec = configured(main={**NOWHERE, "fallback": "spare"}, spare=NOWHERE)
    aliases = await AliasFactory(providers.get).build(spec.models, {})
    for _ in range(3):
        await ModelCall(HELLO, RecordingMeter(), spec.redact).make(fallback_chain("main", aliases))
        await trio.sleep(40)
    assert (providers["main"].times, providers["spare"].times) == ([0, 80], [0, 40])
