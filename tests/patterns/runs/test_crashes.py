"""A real process, killed in the middle of a task and again during a review."""

import json
import shutil
from collections import Counter

import trio

from tests.patterns.runs.rig import HERE, config, hold_at, outputs, task
from tests.support.server import ServerProcess


async def test_a_run_outlives_sigkill_and_no_finished_task_runs_again(llm, sqlite_store, tmp_path):
    llm.reply("One")
    hold_at(llm, "go")
    llm.reply("Two").reply("Three")
    tasks = [task("a"), task("b", tools=["gate"], review={"timeout": "1h"}), task("c")]
    shutil.copy(HERE / "run_tools.py", tmp_path)
    await trio.Path(tmp_path / "organism.yaml").write_text(json.dumps(config(llm, {"tasks": tasks})))

    with ServerProcess(tmp_path / "organism.yaml", sqlite_store) as process:
        run = process.http.post("/api/runs").json()
        path = f"/api/runs/{run['runId']}"

        async def killed_at(**fields):
            async with process.events(f"{path}/events") as reader:
                frame = await reader.until(**fields)
            process.kill()
            process.start()
            return frame

        await killed_at(type="llm_iteration_completed", responseType="TOOL_CALLS")
        process.http.post(f"{path}/model", json={"model": "haiku"}).raise_for_status()
        process.http.post(f"/api/v1/threads/{run['threadId']}/signals/go", json={}).raise_for_status()
        asked = await killed_at(type="review_requested")
        [review] = process.http.get("/api/reviews").json()["reviews"]
        assert (review["reviewId"], review["taskOutput"]) == (asked["reviewId"], "Two")
        edit = {"decision": "EDIT", "revisedOutput": "Better"}
        process.http.post(f"/api/reviews/{review['reviewId']}", json=edit).raise_for_status()
        async with process.events(f"{path}/events") as reader:
            frames = await reader.rest()

    assert (frames[-1]["status"], outputs(frames[-1])) == ("COMPLETED", ["One", "Better", "Three"])
    assert [body["model"] for body in llm.bodies] == ["sonnet", "sonnet", "haiku", "haiku"]
    told = Counter(frame["type"] for frame in frames)
    assert (told["task_started"], told["task_completed"]) == (3, 3)
    assert told["ensemble_started"] == told["review_requested"] == told["tool_called"] == 1
