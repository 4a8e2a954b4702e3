"""A thread on a running server: its steps, its export, and the replay of that."""

import asyncio
import json
import shutil
import socket
from decimal import Decimal
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import attrs
import pytest
import trio

from tests.recording import shop
from tests.support.cli import xmlpipeline
from tests.support.kernel import agent
from tests.support.llm import Llm
from tests.support.manual import ROOT, blocks
from tests.support.server import eventually, serving
from xmlpipeline import Refusal
from xmlpipeline.client import Client, ClientError
from xmlpipeline.recording.format import RecordedCall, StepDetail, ThreadExport
from xmlpipeline.testing import replay

KEY, HEADER, CARD = "sk-live-0123456789", "gateway-9876543210", "4111111111111111"


async def complain(server, llm):
    """Take a complaint as far as its rating."""
    llm.call_tool("look_up", {"order": "A1"})
    llm.call_tool("refund", {"amount": 40})
    llm.reply("Refunded.")
    async with Client(server.url) as client:
        sent = await client.inject("desk", {"text": f"A1 broke. My key is {KEY}", "card": CARD})
        [held] = await eventually(client.approvals)
        await client.decide(held.id, "edit", payload={"amount": 25}, reason="Too much")

        async def waits():
            return (await client.thread(sent.thread_id)).waiting_for

        await eventually(waits)
    return sent


def write_shop(folder, llm, store="memory", **model):
    model = llm.alias(api_key_env="SHOP_KEY", headers={"x-api-token": "${SHOP_HEADER}"}, **model)
    (folder / "shop.py").write_text(shop.HANDLERS)
    (folder / "organism.yaml").write_text(shop.YAML.format(store=store, model=json.dumps(model)))
    (folder / ".env").write_text(f"SHOP_KEY={KEY}\nSHOP_HEADER={HEADER}\n")
    return folder / "organism.yaml"


@pytest.fixture
def keys(monkeypatch):
    monkeypatch.setenv("SHOP_KEY", KEY)
    monkeypatch.setenv("SHOP_HEADER", HEADER)


@pytest.fixture(scope="module")
def exported(tmp_path_factory, llm_server):
    """What the command line prints of the whole thread, which one server has run."""
    folder, model = tmp_path_factory.mktemp("shop"), Llm(llm_server).reset()

    async def run():
        async with serving(write_shop(folder, model)) as server:
            sent = await complain(server, model)

            async def cli(*words):
                call = partial(xmlpipeline, *words, env={"XMLPIPELINE_URL": server.url})
                return (await trio.to_thread.run_sync(call)).stdout

            waiting = await cli("export", sent.thread_id)
            await server.post(f"/threads/{sent.thread_id}/signals/rating", {"value": 5})
            thread = await server.finished_thread(sent.thread_id)
            return SimpleNamespace(
                folder=folder,
                waiting=waiting,
                text=await cli("export", sent.thread_id),
                listed=await cli("step", sent.thread_id),
                shown=await cli("step", sent.thread_id, thread["messages"][1]["id"], "--requests"),
            )

    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("SHOP_KEY", KEY)
        patch.setenv("SHOP_HEADER", HEADER)
        return trio.run(run)


@pytest.fixture
def today(exported, tmp_path, monkeypatch):
    """A copy of the organism with no key, and its recording."""
    for name in ("shop.py", "organism.yaml"):
        shutil.copy(exported.folder / name, tmp_path)
    (tmp_path / "thread.json").write_text(exported.text)
    monkeypatch.chdir(tmp_path)
    return tmp_path


def change(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new))


def test_it_replays_with_no_network_no_key_and_no_effect(today, monkeypatch):
    monkeypatch.setattr(socket.socket, "connect", lambda *_: pytest.fail("it connected"))
    done = xmlpipeline("replay", "thread.json")
    assert (done.exit_code, done.stdout.splitlines()[0]) == (0, "No difference in 3 steps")
    assert "Not run: look_up, since it is a function with no Context" in done.stdout
    assert not (today / "effects").exists()


