"""A model that works for an end user: what it is told, and what it may spend."""

import pytest
from llmock.scenarios import Reply

from tests.recording.rig import export
from tests.support.server import eventually
from xmlpipeline import open_organism
from xmlpipeline.config import ConfigError, config_from_mapping
from xmlpipeline.journal import spending
from xmlpipeline.testing import ScriptedModel, call, open_test_organism, replay

UNPRICED = {"provider": "openai", "model": "ours", "base_url": "http://127.0.0.1:9/v1"}


async def pay(payload, ctx):
    if payload.text == "broken":
        raise ConnectionError("db.internal refused")
    ctx.send("console", {"text": "One moment."})
    ctx.send("remind", payload, after="1d")
    return {"text": "Paid."}


async def remind(payload, ctx):
    return {"text": "Has it arrived?"}


async def start(payload, ctx):
    ctx.start("billing", {"text": payload.text})


def is_large(payload):
    return payload.text == "large"


def config(alias=UNPRICED, **limits):
    text = {"payload": {"text": "str"}}
    agents = [
        {"name": "triage", "model": "smart", "handoffs": ["billing"]},
        {"name": "billing", "model": "smart", "peers": ["pay"]},
        {"name": "pay", "handler": pay, "approval": f"{__name__}.is_large", "peers": ["remind"], **text},
        {"name": "remind", "handler": remind, **text},
        {"name": "start", "handler": start, "peers": ["billing"], **text},
    ]
    return {"models": {"smart": alias}, "agents": agents, "limits": limits}


@pytest.mark.parametrize(
    ("user", "broken", "denied"),
    [
        ("ann", "pay: it failed", "pay: a person did not approve it"),
        (None, "pay: ConnectionError: db.internal refused", "pay: denied"),
    ],
)
async def test_a_user_s_model_learns_that_a_tool_failed_or_was_denied_and_not_why(user, broken, denied):
    model = ScriptedModel(call("pay", text="broken"), call("pay", text="large"), "Sorry.")
    async with open_test_organism(config(), models={"smart": model}, approve=False) as organism:
        await organism.inject("billing", {"text": "Pay me"}, user=user)
    results = [turn for turn in model.prompts[-1].turns if turn.role == "tool"]
    assert [(turn.text, turn.failed) for turn in results] == [(broken, True), (denied, True)]


async def test_a_model_hears_once_of_a_follow_up_that_the_user_answers(autojump_clock):
    model = ScriptedModel(call("transfer_to_billing"), call("pay", text="5"), "Paid.", "Good.", "Bye.")
    async with open_test_organism(config(), models={"smart": model}) as organism:
        for text in ("Pay me", "It has", "Thanks"):
            outcome = await organism.inject("triage", {"text": text}, user="ann", thread_key="k")
        recording = await export(organism, outcome.thread_id)
    assert [turn.text for turn in model.prompts[-1].turns[-3:]] == [
        "(Since your last answer, remind has written to the user: Has it arrived?)\n\nIt has",
        "Good.",
        "Thanks",
    ]
    assert not {"triage", "billing"} & set((await replay(recording, config())).skipped)


async def test_a_user_s_daily_cost_counts_all_their_work_and_outlasts_a_restart(
    store, llm, tmp_path, monkeypatch
):
    alias = llm.alias() | {"price": {"input": 0, "output": 10_000}}  # A cent for each token.
    spec = config_from_mapping(config(alias, max_user_cost=0.01), tmp_path)
    today = spending.now()
    monkeypatch.setattr(spending, "now", lambda: today)
    for _ in range(4):
        llm.add(Reply(text="Hello."))

    async def errors(*users):
        return [(await organism.inject("billing", {"text": "Hi"}, user=user)).error for user in users]

    async with open_organism(spec, store=store) as organism:
        await organism.inject("start", {"text": "Hi"}, user="ann")
        await eventually(lambda: organism.journal.read(spending.spent_today, "ann"))
    async with open_organism(spec, store=store) as organism:
        ann, bob, staff = await errors("ann", "bob", None)
        assert "ann has reached limits.max_user_cost ($0.01) for today" in ann
        assert (bob, staff) == (None, None)
        today += 86_400 * 1_000_000
        assert await errors("ann") == [None]
        kept = await organism.journal.read(lambda db: list(db.execute("SELECT subject FROM user_spending")))
        assert kept == [("ann",)]


def test_a_limit_on_a_user_s_cost_needs_prices(tmp_path):
    with pytest.raises(ConfigError, match=r"limits\.max_user_cost needs a price"):
        config_from_mapping(config(max_user_cost=1), tmp_path)
