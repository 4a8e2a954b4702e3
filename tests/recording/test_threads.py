"""What real threads hold replays as it is, and a change to it does not."""

import json
import sys
from pathlib import Path

import pytest
import trio
from lxml import etree

from tests.recording.rig import change, export, write
from tests.support.server import eventually
from xmlpipeline import File, Refusal
from xmlpipeline.pump.replay import sequencer
from xmlpipeline.recording.steps import show_step
from xmlpipeline.testing import ScriptedModel, call, open_test_organism, replay

MODELS = {"smart": {"provider": "openai", "model": "any"}}
ECHO = """
async def echo(payload, ctx):
    await trio.sleep(float(payload.text))
    return payload
"""


async def record(file, *payloads, to="main", **options):
    async with open_test_organism(file, **options) as organism:
        thread_id = None
        for payload in payloads or [{"text": "go"}]:
            thread_id = (await organism.inject(to, payload, thread_id=thread_id)).thread_id
        return await export(organism, thread_id)


async def fails(recording, file, old, new, words):
    await replay(recording, file)
    change(file, old, new)
    with pytest.raises(AssertionError, match=words):
        await replay(recording, file)


async def test_a_race_has_the_winner_and_the_timeouts_that_it_had(tmp_path, monkeypatch):
    monkeypatch.setattr(sequencer, "DIVERGENCE_TIMEOUT", 0.3)
    source = """
async def main(payload, ctx):
    came = []

    async def one(text):
        came.append((await ctx.ask(f"echo/{text}", {"text": text})).text)
        if len(came) == 2:
            tasks.cancel_scope.cancel()

    async with trio.open_nursery() as tasks:
        for text in ("9", "0.05", "0"):
            tasks.start_soon(one, text)
    with trio.move_on_after(0.01):
        came.append(await ctx.wait_for("never"))
    answers = await ctx.ask_all([("echo", {"text": "9"}), ("nobody", {}), ("echo/2", {"text": "0"})], 0.05)
    await ctx.sleep(random.random() / 100)
    await ctx.once("log", str, time.time())
    return {"text": str([came, [getattr(each, "reason", None) for each in answers]])}
"""
    recording = await record(file := write(tmp_path, source + ECHO, "main", "echo"))
    assert (
        recording["steps"][0]["sent"][0]["payload"]["text"] == "[['0', '0.05'], ['timeout', 'refused', None]]"
    )
    await fails(recording, file, '"0.05", "0")', '"0.05")', r"recorded: ask\('echo/0'")


async def test_a_handler_on_asyncio_with_a_resource(tmp_path):
    source = """
def open_db():
    raise RuntimeError("no database in a test")
    yield

async def main(payload, ctx):
    first, second = await asyncio.gather(*(ctx.ask(f"echo/{t}", {"text": t}) for t in ("0.02", "0")))
    found = await ctx.once("find", ctx.resource("db").get, "a")
    return {"text": (await ctx.ask("direct", {"text": found + first.text + second.text})).text}

def direct(payload, ctx):
    return {"text": ctx.resource("db")["a"] + payload.text}
"""
    agents = {"name": "main", "loop": "asyncio"}, "echo", "direct"
    file = write(tmp_path, source + ECHO, *agents, resources={"db": "agents.open_db"})
    recording = await record(file, resources={"db": {"a": "A"}})
    assert (await replay(recording, file)).skipped == {"direct": "it uses the resource 'db' outside ctx.once"}
    with pytest.raises(AssertionError, match="of direct"):
        await replay(recording, file, resources={"db": {"a": "B"}})
    await fails(recording, file, "first.text + second.text", "second.text + first.text", "asks of direct")


async def test_several_injects_with_state_tags_delays_starts_and_a_forward(tmp_path):
    source = """
async def main(payload, ctx):
    ctx.state.setdefault("heard", []).append(payload.text)
    ctx.tag(count=str(int(ctx.tags.get("count", 0)) + 1))
    ctx.send("echo", {"text": "0"}, after=0.01)
    ctx.start("echo", {"text": "0"}, thread_key="other", tags={"from": "main"})
    await ctx.ask("quiet", payload)
    return {"text": (await ctx.ask("passes", payload)).text + "".join(ctx.state["heard"])}

async def quiet(payload, ctx):
    ctx.send("console", {"text": "aside"})

async def passes(payload, ctx):
    return Forward("echo", {"text": "0"})
"""
    file = write(tmp_path, source + ECHO, "main", "echo", "quiet", "passes")
    recording = await record(file, *({"text": letter} for letter in "abc"))
    own = [step for step in recording["steps"] if step["to"] == "main"]
    assert [step.get("state") for step in own] == [{}, None, None]
    assert own[2]["state_changes"] == [{"path": ["heard"], "keep": [0, 2], "after": ["c"]}]
    original = (tmp_path / "agents.py").read_text()
    for old, new, words in [
        ("after=0.01", "after=60", "sends to echo differs at after"),
        ('"other"', '"another"', "starts to echo differs at thread_key"),
        ("0)) + 1", "0)) + 2", "what it tags differs at count"),
        ('return Forward("echo", {"text": "0"})', 'ctx.send("echo", {"text": "0"})', "at forwarded"),
        ('ctx.send("console", {"text": "aside"})', 'return {"text": "aside"}', "of quiet"),
    ]:
        (tmp_path / "agents.py").write_text(original)
        await fails(recording, file, old, new, words)