@pytest.mark.parametrize(
    ("file", "old", "new", "words"),
    [
        ("organism.yaml", "Be brief.", "Be kind.", ["of helper", "at system", '"Be brief."', '"Be kind."']),
        ("organism.yaml", "Be brief.", "Be brief., stateless: true", ["of helper", "at remembers"]),
        ("shop.py", "Find an order.", "Find it.", ["of helper", "at tools[0].description", '"Find it."']),
        ("shop.py", ">= 4", "> 5", ["of desk", "to console differs at text", "Glad: Refunded.", "Sorry"]),
        (
            "shop.py",
            'await ctx.once("book", effect, "book", None)',
            "",
            ["a call is missing", "once('book')"],
        ),
        ("shop.py", '"book", effect', '"mail", effect', ["recorded: once('book')", "today:    once('mail')"]),
        ("shop.py", "(payload.amount)", "(payload.amount + 1)", ["once('pay') is given other arguments"]),
        ("shop.py", ": payload.text}", ': "Hi"}', ["what it asks of helper differs at text", '"Hi"']),
        ("shop.py", "0) + 1", "0) + 2", ["its state differs at cases", "recorded: 1", "today:    2"]),
        ("shop.py", "answer.text", "answer.txt", ["ends in another way", "raises AttributeError"]),
        ("organism.yaml", ", approval: true", "", ["its approval differs", "it needs no approval"]),
        ("organism.yaml", "peers: [helper]", "peers: []", ["an ask is refused", "not a peer of desk"]),
    ],
)
async def test_a_change_fails_it_and_is_shown(today, file, old, new, words):
    change(today / file, old, new)
    with pytest.raises(AssertionError) as failed:
        await replay("thread.json")
    assert [each for each in words if each not in str(failed.value)] == [], str(failed.value)


def test_the_command_tells_a_difference_from_a_bad_recording(today):
    change(today / "organism.yaml", "Be brief.", "Be kind.")
    assert xmlpipeline("replay", "thread.json").exit_code == 5
    assert xmlpipeline("replay", "organism.yaml").exit_code == 1


async def test_a_function_is_run_if_it_is_named(today):
    assert (await replay("thread.json", run=["look_up"], skip=["desk"])).skipped.keys() == {"desk"}
    assert (today / "effects").read_text() == "look_up\n"
    with pytest.raises(Refusal, match="no step to run"):
        await replay("thread.json", skip=["desk", "helper", "refund"])


async def test_a_thread_that_waits_replays_as_far_as_it_has_got(today, exported):
    assert (await replay(json.loads(exported.waiting))).steps == 3
    change(today / "shop.py", '"rating"', '"stars"')
    with pytest.raises(AssertionError, match=r"wait_for\('rating'\)\n.*wait_for\('stars'\)"):
        await replay(json.loads(exported.waiting))


def test_it_replays_under_asyncio(today):
    assert asyncio.run(replay("thread.json")).steps == 3


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
async def test_a_byte_order_mark_and_cr_lf_read_the_same(today, exported, encoding):
    (today / "thread.json").write_bytes(exported.text.replace("\n", "\r\n").encode(encoding))
    assert (await replay("thread.json")).steps == 3


@pytest.mark.parametrize(
    ("old", "new", "error"),
    [
        ('"version": 1', '"version": 2', "it has version 2, and this xmlpipeline reads up to 1"),
        ('"xmlpipeline-recording"', '"other"', "it is not what `xmlpipeline export` prints"),
        ('"steps": [', '"steps": [,', r"it is not JSON: .*, at line \d+"),
        ('"kind": "wait"', '"kind": "nap"', r"steps\[0\].calls\[1\].kind: must be one of ask, once"),
        ('"number": 2', '"number": 1', r"steps\[0\].calls\[1\].order.number"),
        ('"instructions": 0', '"instructions": 7', "instructions: there are only 1"),
        ('"cases"', '"cases", "deeper"', r"steps\[0\].state_changes: this change does not fit"),
        ('"reply":', '"replies":', "reply"),
    ],
)
async def test_a_recording_that_is_edited_wrongly_is_refused(today, old, new, error):
    change(today / "thread.json", old, new)
    with pytest.raises(Refusal, match=f"thread.json: .*{error}"):
        await replay("thread.json")


async def test_a_recording_that_is_cut_short_anywhere_is_refused(today, exported):
    for length in range(1, len(exported.text) - 2, 97):
        (today / "thread.json").write_text(exported.text[:length])
        with pytest.raises(Refusal, match="it is cut short"):
            await replay("thread.json")


