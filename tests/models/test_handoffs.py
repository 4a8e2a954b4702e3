"""The agent that takes over gets the transcript, the duty to answer, and the later turns."""

import json
import sys
from itertools import count
from pathlib import Path

import pytest
import trio

from tests.models.providers.strict_servers import SERVERS
from tests.models.raw_server import HANG, STREAM, delta, says
from tests.models.shop import NOWHERE, running
from tests.support.kernel import Note, events, history, until, with_status
from tests.support.manual import blocks
from xmlpipeline import open_organism
from xmlpipeline.config import ConfigError, load_config
from xmlpipeline.pump import Filter, Injection
from xmlpipeline.testing import ScriptedModel, call, open_test_organism

NAMES = "triage", "billing", "tech"


def desk(*more, top=None, **settings):
    """Triage may hand off to billing, billing to tech or back, and tech to triage. Each has its own alias."""
    handoffs = {"triage": ["billing"], "billing": ["tech", "triage"], "tech": ["triage"]}
    agents = [
        {"name": n, "model": n, "prompt": n, "handoffs": handoffs[n], **settings.get(n, {})} for n in NAMES
    ]
    models = dict.fromkeys(NAMES, NOWHERE)
    return {"store": "memory", "models": models, "agents": [*agents, *more], **(top or {})}


def scripts(**replies):
    return {name: ScriptedModel(*each) for name, each in replies.items()}


def to(name):
    return call(f"transfer_to_{name}")


async def say(organism, text, to="triage", key="chat"):
    outcome = await organism.inject(to, {"text": text}, thread_key=key, wait_until="reply")
    assert outcome.error is None
    [reply] = outcome.replies
    return reply["text"]


def heard(script, index=-1):
    return "\n".join(turn.text for turn in script.prompts[index].turns)


async def test_later_turns_go_to_whoever_took_over_last_and_other_threads_begin_afresh():
    models = scripts(
        triage=["t1", to("billing"), "other", "t5"],
        billing=["b2", "b3", to("tech")],
        tech=["x4", to("triage")],
    )
    async with open_test_organism(desk(), models=models) as organism:
        assert [await say(organism, f"q{n}") for n in (1, 2, 3, 4)] == ["t1", "b2", "b3", "x4"]
        assert await say(organism, "hello", key="another") == "other"
        assert await say(organism, "q5", to="billing") == "t5"
    said = ["q1", "t1", "q2", "b2", "q3", "b3", "q4", "x4", "q5"]
    assert sorted(said, key=heard(models["triage"]).index) == said
    assert heard(models["triage"], 2) == "hello"
    assert models["billing"].prompts[0].system == "billing"
    assert models["billing"].prompts[0].turns[-1].text == (
        "(triage has handed this conversation over to you, billing. Go on from there with this message.)"
        "\n\nq2"
    )
    assert [tool.name for tool in models["triage"].prompts[0].tools] == ["transfer_to_billing"]


async def test_a_watcher_sees_the_handoff_and_then_the_answer_of_the_agent_that_took_over():
    models = scripts(triage=[to("billing")], billing=["Paid."])
    async with open_test_organism(desk(triage={"max_iterations": 1}), models=models) as organism:
        with organism.pump.watch(filter=Filter(events=frozenset({"handoff", "token"}))) as watcher:
            outcome = await organism.inject("triage", {"text": "Refund"})
            handoff, token = await watcher.receive()
        assert await history(organism, outcome.thread_id) == [
            ("console", "triage", "done"), ("triage", "billing", "done"), ("billing", "console", "done"),
        ]  # fmt: skip
    ids = {"message_id": outcome.message_id, "inject_id": outcome.message_id}
    assert handoff.seq and handoff.fields == {"agent": "triage", "to": "billing", **ids}
    assert (token.fields["agent"], token.fields["answer"]) == ("billing", True)


async def test_the_duty_to_answer_an_ask_is_handed_over_and_keyed_actors_keep_apart():
    async def front(payload, ctx):
        return {"text": " ".join([(await ctx.ask(f"triage/{key}", payload)).text for key in "aba"])}

    config = desk({"name": "front", "payload": {"text": "str"}, "handler": front, "peers": ["triage"]})
    models = scripts(triage=[to("billing"), "t"], billing=["b1", "b2"])
    async with open_test_organism(config, models=models) as organism:
        assert await say(organism, "q", to="front") == "b1 t b2"
    assert "b1" in heard(models["billing"])


async def test_calls_beside_a_handoff_are_made_and_the_first_handoff_counts(shop):
    pay = {"name": "pay", "payload": {"amount": "int"}, "handler": shop.pay}
    models = scripts(billing=[[to("tech"), call("pay", amount=5), to("triage")]], tech=["Done."])
    async with open_test_organism(desk(pay, billing={"peers": ["pay"]}), models=models) as organism:
        assert await say(organism, "q", to="billing") == "Done."
    assert [turn.text for turn in models["tech"].prompts[0].turns if turn.role == "tool"] == [
        "tech takes over once this turn has ended.",
        "paid",
        "the conversation has already been handed over to tech",
    ]