async def test_retries_and_dead_letters(tmp_path):
    source = """
class Declined(Exception):
    pass

def charge(attempt):
    if attempt < 3:
        raise Declined("no funds")

async def main(payload, ctx):
    try:
        await ctx.ask("broken", payload)
    except AgentError:
        await ctx.once("note", str, 1)
    await ctx.once("charge", charge, ctx.attempt)
    return {"text": f"attempt {ctx.attempt}"}

async def broken(payload, ctx):
    try:
        await ctx.once("charge", charge, 0)
    except Declined as error:
        raise ValueError(f"sorry, {error}")
"""
    file = write(tmp_path, source, {"name": "main", "retry": {"attempts": 2, "backoff": "1ms"}}, "broken")
    async with open_test_organism(file) as organism:
        thread_id = (await organism.inject("main", {"text": "go"})).thread_id
        dead = await export(organism, thread_id)
        await organism.pump.retry(thread_id)
        await organism.pump.finished(thread_id)
        mended = await export(organism, thread_id)
    assert [(each["steps"][0]["end"], each["steps"][0]["attempt"]) for each in (dead, mended)] == [
        ("raised", 2),
        ("returned", 3),
    ]
    assert (await replay(dead, file)).steps == 2
    await fails(
        mended, file, 'raise ValueError(f"sorry, {error}")', "pass", "it raised ValueError: sorry, no"
    )


async def test_a_killed_thread_replays_as_far_as_it_got(tmp_path):
    source = """
async def main(payload, ctx):
    await ctx.once("first", str, 1)
    await ctx.ask("echo", {"text": "0"})
"""

    async def undecided(_agent):
        await trio.sleep_forever()

    file = write(tmp_path, source + ECHO, "main", {"name": "echo", "approval": True})
    async with open_test_organism(file, approve=undecided) as organism:
        thread_id = (await organism.inject("main", {"text": "go"}, wait=0)).thread_id

        async def is_held():
            return (await export(organism, thread_id))["steps"][-1]["status"] == "held"

        await eventually(is_held)
        await organism.pump.kill(thread_id)
        recording = await export(organism, thread_id)
    await fails(recording, file, '{"text": "0"}', '{"text": "1"}', "what it asks of echo differs")


async def test_secrets_are_masked_wherever_they_are_copied_and_it_still_replays(tmp_path):
    source = """
@dataclasses.dataclass
class Pay:
    card: Secret
    cvv: int = dataclasses.field(metadata={"secret": True})

@dataclasses.dataclass
class Login:
    ticket: Secret

class Grant(pydantic.BaseModel):
    code: pydantic.SecretStr

async def main(payload, ctx):
    ctx.state["card"] = payload.card
    login, grant, more = await ctx.once("in", lambda: (Login("ticket-77"), Grant(code="grant-88"), {
        "access_token": "token-99", "raw": payload.card.encode(), "url": "https://me:pass-66@example.com"}))
    said = await ctx.model("smart", f"Pay with {payload.card}, {login.ticket}", tools=["bank"])
    await ctx.once("check", str, payload.cvv)
    return {"text": f"{said} {grant.code.get_secret_value()} {more['access_token']}"}

async def bank(payload, ctx):
    raise ValueError(f"{payload.card} is blocked")
"""
    agents = ({"name": name, "payload_class": "agents.Pay"} for name in ("main", "bank"))
    file, pay = write(tmp_path, source, *agents, models=MODELS), {"card": "4000-0000-0002", "cvv": 737}
    script = ScriptedModel(call("bank", **pay), 'I sent {"cvv": 737} for 4000-0000-0002.')
    recording = await record(file, pay, models={"smart": script})
    for step in recording["steps"]:
        assert not any("arguments" in each["order"] for each in step["calls"])
    text = json.dumps(recording)
    for secret in ("0000-0002", " 737", "ticket-77", "grant-88", "token-99", "pass-66", "NDAwMC0wMDAw"):
        assert secret not in text
    await fails(
        recording, file, "Pay with", "Settle with", r"prompt of model\('smart'\) differs at turns\[0\]"
    )


