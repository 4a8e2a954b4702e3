"""What is kept of a step, for how long, and in how much room."""

import json
import random
from functools import partial

import pytest
import trio

from tests.recording.rig import export, step, write
from tests.support.server import eventually
from xmlpipeline import open_organism
from xmlpipeline.journal import changes, shared_parts
from xmlpipeline.journal.driver import number
from xmlpipeline.pump.retention import remove_expired_recordings
from xmlpipeline.testing import ScriptedModel, open_test_organism, replay

MODELS = {"smart": {"provider": "openai", "model": "any", "base_url": "http://127.0.0.1:9"}}
GO = {"text": "go"}
SOURCE = """
async def relay(payload, ctx):
    return Forward("last", payload)

async def last(payload, ctx):
    return payload

async def counts(payload, ctx):
    ctx.state["n"] = ctx.state.get("n", 0) + await ctx.once("one", int, "1")
    return {"text": await ctx.model("smart", "Say " + "long " * 100)}

def parse(text):
    return decimal.Decimal(__import__("json").loads(text))

async def fails(payload, ctx):
    ctx.state.get("n")
    await ctx.once("parse", parse, payload.text if ctx.attempt == 1 else "1")
    await ctx.sleep(3600)
"""


def organism_file(folder, **counts):
    fails = {"name": "fails", "retry": {"attempts": 2, "backoff": "1ms"}}
    retention = counts.pop("retention", {})
    agents = "relay", "last", {"name": "counts", **counts}, fails
    return write(folder, SOURCE, *agents, models=MODELS, retention=retention)


def scripted(_alias):
    return ScriptedModel(*["Said"] * 9)._attempt


async def rows(organism):
    tables = "recordings", "recording_parts"
    return [await organism.journal.read(number, f"SELECT COUNT(*) FROM {table}") for table in tables]


async def test_a_step_that_recorded_nothing_has_no_row_and_can_still_be_seen(tmp_path):
    async with open_test_organism(organism_file(tmp_path)) as organism:
        shown = await step(organism, await organism.inject("relay", GO))
        assert await rows(organism) == [0, 0]
    assert (shown["recorded"], shown["calls"], shown["sent"][0]["to"]) == (True, [], "last")


async def test_record_false_keeps_nothing_and_says_so(tmp_path):
    async with open_organism(
        organism_file(tmp_path, record=False), store="memory", stand_in=scripted
    ) as organism:
        shown = await step(organism, await organism.inject("counts", GO))
        assert await rows(organism) == [0, 0]
    assert (shown["recorded"], shown["calls"]) == (False, [])


async def test_a_waiting_step_shows_its_failure_and_its_timer_after_a_restart(tmp_path, store):
    async with open_organism(organism_file(tmp_path), store=store, stand_in=scripted) as organism:
        outcome = await organism.inject("fails", {"text": "{"}, wait=0)

        async def sleeps():
            return len((await step(organism, outcome))["calls"]) == 2

        await eventually(sleeps)
    async with open_organism(tmp_path / "organism.yaml", store=store, stand_in=scripted) as organism:
        shown = await step(organism, outcome)
    [failed], (once, sleep) = shown["attempts"], shown["calls"]
    own, whole = failed["traceback"].split("\n\n", 1)
    assert [line.rpartition(" in ")[2] for line in own.splitlines() if "File" in line] == ["parse", "fails"]
    assert "json/decoder.py" in whole
    assert failed["error"].startswith("JSONDecodeError")
    assert once["value"] == {"$py": ["Decimal", "1"]}
    assert (sleep["outcome"], sleep["seconds"], sleep["wakes_at"][-1], shown["end"]) == (
        "open",
        3600,
        "Z",
        None,
    )


async def test_a_request_shows_while_the_model_is_silent_and_after_a_kill(tmp_path):
    async def say_nothing(stream):
        async for data in stream:
            heard.extend(data)

    heard = bytearray()
    async with trio.open_nursery() as tasks:
        [listener] = await tasks.start(partial(trio.serve_tcp, say_nothing, 0, host="127.0.0.1"))
        model = {**MODELS["smart"], "base_url": f"http://127.0.0.1:{listener.socket.getsockname()[1]}"}
        file = write(tmp_path, "", {"name": "slow", "model": "smart"}, models={"smart": model})
        async with open_organism(file, store="memory") as organism:
            outcome = await organism.inject("slow", GO, wait=0)

            async def calls():
                return heard.endswith(b"}") and (await step(organism, outcome))["calls"]

            [waiting] = await eventually(calls)
            await organism.pump.kill(outcome.thread_id)
            assert await calls() == [waiting]
            await remove_expired_recordings(organism.pump._engine, 0)
            assert await rows(organism) == [0, 0]
        tasks.cancel_scope.cancel()
    assert (waiting["outcome"], waiting["request"]) == ("open", json.loads(heard.partition(b"\r\n\r\n")[2]))


