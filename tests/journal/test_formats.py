"""A journal of each released format, left by a SIGKILL, opens whole and its work is finished."""

import json
import shutil
from pathlib import Path

import pytest

from tests.journal import format_1
from tests.journal.formats import make_replay
from tests.support.llm import llm, llm_server  # noqa: F401
from tests.support.server import eventually, serving
from xmlpipeline import open_organism
from xmlpipeline.recording.reading import read_export

RELEASED = [1]
TEAMS = "/api/ensemble/teams"


def only_as_much_as(then, now):
    """`now` without the fields that have been added since."""
    if isinstance(then, dict) and isinstance(now, dict):
        return {key: only_as_much_as(then[key], now[key]) for key in then if key in now}
    if isinstance(then, list) and isinstance(now, list) and len(then) == len(now):
        return list(map(only_as_much_as, then, now))
    return now


async def last_words(server, thread_id):
    thread = await server.finished_thread(thread_id)
    assert thread["status"] == "completed", thread["error"]
    return thread["messages"][-1]["payload"]["text"]


async def once_it_has(server, path, words):
    async def reply():
        response = await server.http.get(path)
        return words in response.text and response.json()

    return await eventually(reply)


async def finish_the_kernels_work(server, ids, llm):  # noqa: F811
    body = {"to": "order", "payload": {"text": "é <&>\r\n\0"}}
    repeat = await server.http.post("/api/v1/inject", json=body, headers={"Idempotency-Key": "k"})
    assert repeat.json()["thread_id"] == ids["done"]
    [approval] = (await server.get("/approvals"))["approvals"]
    await server.post(f"/approvals/{approval['id']}", {"decision": "approve"})
    await server.post(f"/threads/{ids['dead']}/retry")
    await server.post(f"/threads/{ids['half']}/signals/late", {"value": "waiting"})
    assert {
        name: await last_words(server, ids[name]) for name in ("queued", "held", "dead", "half", "chat")
    } == {
        "queued": "slow says yes",
        "held": "guarded says yes",
        "dead": "again",
        "half": "order 2, attempt 1: charge says yes, kept waiting",
        "chat": "Anew.",
    }
    assert "Ada" in llm.heard(0)
    assert "slow says yes" in llm.heard(0)


async def finish_the_patterns_work(server, ids, llm):  # noqa: F811
    [review] = (await server.http.get("/api/reviews")).json()["reviews"]
    await server.http.post(f"/api/reviews/{review['reviewId']}", json={"decision": "CONTINUE"})
    run = await once_it_has(server, f"/api/runs/{ids['run']}", '"exitReason":"COMPLETED"')
    assert [task["output"] for task in run["tasks"]] == ["A draft.", "Anew."]
    assert "Rhyme." in llm.heard()
    assert len(llm.bodies) == 2

    await once_it_has(server, "/api/run/watch/voting", '"SUCCEEDED"')
    vote = (await server.http.get("/api/run/result/voting")).json()
    assert "slow says yes" in json.dumps(vote)

    path = f"/api/orchestrations/runs/{ids['slow delegation']}"
    delegated = await once_it_has(server, path, '"event":"orchestration_completed"')
    assert (delegated["content"], len(delegated["child_runs"])) == ("slow says yes", 2)

    await once_it_has(server, f"{TEAMS}/{ids['slow team']}", '"status":"completed"')


@pytest.mark.parametrize("version", RELEASED)
async def test_a_released_journal_opens_whole_and_finishes(version, store, tmp_path, llm, monkeypatch):  # noqa: F811
    folder = shutil.copytree(Path(__file__).with_name("formats") / str(version), tmp_path / "organism")
    format_1.load(str(version), store)
    said = json.loads((folder / "said.json").read_text())
    monkeypatch.chdir(folder)
    monkeypatch.setenv("MODEL_URL", llm.base_url("openai"))
    llm.reply_as("mock", "Anew.", times=None)

    opening = open_organism(folder / "organism.yaml", store=store, node="local")
    async with opening as organism, serving(organism) as server:
        for path, then in said["replies"].items():
            assert only_as_much_as(then, (await server.http.get(path)).json()) == then, path
        assert (await server.get("/agents/slow"))["paused"]
        await server.post("/agents/slow/resume")
        await finish_the_kernels_work(server, said["ids"], llm)
        await finish_the_patterns_work(server, said["ids"], llm)
        await once_it_has(server, "/api/v1/organism", '"active_threads":0')


