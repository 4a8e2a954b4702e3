"""The spans that a collector gets for each kind of work."""

import json

import attrs
import pytest

from tests.cluster.rig import nodes
from tests.support.collector import TRACE, TRACEPARENT
from tests.support.kernel import ORGANISM, Note, agent, echo, ended, hang, in_state, running, start
from xmlpipeline import AgentError, Forward, Secret
from xmlpipeline.pump import Injection
from xmlpipeline.pump.tracing import called_from
from xmlpipeline.trace_context import TraceContext

CONTENT = "OTEL_INSTRUMENTATION_GENAI_CAPTURE_MESSAGE_CONTENT"


async def start_traced(organism, to, text=""):
    with called_from(TraceContext.parse(TRACEPARENT)):
        return await start(organism, to, text)


def asking(to):
    async def ask(payload, ctx):
        return await ctx.ask(to, payload)

    return ask


async def test_asks_forwards_sends_and_starts_are_one_trace(collector):
    async def front(payload, ctx):
        await ctx.ask("middle", payload)
        ctx.send("back/alice", payload)
        ctx.start("other", payload)

    async def middle(payload, ctx):
        return Forward("back", payload)

    agents = agent("front", front, "*"), agent("middle", middle, "back"), agent("back", echo)
    async with running("memory", *agents, agent("other", echo)) as organism:
        await start_traced(organism, "front")
        await collector.has("step other")
    assert collector.tree() == [
        "inject front",
        "  step front",
        "    ask middle",
        "      step middle",
        "        step back",
        "    inject other",
        "      step other",
        "    step back",
    ]
    assert {(span.trace, span.service) for span in collector.spans} == {(TRACE, "test")}
    [ask], forwarded = collector.named("ask middle"), collector.named("step back")[0]
    assert (ask.start, ask.end) == (collector.named("step middle")[0].start, forwarded.end)
    assert b"alice" not in collector.bodies


async def test_each_inject_with_no_caller_is_a_trace_of_its_own(collector):
    async def front(payload, ctx):
        ctx.start("back", payload)

    async with running("memory", agent("front", front, "back"), agent("back", echo)) as organism:
        first = await organism.inject("front", Note())
        await organism.inject("front", Note(), thread_id=first.thread_id)
        await collector.has("step back", 2)
    assert collector.tree("") == ["inject front", "  step front", "    inject back", "      step back"] * 2
    assert len({span.trace for span in collector.spans}) == 2


async def test_failures_timeouts_approvals_and_kills(collector):
    async def front(payload, ctx):
        for to, timeout in (("broken", None), ("stuck", 0.01), ("guarded", None)):
            with pytest.raises(AgentError):
                await ctx.ask(to, payload, timeout=timeout)
        await ctx.wait_for("never")

    async def broken(payload, ctx):
        raise ValueError(f"cannot charge {payload.text}")

    agents = [
        agent("front", front, "*"),
        agent("broken", broken, retry={"attempts": 2, "backoff": "1ms"}),
        agent("stuck", hang),
        agent("guarded", echo, approval=True),
    ]
    async with running("memory", *agents) as organism:
        with organism.pump.watch() as watcher:
            thread_id = await start_traced(organism, "front", "card-4242")
            while not (held := [e for e in await watcher.receive() if e.kind == "approval_requested"]):
                pass
        await organism.pump.decide(held[0].fields["id"], "deny", reason="not card-4242")
        await organism.pump.kill(thread_id)
    assert collector.tree() == [
        "inject front",
        "  step front ! dropped",
        "    ask broken ! ValueError",
        "      step broken ! ValueError",
        "        retry broken ! ValueError",
        "    ask stuck ! dropped",
        "      step stuck ! dropped",
        "    ask guarded ! denied",
        "      step guarded ! denied",
        "        approval guarded",
    ]
    assert b"4242" not in collector.bodies


@pytest.mark.parametrize("restart", [False, True])
async def test_a_dead_letter_that_is_retried_gets_a_second_span(collector, sqlite_store, restart):
    async def flaky(payload, ctx):
        if ctx.attempt == 1:
            raise KeyError
        await ctx.wait_for("go")

    async with running(sqlite_store, agent("flaky", flaky)) as organism:
        await ended(organism, thread_id := await start_traced(organism, "flaky"))
        await organism.pump.retry(thread_id)
        if not restart:
            await organism.pump.signal(thread_id, "go", None)
            await ended(organism, thread_id)
    if restart:
        async with running(sqlite_store, agent("flaky", flaky)) as organism:
            await organism.pump.signal(thread_id, "go", None)
            await ended(organism, thread_id)
    assert collector.tree() == ["inject flaky", "  step flaky ! KeyError", "    step flaky"]


async def test_a_trace_goes_on_after_a_restart_and_its_context_is_erased_with_its_thread(collector, store):
    async def waiter(payload, ctx):
        await ctx.wait_for("go")

    agents = agent("front", asking("waiter"), "waiter"), agent("waiter", waiter)
    async with running(store, *agents) as organism:
        thread_id = await start_traced(organism, "front")
        await in_state(organism, "waiter", "waiting")
    assert collector.tree() == ["inject front"]
    async with running(store, *agents) as organism:
        await organism.pump.signal(thread_id, "go", None)
        await collector.has("step front")
        await organism.erase(thread_id)
        assert await organism.journal.read(lambda db: list(db.execute("SELECT * FROM trace_contexts"))) == []
    assert collector.tree() == ["inject front", "  step front", "    ask waiter", "      step waiter"]