async def test_a_secret_result_is_masked_in_the_state_of_a_later_step(tmp_path):
    source = """
async def keeps(payload, ctx):
    if not ctx.state:
        ctx.state["note"] = (await ctx.once("log in", lambda: {"password": "open-sesame"}))["password"]
"""
    async with open_test_organism(write(tmp_path, source, "keeps")) as organism:
        first = await organism.inject("keeps", GO)
        shown = await step(organism, await organism.inject("keeps", GO, thread_id=first.thread_id))
    assert shown["state"] == {"note": "***"}


async def test_old_recordings_go_and_newer_ones_stay_whole(tmp_path, store, monkeypatch):
    async with open_organism(file := organism_file(tmp_path), store=store, stand_in=scripted) as organism:
        engine, old = organism.pump._engine, await organism.inject("counts", GO)
        between = organism.journal.now()
        new = await organism.inject("counts", GO, thread_id=old.thread_id)
        with monkeypatch.context() as patch:
            patch.setattr(organism.journal, "now", lambda: between)
            await remove_expired_recordings(engine, 0)
        gone, kept = await step(organism, old), await step(organism, new)
        recording = await export(organism, old.thread_id)
        await remove_expired_recordings(engine, 0)
        assert await rows(organism) == [0, 0]
    assert (gone["recorded"], gone["calls"]) == (False, [])
    assert (kept["state"], kept["calls"][1]["turns"][0]["text"][:8]) == ({"n": 1}, "Say long")
    assert (await replay(recording, file)).skipped == {"counts": "its recording was not kept"}


@pytest.mark.parametrize("retention", [{"recordings": "1h"}, {"finished_threads": "1h"}], ids=str)
async def test_each_retention_removes_recordings(tmp_path, retention, autojump_clock, monkeypatch):
    file = organism_file(tmp_path, retention=retention)
    async with open_organism(file, store="memory", stand_in=scripted) as organism:
        await organism.inject("counts", GO)
        await trio.sleep(100)
        assert await rows(organism) == [1, 3]
        later = organism.journal.now() + 10**10
        monkeypatch.setattr(organism.journal, "now", lambda: later)
        await trio.sleep(100)
        assert await rows(organism) == [0, 0]


async def test_requests_and_states_take_room_in_proportion_to_a_conversation(tmp_path):
    def size_after(db, thread_id, turns):
        messages, state, size = [], {"turns": [], "window": [], "text": ""}, 0
        for turn in range(turns):
            messages += [{"role": role, "content": f"{turn:03} " * 20} for role in ("user", "assistant")]
            request = {"model": "any", "messages": messages[:]}
            packed = shared_parts.pack(db, thread_id, request, str)
            new = {"turns": messages[:], "window": messages[-6:], "text": state["text"] + f"{turn:03} " * 40}
            size += len(json.dumps([packed, changes.between(new, state)]))
            state = new
        assert shared_parts.Unpacker(db, thread_id)(packed) == request
        sql = "SELECT SUM(LENGTH(name) + LENGTH(value)) FROM recording_parts WHERE thread_id = ?"
        sizes.append(size + number(db, sql, [thread_id]))

    sizes = []
    async with open_test_organism({"agents": []}) as organism:
        await organism.pump.commit(lambda db: [size_after(db, str(turns), turns) for turns in (10, 100)])
    assert sizes[1] <= 12 * sizes[0]


def any_json(rng, depth=3):
    if depth and rng.random() < 0.7:
        members = [any_json(rng, depth - 1) for _ in range(rng.randrange(5))]
        return members if rng.random() < 0.5 else dict(zip(rng.sample("abcde", 5), members, strict=False))
    return rng.choice([0, 1, 1.0, True, None, "", "x" * 120, "x" * 120 + "y", "\ud800"])


def test_changes_make_exactly_the_one_value_of_the_other():
    rng = random.Random(1)
    for _ in range(2000):
        old, new = any_json(rng), any_json(rng)
        if isinstance(old, list) and isinstance(new, list):
            new = [*new[:1], *old[rng.randrange(2) :], *new[1:]]
        stored = json.loads(json.dumps(changes.between(old, new)))
        assert json.dumps(changes.applied(json.loads(json.dumps(old)), stored)) == json.dumps(new)