LAST_WORDS = {
    "sleeper": ["rested"],
    "ask in time": ["Note(text='slow says yes')"],
    "ask overdue": ["AskTimeout(stuck, timeout)"],
    "wait in time": ["'went'"],
    "wait overdue": ["TimeoutError"],
    "retrying": ["mended"],
    "chat": ["Chatted."],
    "supervisor": ["Led."],
    "parallel": ["Quickly."],
    "results": [
        "{'open': True, 'é': [1, 2.5, None]}",
        "second",
        "None",
        "Note(text='<&>')",
        "Receipt(cents=250, items=['tea'])",
        "not a folder",
        "Note(text='said')",
        "TimeoutError",
        "first",
        "went",
        "kept",
        "kept too",
    ],
    "asks": [
        "AgentError(broken, failed)",
        "AskTimeout(stuck, timeout)",
        "AgentError(guarded, denied)",
        "None",
        "Note(text='charge says yes')",
        "Note(text='slow says yes')",
        "Note(text='slow says yes')",
        "Note(text='guarded says yes')",
    ],
    "dead": ["AgentError(broken, failed)", "Note(text='charge says yes')", "Note(text='mended')"],
}

EFFECTS_LEFT = [
    "charge: sent at the end",
    "guarded: to guarded",
    "slow takes a turn",
    "slow: Vote.",
    "slow: ask in time",
    "slow: from a task",
    "slow: led",
    "slow: parallel",
    "slow: second round",
    "slow: to relay",
    "slow: to slow",
    "wakes",
]


async def check_the_patterns(server, ids):
    async def get(path):
        return (await server.http.get(path)).raise_for_status().json()

    async def run(name):
        ended = await get(f"/api/runs/{ids[name]}")
        return ended["status"], ended["exitReason"], [task["output"] for task in ended["tasks"]]

    assert await run("run") == ("COMPLETED", "COMPLETED", ['{"n": 1}', "Quickly.", "Quickly."])
    assert await run("overdue review") == ("COMPLETED", "TIMEOUT", ["A draft."])
    assert await run("cancelled run") == ("CANCELLED", "USER_EXIT_EARLY", ["Begun."])

    vote = (await get("/api/run/result/vote"))["result"]
    assert (vote["status"], vote["final_decision"]) == ("SUCCEEDED", "slow says yes")
    assert {step["agent_id"]: (step["conclusion"], step["attempt"]) for step in vote["steps"]} == {
        "quick": ("slow says yes", 1),
        "charge": ("charge says yes", 1),
        "slow": ("slow says yes", 1),
    }

    for name in ("supervisor", "parallel"):
        delegations = (await get(f"/api/orchestrations/runs/{ids[name]}"))["child_runs"]
        assert [each["content"] for each in delegations] == ["charge says yes", "slow says yes"]

    team = await get(f"{TEAMS}/{ids['team']}")
    assert team["team"]["status"] == "completed"
    assert [(said["from"], said["content"]) for said in team["messages"] if said["type"] == "chat"] == [
        ("user", "Hurry."),
        ("model-1", "Agreed. <<DONE>>"),
        ("slow-2", "<<DONE>>"),
    ]


async def test_steps_at_every_kind_of_memo_finish_and_repeat_no_effect(store, tmp_path, llm, monkeypatch):  # noqa: F811
    folder = shutil.copytree(make_replay.FOLDER, tmp_path / "organism")
    format_1.load(make_replay.FOLDER.name, store)
    ids = json.loads((folder / "ids.json").read_text())
    done = (folder / "effects.txt").read_text().splitlines()
    monkeypatch.chdir(folder)
    for name, value in make_replay.environment(llm).items():
        monkeypatch.setenv(name, value)

    opening = open_organism(folder / "organism.yaml", store=store, node="local")
    async with opening as organism, serving(organism) as server:
        await make_replay.finish(server, ids, llm)
        for name, lines in LAST_WORDS.items():
            thread = await server.get(f"/threads/{ids[name]}")
            first, *rest = thread["messages"]
            answers = [m["payload"]["text"] for m in rest if (m["from"], m["to"]) == (first["to"], "console")]
            assert (name, thread["status"], answers) == (name, "completed", ["\n".join(lines)])
        await check_the_patterns(server, ids)
        exports = {name: await server.get(f"/threads/{ids[name]}/export") for name in LAST_WORDS}

    # What began before the upgrade is shown, and left out of a replay.
    assert not any(export["steps"][0]["recorded"] for export in exports.values())
    assert all(export["steps"][0]["calls"] for export in exports.values())
    assert all(read_export(export) for export in exports.values())
    assert sorted((folder / "effects.txt").read_text().splitlines()) == sorted(done + EFFECTS_LEFT)
    assert sorted(body["model"] for body in llm.bodies) == ["chat", "lead", "quick", "quick", "quick"]
    heard = [llm.heard(index) for index in range(5)]
    assert [text.count("says yes") for text in heard if "Be brief." in text] == [3]
    assert ["Rhyme." in text for text in heard if "Sum up" in text] == [True]