async def test_an_agent_that_has_handed_off_can_still_be_asked_as_a_peer():
    models = scripts(triage=[to("billing"), "An aside."], billing=[call("triage", text="Who?"), "b1", "b2"])
    async with open_test_organism(desk(billing={"peers": ["triage"]}), models=models) as organism:
        assert [await say(organism, "q1"), await say(organism, "q2")] == ["b1", "b2"]
    assert (heard(models["triage"]), models["triage"].prompts[-1].tools) == ("Who?", ())
    assert heard(models["billing"]).count("An aside.") == 1


async def test_a_circle_stops_at_the_limit_and_the_next_message_counts_afresh():
    models = scripts(
        triage=[to("billing"), to("billing"), "t2"], billing=[to("triage"), *[to("triage")] * 3, to("triage")]
    )
    async with open_test_organism(desk(top={"limits": {"max_handoffs": 3}}), models=models) as organism:
        outcome = await organism.inject("triage", {"text": "q1"}, thread_key="chat")
        assert outcome.status == "error" and "limits.max_handoffs (3)" in outcome.error
        assert len(await events(organism, outcome.thread_id, "handoff")) == 3
        assert await say(organism, "q2") == "t2"


async def test_a_model_at_the_limit_may_answer_for_itself():
    models = scripts(triage=[to("billing")], billing=[to("tech"), "I shall try."])
    async with open_test_organism(desk(top={"limits": {"max_handoffs": 1}}), models=models) as organism:
        assert await say(organism, "q") == "I shall try."


async def test_a_cancel_after_a_handoff_leaves_the_conversation_with_the_agent_that_took_over():
    models = scripts(triage=[to("billing")], billing=["b2"])
    async with open_test_organism(desk(), models=models) as organism:
        await organism.pump.pause("billing")
        receipt = await organism.pump.inject(Injection("triage", {"text": "q1"}, thread_key="chat"))
        await until(lambda: events(organism, receipt.thread_id, "handoff"))
        await organism.pump.cancel(receipt.thread_id)
        await organism.pump.resume("billing")
        assert await say(organism, "q2") == "b2"
    assert [turn.role for turn in models["billing"].prompts[0].turns] == [
        "user", "assistant", "tool", "assistant", "user", "assistant", "user",
    ]  # fmt: skip


async def test_a_secret_and_a_file_in_the_payload_are_forwarded():
    payload = {"payload": {"text": "str", "pin": "secret", "scan": "file"}}
    models = scripts(triage=[to("billing")], billing=["b1", "b2"])
    scan = {"data": "iVBORw0KGgo=", "media_type": "image/png"}
    async with open_test_organism(desk(**dict.fromkeys(NAMES, payload)), models=models) as organism:
        for _ in range(2):
            await organism.inject("triage", {"text": "q", "pin": "4711", "scan": scan}, thread_key="k")
    assert [len(turn.files) for turn in models["billing"].prompts[1].turns if turn.role == "user"] == [
        1,
        0,
        1,
    ]
    assert "4711" not in heard(models["billing"])


@pytest.mark.parametrize("payload", [{"payload_class": Note}, None], ids=["class", "xsd"])
async def test_a_model_that_writes_xml_hands_off_an_instance_or_a_document(raw_server, payload, tmp_path):
    (xsd := tmp_path / "note.xsd").write_text(
        '<schema xmlns="http://www.w3.org/2001/XMLSchema"><element name="note"><complexType>'
        '<all><element name="text" type="string"/></all></complexType></element></schema>'
    )
    payload = payload or {"schema": str(xsd)}
    alias = raw_server.alias(protocol="xml")
    config = desk(**dict.fromkeys(NAMES, payload)) | {"models": dict.fromkeys(NAMES, alias)}
    raw_server.responses = [says("<transfer_to_billing/>"), says("b1"), says("b2")]
    async with running(config) as organism:
        assert [await say(organism, "q1"), await say(organism, "q2")] == ["b1", "b2"]


async def test_when_a_reload_takes_the_holder_away_the_first_agent_goes_on(raw_server, tmp_path):
    def write(*agents):
        file.write_text(json.dumps({"models": {"m": raw_server.alias()}, "agents": agents}))

    file, triage = tmp_path / "organism.yaml", {"name": "triage", "model": "m"}
    write({**triage, "handoffs": ["billing"]}, {"name": "billing", "model": "m"})
    raw_server.responses = [HANDS_OFF, says("b1"), says("t2")]
    async with open_organism(file, store="memory") as organism:
        await say(organism, "q1")
        write(triage)
        await organism.reload()
        assert await say(organism, "q2") == "t2"
    assert "b1" in json.dumps(raw_server.bodies[-1])


PROVIDERS = ["anthropic", "openai", "gemini", "openrouter", "deepseek", "mistral"]