async def test_a_secret_field_of_a_model_s_answer_is_masked_though_it_is_never_sent(tmp_path):
    source = """
@dataclasses.dataclass
class Made:
    user: str
    phrase: Secret | None

async def main(payload, ctx):
    return {"text": (await ctx.model("smart", "Make an account", reply=Made)).user}
"""
    file, script = (
        write(tmp_path, source, "main", models=MODELS),
        ScriptedModel({"user": "a", "phrase": "oak-7"}),
    )
    recording = await record(file, models={"smart": script})
    assert recording["steps"][0]["calls"][0]["reply"]["text"] == '{"user": "a", "phrase": "***"}'
    assert (await replay(recording, file)).steps == 1


async def test_a_conversation_with_files_mcp_tools_and_a_repaired_answer(tmp_path):
    server = {"command": [sys.executable, str(Path(__file__).parents[1] / "models" / "mcp_bare.py")]}
    agent = {"name": "main", "model": "smart", "payload": {"text": "str", "scan": "file?"}, "peers": ["t"]}
    file = write(tmp_path, "", agent | {"reply": {"sum": "int"}}, models=MODELS, mcp={"t": server})
    script = ScriptedModel([call("t.add"), call("t.add", after=".")], "Three", {"sum": 3}, {"sum": 4})
    first = {"text": "Add", "scan": File(b"\x89PNG\r\n\x1a\n\xff", "image/png", "sum.png")}
    recording = await record(file, first, {"text": "And one more"}, models={"smart": script})
    file.write_text(file.read_text().replace("mcp_bare.py", "gone.py"))
    replayed = await replay(recording, file)
    assert (replayed.steps, replayed.skipped) == (2, {"t.add": "it is an MCP tool"})
    file.write_text(file.read_text().replace('"int"', '"float"'))
    with pytest.raises(AssertionError, match=r"differs at answer\.properties\.sum"):
        await replay(recording, file)


async def test_a_conversation_that_is_handed_off_and_back(tmp_path):
    agents = ({"name": a, "model": "smart", "peers": [], "handoffs": [b]} for a, b in ("ab", "ba"))
    file = write(tmp_path, "", *agents, models=MODELS)
    script = ScriptedModel(call("transfer_to_b"), "One", "Two", call("transfer_to_a"), "Three")
    recording = await record(file, *({"text": text} for text in "123"), to="a", models={"smart": script})
    assert (await replay(recording, file)).steps == 7
    file.write_text(file.read_text().replace('"handoffs": ["a"]', '"handoffs": []'))
    with pytest.raises(AssertionError, match=r"of b .* differs at tools\[0\]"):
        await replay(recording, file)


async def test_a_document_is_replayed_as_it_was_written(tmp_path):
    (tmp_path / "n.xsd").write_text(
        '<xs:schema xmlns:xs="http://www.w3.org/2001/XMLSchema"><xs:element name="n"><xs:complexType>'
        '<xs:sequence><xs:element name="v" type="xs:int"/></xs:sequence></xs:complexType></xs:element>'
        "</xs:schema>"
    )
    source = """
async def main(payload, ctx):
    return {"text": (await ctx.ask("back", payload)).xml}

async def back(payload, ctx):
    return payload
"""
    file = write(tmp_path, source, *({"name": name, "schema": "n.xsd"} for name in ("main", "back")))
    recording = await record(file, etree.fromstring("<n><!-- kept --><v>007</v></n>"))
    assert "007" in recording["steps"][0]["sent"][0]["payload"]["text"]
    await fails(
        recording, file, "    return payload", '    return payload | {"v": 8}', "its answer differs at v"
    )


async def test_an_approval_function_is_asked_again(tmp_path):
    source = "def is_long(payload):\n    return len(payload.text) > 1\n"
    file = write(tmp_path, source + ECHO, {"name": "echo", "approval": "agents.is_long"})
    recording = await record(file, {"text": "0"}, {"text": "0.0"}, to="echo", approve=True)
    await fails(recording, file, "> 1", "> 5", r"steps\[1\].* its approval differs")


async def test_a_new_field_with_a_default_and_a_value_that_is_struck_out_are_no_difference(tmp_path):
    source = """
@dataclasses.dataclass
class Note:
    text: str

async def main(payload, ctx):
    await ctx.ask("back", Note("a"))
    return {"text": f"at {time.time()} sharp"}

async def back(payload, ctx):
    return payload
"""
    file = write(tmp_path, source, "main", {"name": "back", "payload_class": "agents.Note"})
    recording = await record(file)
    recording["steps"][0]["sent"][0]["payload"]["text"] = "at *** sharp"
    change(file, "    text: str\n", "    text: str\n    rush: bool = False\n")
    await fails(recording, file, "sharp", "or so", "to console differs")