def test_the_command_line_lists_and_shows_steps(exported):
    rows = [line.split()[1:4] for line in exported.listed.splitlines()[1:]]
    assert rows == [
        ["console", "desk", "done"],
        ["desk", "helper", "done"],
        ["helper", "look_up", "done"],
        ["helper", "refund", "replaced"],
        ["helper", "refund", "done"],
    ]
    for words in (
        "system: Be brief.",
        "calls look_up",
        "edited:\n    amount: 25",
        '"stream": true',
        "tokens in",
    ):
        assert words in exported.shown


def test_no_secret_is_printed(exported):
    for text in (exported.text, exported.waiting, exported.shown):
        assert "My key is ***" in text
        assert not any(secret in text for secret in (KEY, HEADER, CARD))


@pytest.mark.parametrize(
    ("model", "database"),
    [({}, "sqlite"), ({"api": "responses"}, "postgres"), ({"provider": "anthropic"}, "postgres")],
    ids=str,
)
async def test_the_request_that_a_step_shows_is_the_one_that_the_provider_received(
    tmp_path, llm, keys, request, model, database
):
    store = request.getfixturevalue(f"{database}_store")
    async with serving(write_shop(tmp_path, llm, store, **model)) as server, Client(server.url) as client:
        sent = await complain(server, llm)
        desk = await client.step(sent.thread_id, sent.message_id)
        helper = await client.step(sent.thread_id, desk.calls[0]["message_id"])
        answer = (await client.thread(sent.thread_id)).messages[-1]
        for thread_id, message_id in [(sent.thread_id, answer.id), (sent.thread_id, "x"), ("x", "x")]:
            with pytest.raises(ClientError) as refused:
                await client.step(thread_id, message_id)
            assert refused.value.status == 404
    calls = [call for call in helper.calls if call["kind"] == "model"]
    assert [call["request"] for call in calls] == json.loads(json.dumps(llm.bodies).replace(KEY, "***"))
    assert [call["reply"]["text"] for call in calls] == ["", "", "Refunded."]
    assert all(call["usage"]["input_tokens"] for call in calls)
    assert [(c["kind"], c["outcome"]) for c in desk.calls] == [("ask", "returned"), ("wait", "open")]
    assert desk.calls[0]["value"] == helper.answer == {"text": "Refunded."}


async def test_an_export_of_version_1_still_replays(today):
    assert (await replay(Path(__file__).with_name("version_1.json"))).steps == 3


async def test_the_how_to_page_s_test_passes_and_fails_as_it_says(today):
    page, names = "docs/how-to/test-from-a-thread.md", {}
    (today / "thread.json").rename("refund.json")
    exec(*blocks(page, "python"), names)
    await names["test_a_refund"]()
    change(today / "organism.yaml", "Be brief.", "Be kind.")
    with pytest.raises(AssertionError) as failed:
        await names["test_a_refund"]()
    assert str(failed.value).partition("): ")[2] == blocks(page, "text")[0].partition("): ")[2].rstrip()


def test_the_manual_names_every_field_of_the_format():
    page = (ROOT / "docs" / "recordings.md").read_text()
    classes = StepDetail, RecordedCall, ThreadExport
    names = {field.name.rstrip("_") for cls in classes for field in attrs.fields(cls)}
    assert [name for name in names - {"thread_id"} if f"`{name}`" not in page] == []


def test_replay_says_which_file_comes_first(today):
    refused = xmlpipeline("replay", "organism.yaml", "thread.json")
    assert "xmlpipeline replay thread.json organism.yaml" in refused.stderr


@attrs.frozen
class Parcel:
    sizes: tuple[int, int]
    price: Decimal


async def test_step_prints_an_instance_as_its_fields_and_a_repeated_traceback_once():
    async def weigh(payload, ctx):
        await ctx.once("weigh", Parcel, (1, 2), Decimal("1.50"))
        raise OSError("no scales")

    async with serving({"agents": [agent("weigh", weigh, retry={"attempts": 2, "backoff": 0})]}) as server:
        async with Client(server.url) as client:
            sent = await client.inject("weigh", {"text": ""}, wait=True)
        words = "step", sent.thread_id, sent.message_id, "--url", server.url
        shown = (await trio.to_thread.run_sync(xmlpipeline, *words)).stdout
    assert 'price: Decimal("1.50")' in shown
    assert "$py" not in shown
    assert shown.index("1. once weigh") < shown.index("Attempt 1 failed") < shown.index("Attempt 2 failed")
    assert shown.count("In your code") == 1