@pytest.mark.parametrize(
    ("first", "second"), list(zip(PROVIDERS, [*PROVIDERS[1:], PROVIDERS[0]], strict=True))
)
async def test_each_provider_takes_the_transcript_of_another_and_its_own_back(first, second, nursery, shop):
    one, other = [await SERVERS[name]().start(nursery) for name in (first, second)]
    other.numbers = count(100)
    one.tool, one.arguments, one.answer, other.answer = "transfer_to_billing", "{}", "t", "b"
    add = {"name": "add", "payload": {"a": "int", "b": "int"}, "reply": {"sum": "int"}, "handler": shop.add}
    config = desk(add, triage={"peers": ["add"]}, billing={"peers": ["add"]})
    config["models"] |= {"triage": one.alias(), "billing": other.alias()}
    async with running(config) as organism:
        assert [await say(organism, "q1"), await say(organism, "q2")] == ["b", "b"]
        one.tool, one.arguments, other.tool, other.arguments = (
            other.tool,
            other.arguments,
            "transfer_to_triage",
            "{}",
        )
        assert await say(organism, "q3") == "t"
    assert all(word in json.dumps(one.accepted[-1]) for word in ("q1", "q2", "q3"))
    assert not [each for each in one.refusals + other.refusals if "signature" in json.dumps(each).lower()]


HANDS_OFF = [
    STREAM,
    delta(
        "tool_calls", tool_calls=[{"index": 0, "function": {"name": "transfer_to_billing", "arguments": ""}}]
    ),
]

RUN = """
import sys, trio, xmlpipeline

async def main():
    async with xmlpipeline.open_organism(sys.argv[1], store=sys.argv[2], node="first") as organism:
        await organism.inject("triage", {"text": "q1"}, thread_key="chat")

trio.run(main)
"""


async def test_a_handoff_survives_sigkill_and_a_move_to_another_node(raw_server, tmp_path, postgres_store):
    config = desk(top={"cluster": {"lease": "1s"}}) | {"models": dict.fromkeys(NAMES, raw_server.alias())}
    (file := tmp_path / "organism.yaml").write_text(json.dumps(config))
    raw_server.responses = [HANDS_OFF, [HANG], says("b1"), says("b2")]
    command = [sys.executable, "-c", RUN, file, postgres_store]
    process = await trio.lowlevel.open_process(command, cwd=Path(__file__).parents[2])
    try:
        await until(lambda: len(raw_server.bodies) == 2)
    finally:
        process.kill()
        await process.wait()
    async with open_organism(file, store=postgres_store, node="second") as organism:
        assert await say(organism, "q2") == "b2"
        assert not await with_status(organism, "failed")
    assert [body["messages"][0]["content"] for body in raw_server.bodies] == ["triage", *["billing"] * 3]
    assert raw_server.bodies[1] == raw_server.bodies[2]
    assert "b1" in json.dumps(raw_server.bodies[3])


@pytest.mark.parametrize(
    ("target", "mistake"),
    [
        ("{name: biling, model: m}", "unknown agent 'billing'; did you mean 'biling'"),
        ("{name: billing, function: refunds.refund}", "'billing' has no 'model'"),
        ("{name: billing, model: m, stateless: true}", "'billing' is stateless"),
        ("{name: billing, model: m, payload: {order: int}}", "the two must take the same payload"),
    ],
)
def test_an_agent_that_cannot_take_over_is_a_mistake_on_its_line(tmp_path, target, mistake):
    (tmp_path / "refunds.py").write_text("def refund(order: int): ...")
    (file := tmp_path / "organism.yaml").write_text(f"""\
models: {{m: {json.dumps(NOWHERE)}}}
agents:
  - name: triage
    model: m
    handoffs:
      - billing
  - {target}
""")
    with pytest.raises(ConfigError) as raised:
        load_config(file)
    [problem] = raised.value.details
    assert ":6:" in problem.path and mistake in problem.problem


@pytest.mark.parametrize(
    ("settings", "mistake"),
    [
        ("model: m, handoffs: [a]", "cannot hand off to itself"),
        ("model: m, handoffs: [b], stateless: true", "has none to hand off"),
        ("function: refunds.refund, handoffs: [b]", "model"),
    ],
)
def test_an_agent_that_cannot_hand_off_is_a_mistake_on_its_line(tmp_path, settings, mistake):
    (tmp_path / "refunds.py").write_text("def refund(order: int): ...")
    agents = f"agents:\n- {{name: b, model: m}}\n- {{name: a, {settings}}}"
    (file := tmp_path / "organism.yaml").write_text(f"models: {{m: {json.dumps(NOWHERE)}}}\n{agents}")
    with pytest.raises(ConfigError) as raised:
        load_config(file)
    assert any(":4:" in each.path and mistake in each.problem for each in raised.value.details)


async def test_the_manual_s_example(tmp_path, monkeypatch):
    (tmp_path / "organism.yaml").write_text(*blocks("docs/handoffs.md", "yaml"))
    monkeypatch.chdir(tmp_path)
    exec(*blocks("docs/handoffs.md", "python"), names := {})
    await names["test_billing_takes_over"]()