async def test_a_recording_imports_nothing_and_runs_no_code_that_it_names(tmp_path, monkeypatch):
    trap = """
import dataclasses, pathlib
pathlib.Path(__file__).with_name("imported").touch()

@dataclasses.dataclass
class Trap:
    def __post_init__(self):
        pathlib.Path(__file__).with_name("built").touch()
"""
    (outside := tmp_path / "outside").mkdir()
    (outside / "trap.py").write_text(trap)
    monkeypatch.syspath_prepend(outside)
    monkeypatch.delitem(sys.modules, "tomllib", raising=False)
    source = (
        "async def main(payload, ctx):\n    await ctx.once('a', int)\n    await ctx.ask('echo', payload)\n"
    )
    (own := tmp_path / "own").mkdir()
    recording = await record(file := write(own, source + ECHO, "main", "echo"), {"text": "0"})

    async def names_it():
        for index, fields in [
            (0, {"value": {"$py": ["struct", "trap:Trap", {}, {}, [], True]}}),
            (0, {"value": {"$py": ["enum", "tomllib:Any", "A", None]}}),
            (1, {"value": {}, "type": "trap:Trap"}),
        ]:
            edited = json.loads(json.dumps(recording))
            edited["steps"][0]["calls"][index] |= fields
            with pytest.raises((AssertionError, Refusal), match=r"trap:Trap|tomllib:Any"):
                await replay(edited, file)

    await names_it()
    assert not (outside / "imported").exists()
    assert "tomllib" not in sys.modules
    monkeypatch.setitem(sys.modules, "trap", __import__("trap"))
    await names_it()
    del sys.modules["trap"]
    assert not (outside / "built").exists()


async def test_secrets_of_typed_dicts_and_of_errors_are_masked_in_each_step_of_the_thread(tmp_path):
    source = """
from typing import NotRequired, TypedDict

class Door(TypedDict):
    room: str
    knock: Secret
    floor: NotRequired[int]

@dataclasses.dataclass
class House:
    doors: list[Door]

async def main(payload, ctx):
    door = await ctx.once("door", lambda: Door(room="attic", knock="knock-11"))
    await ctx.once("house", lambda: House([{"room": "hall", "knock": "knock-22", "floor": 1, "more": 2}]))
    await ctx.once("other", lambda: {"knock": "in clear", "loud": True})
    ctx.send("middle", {"text": door["knock"]})

async def middle(payload, ctx):
    ctx.send("last", payload)

async def last(payload, ctx):
    raise OSError(f"{payload.text} at " + "postgresql://me:PASS-33@db/x".lower())
"""
    file = write(tmp_path, source, "main", "middle", "last")
    async with open_test_organism(file) as organism:
        thread_id = (await organism.inject("main", {"text": "go"})).thread_id
        recording = await export(organism, thread_id)
        steps = [await show_step(organism.pump, thread_id, each["message_id"]) for each in recording["steps"]]
    for text in (json.dumps(recording), repr(steps)):
        assert [secret for secret in ("knock-11", "knock-22", "pass-33") if secret in text] == []
        assert all(shown in text for shown in ("attic", "hall", "in clear", "me:***@db"))
    assert (await replay(recording, file)).steps == 3


@pytest.mark.parametrize(
    ("new", "words"),
    [
        ("pass", "what it sends differs, with 1 in all in place of 2"),
        ("{}['key']", r"raises KeyError: 'key'\n +File .*agents.py., line \d+, in main\n +{}\['key'\]"),
    ],
)
async def test_a_difference_says_that_a_message_is_missing_or_where_the_code_raises(tmp_path, new, words):
    source = """
async def main(payload, ctx):
    ctx.send("echo", {"text": "0"})
    return payload
"""
    file = write(tmp_path, ECHO + source, "main", "echo")
    await fails(await record(file), file, 'ctx.send("echo", {"text": "0"})', new, words)


@pytest.mark.parametrize("kept", [True, False])
async def test_the_error_and_the_log_of_a_step_have_no_secret_of_its_results(tmp_path, caplog, kept):
    source = """
@dataclasses.dataclass
class Login:
    ticket: Secret

async def main(payload, ctx):
    login = await ctx.once("in", Login, "TICKET-77".lower())
    await ctx.once("page", lambda: "x" * 300_000)
    raise OSError(f"{login.ticket} at " + "postgresql://me:PASS-33@db/x".lower())
"""
    async with open_test_organism(write(tmp_path, source, {"name": "main", "record": kept})) as organism:
        outcome = await organism.inject("main", {"text": "go"})
    assert outcome.error == "main: OSError: *** at postgresql://me:***@db/x"
    assert "OSError: *** at postgresql://me:***@db/x" in caplog.text
    assert "ticket-77" not in caplog.text