async def test_an_inject_for_a_thread_on_another_node_keeps_its_caller(collector, postgres_store):
    config = {"organism": ORGANISM, "agents": [agent("stuck", hang), agent("echo", echo)]}
    async with nodes(postgres_store, "ab", lambda _: config) as (a, b):
        pinned = await b.organism.pump.inject(Injection("stuck", Note(), node="b"))
        body = {"to": "echo", "payload": {}, "thread_id": pinned.thread_id}
        await a.http.post("/api/v1/inject", json=body, headers={"traceparent": TRACEPARENT})
        await collector.has("step echo")
    assert collector.tree() == ["inject echo", "  step echo"]
    assert collector.named("step echo")[0].attributes["xmlpipeline.node"] == "b"


@attrs.frozen
class Login:
    user: str
    pin: Secret


def with_model(llm, monkeypatch, **settings):
    monkeypatch.setenv("TEST_MODEL_KEY", "sk-very-private")
    alias = llm.alias(api_key_env="TEST_MODEL_KEY", price={"input": 1, "output": 2})
    clerk = {"name": "clerk", "model": "smart", "prompt": "Be brief", "payload_class": Note, **settings}
    return {"models": {"smart": alias}}, clerk


async def test_each_request_to_a_model_is_a_span_even_with_no_recording(collector, llm, monkeypatch):
    models, clerk = with_model(llm, monkeypatch, peers=["echo"], record=False)
    llm.fail(503)
    llm.call_tool("echo", {"text": "private words"}).reply("More private words")
    async with running("memory", clerk, agent("echo", echo), **models) as organism:
        await ended(organism, thread_id := await start_traced(organism, "clerk", "private words"))
        [usage] = await organism.journal.usage(thread_id)
    assert collector.tree() == [
        "inject clerk",
        "  step clerk",
        "    chat mock ! 503",
        "    chat mock",
        "    ask echo",
        "      step echo",
        "    chat mock",
    ]
    _, *calls = (span.attributes for span in collector.named("chat mock"))
    assert sum(call["gen_ai.usage.input_tokens"] for call in calls) == usage.input_tokens
    assert sum(call["gen_ai.usage.output_tokens"] for call in calls) == usage.output_tokens
    assert sum(call["xmlpipeline.cost"] for call in calls) == pytest.approx(usage.nanodollars / 1e9)
    assert [c["gen_ai.response.finish_reasons"].values[0].string_value for c in calls] == [
        "tool_call",
        "stop",
    ]
    assert (calls[0]["gen_ai.provider.name"], calls[0]["gen_ai.conversation.id"]) == ("openai", thread_id)
    assert b"private" not in collector.bodies
    assert b"Be brief" not in collector.bodies


async def test_content_that_is_asked_for_has_no_secret_wherever_it_was_copied(collector, llm, monkeypatch):
    async def front(payload: Login, ctx):
        await ctx.ask("clerk", Note(f"{payload.user} has {payload.pin}, and sk-very-private"))
        raise ValueError(f"{payload.user} gave {payload.pin}")

    monkeypatch.setenv(CONTENT, "true")
    models, clerk = with_model(llm, monkeypatch)
    llm.reply("Noted: pin-8842 " + "x" * 10_000)
    front = {**agent("front", front, "clerk"), "payload_class": Login}
    async with running("memory", front, clerk, **models) as organism:
        await organism.inject("front", Login("ann", "pin-8842"))
    [step], [chat] = collector.named("step front"), collector.named("chat mock")
    assert json.loads(step.attributes["xmlpipeline.payload"]) == {"user": "ann", "pin": "***"}
    assert step.error == "ValueError: ann gave ***"
    assert "ann has ***, and ***" in chat.attributes["gen_ai.input.messages"]
    [reply] = json.loads(chat.attributes["gen_ai.output.messages"])[0]["parts"]
    assert reply["content"] == f"Noted: *** {'x' * 3989}..."
    assert b"8842" not in collector.bodies
    assert b"very-private" not in collector.bodies


async def test_content_has_no_secret_from_a_once_or_from_a_url_in_an_error(collector, monkeypatch):
    async def front(payload, ctx):
        login = await ctx.once("in", Login, "ann", "pin-8842")
        await ctx.ask("echo", Note(f"{login.user} has {login.pin}"))
        raise ValueError(f"{login.pin} at postgresql://ann:pass-8842@db/x")

    monkeypatch.setenv(CONTENT, "true")
    async with running("memory", agent("front", front, "echo"), agent("echo", echo)) as organism:
        await organism.inject("front", Note())
    assert collector.named("step front")[0].error == "ValueError: *** at postgresql://ann:***@db/x"
    assert "ann has ***" in collector.named("step echo")[0].attributes["xmlpipeline.payload"]
    assert b"8842" not in collector.bodies


async def test_a_thread_too_large_to_search_for_secrets_has_spans_without_content(collector, monkeypatch):
    async def large(payload, ctx):
        await ctx.once("read", lambda: "x" * 2000)

    monkeypatch.setenv(CONTENT, "true")
    monkeypatch.setattr("xmlpipeline.journal.reads.PAGE_BYTES", 1000)
    async with running("memory", agent("large", large), agent("echo", echo)) as organism:
        await organism.inject("large", Note())
        await organism.inject("echo", Note())
    assert "xmlpipeline.payload" not in collector.named("step large")[0].attributes
    assert "xmlpipeline.payload" in collector.named("step echo")[0].attributes
