"""A journal of each released format, left by a SIGKILL, opens whole and its work is finished."""

import json
import shutil
from pathlib import Path

import pytest

from tests.support.llm import llm, llm_server  # noqa: F401
from tests.support.server import eventually, serving
from xmlpipeline import open_organism
from xmlpipeline.journal.copying import copy_journal
from xmlpipeline.journal.migrations import FORMAT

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


@pytest.mark.parametrize("version", range(1, FORMAT + 1))
async def test_a_released_journal_opens_whole_and_finishes(version, store, tmp_path, llm, monkeypatch):  # noqa: F811
    folder = shutil.copytree(Path(__file__).with_name("formats") / str(version), tmp_path / "organism")
    said = json.loads((folder / "said.json").read_text())
    monkeypatch.chdir(folder)
    monkeypatch.setenv("MODEL_URL", llm.base_url("openai"))
    llm.reply_as("mock", "Anew.", times=None)
    if store.startswith("postgresql:"):
        await copy_journal(folder / "journal.db", store)
    else:
        store = str(folder / "journal.db")

    opening = open_organism(folder / "organism.yaml", store=store, node="local")
    async with opening as organism, serving(organism) as server:
        for path, then in said["replies"].items():
            assert only_as_much_as(then, (await server.http.get(path)).json()) == then, path
        assert (await server.get("/agents/slow"))["paused"]
        await server.post("/agents/slow/resume")
        await finish_the_kernels_work(server, said["ids"], llm)
        await finish_the_patterns_work(server, said["ids"], llm)
        await once_it_has(server, "/api/v1/organism", '"active_threads":0')
