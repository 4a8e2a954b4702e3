"""Each way in joins its caller's trace."""

import asyncio

import pytest
import trio
from opentelemetry import trace
from opentelemetry.sdk.trace import TracerProvider

from tests.support.collector import CALLER, TRACE, TRACEPARENT
from tests.support.kernel import Note, agent, echo, running
from tests.support.server import serving
from xmlpipeline import Inject
from xmlpipeline.client import Client, SyncClient
from xmlpipeline.trace_context import TraceContext

BODY = {"to": "echo", "payload": {}}
CONFIG = {
    "agents": [agent("echo", echo)],
    "webhooks": [{"name": "ping", "function": lambda request: Inject("echo", {}), "open": True}],
}


def callers(collector):
    return [(span.trace, span.parent, span.state) for span in collector.named("inject echo")]


async def test_requests_and_socket_commands(collector):
    headers = {"traceparent": TRACEPARENT, "tracestate": "shop=7"}
    async with serving(CONFIG) as server, server.socket() as socket, Client(server.url) as client:
        await server.http.post("/api/v1/inject", json=BODY, headers=headers)
        await server.http.post("/api/v1/inject/batch", json={"messages": [BODY, BODY]}, headers=headers)
        await server.http.post("/hooks/ping", headers=headers)
        await socket.command("inject", **BODY, **headers)
        await client.inject("echo", {}, traceparent=TRACEPARENT)
        # On the same connections, these must not inherit it.
        await server.http.post("/api/v1/inject", json=BODY)
        await server.http.post("/api/v1/inject", json=BODY, headers={"traceparent": "nonsense"})
        await socket.command("inject", **BODY)
    assert callers(collector)[:6] == [(TRACE, CALLER, "shop=7")] * 5 + [(TRACE, CALLER, "")]
    assert [(id_ == TRACE, parent) for id_, parent, _ in callers(collector)[6:]] == [(False, "")] * 3


async def test_a_program_s_current_span_is_the_caller_and_its_provider_is_left_alone(collector):
    tracer, expected = TracerProvider(shutdown_on_exit=False).get_tracer("program"), []
    global_provider = trace.get_tracer_provider()

    def own_span():
        span = tracer.start_span("own")
        expected.append((f"{span.context.trace_id:032x}", f"{span.context.span_id:016x}", ""))
        return trace.use_span(span, end_on_exit=True)

    async def under_asyncio(url):
        async with Client(url) as client:
            with own_span():
                await client.inject("echo", {})

    def in_a_thread(url):
        with SyncClient(url) as client, own_span():
            client.inject("echo", {})
        asyncio.run(under_asyncio(url))

    async with serving(CONFIG) as server, Client(server.url) as client:
        with own_span():
            await client.inject("echo", {})
        with own_span():
            await server.organism.inject("echo", Note())
        await trio.to_thread.run_sync(in_a_thread, server.url)
    assert callers(collector) == expected
    assert len(expected) == 4
    assert trace.get_tracer_provider() is global_provider


async def test_a_sampled_trace_is_whole_and_a_caller_s_choice_is_followed(collector, monkeypatch):
    async def front(payload, ctx):
        await ctx.ask("echo", payload)
        ctx.start("echo", payload)

    monkeypatch.setenv("OTEL_TRACES_SAMPLER", "parentbased_traceidratio")
    monkeypatch.setenv("OTEL_TRACES_SAMPLER_ARG", "0.5")
    unwanted = "1" * 16 + "0" * 16  # The ratio alone would keep this one, and drop the other.
    async with (
        running("memory", agent("front", front, "echo"), agent("echo", echo)) as organism,
        serving(organism) as server,
    ):
        body = {"to": "front", "payload": {}}
        await server.post("/inject/batch", {"messages": [body] * 60})
        for parent in (f"00-{unwanted}-{CALLER}-00", TRACEPARENT):
            await server.http.post("/api/v1/inject", json=body, headers={"traceparent": parent})
        while (await organism.journal.totals()).active_threads:
            await server.get("/organism")
    sizes = {id_: sum(s.trace == id_ for s in collector.spans) for id_ in {s.trace for s in collector.spans}}
    assert set(sizes.values()) == {6}
    assert 5 < len(sizes) < 56
    assert (TRACE in sizes, unwanted in sizes) == (True, False)


@pytest.mark.parametrize(
    ("header", "sampled"),
    [
        (TRACEPARENT, True),
        (f" 00-{TRACE}-{CALLER}-02\t", False),
        (f"01-{TRACE}-{CALLER}-03-later", True),
        (f"{TRACEPARENT}-later", None),
        (f"ff-{TRACE}-{CALLER}-01", None),
        (TRACEPARENT.upper(), None),
        (f"00-{'0' * 32}-{CALLER}-01", None),
        (f"00-{TRACE}-{'0' * 16}-01", None),
        (TRACEPARENT[:-1], None),
        ("", None),
    ],
)
def test_a_traceparent_is_read_as_the_standard_says(header, sampled):
    expected = None if sampled is None else TraceContext(int(TRACE, 16), int(CALLER, 16), sampled)
    for unusable in (None, "a=b\r\nx: y", "a=" + "b" * 600):
        assert TraceContext.parse(header, unusable) == expected
