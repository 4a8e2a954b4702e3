"""A real process, killed with one run in the middle of a task and another at a review."""

import json
import shutil
from collections import Counter

import trio

from tests.patterns.runs.support import HERE, config, hold_at, outputs, running, task
from tests.support.server import ServerProcess


async def test_runs_outlive_sigkill_and_no_finished_task_runs_again(llm, sqlite_store, tmp_path):
    for _ in range(2):
        llm.reply_as("sonnet", "One")
        hold_at(llm, "go", "sonnet")
        llm.reply_as("haiku", "Two").reply_as("haiku", "Three")
    template = {"tasks": [task("a"), task("b", tools=["gate"], review={"timeout": "1h"}), task("c")]}
    shutil.copy(HERE / "run_tools.py", tmp_path)
    await trio.Path(tmp_path / "organism.yaml").write_text(json.dumps(config(llm, template)))

    with ServerProcess(tmp_path / "organism.yaml", sqlite_store) as process:

        def post(path, **body):
            return process.http.post(f"/api{path}", json=body).raise_for_status().json()

        async def until(run, **fields):
            async with process.events(f"/api/runs/{run['runId']}/events") as reader:
                return await reader.until(**fields)

        async def in_its_second_task():
            run = post("/runs")
            await until(run, type="llm_iteration_completed", responseType="TOOL_CALLS")
            return run

        reviewed, working = await in_its_second_task(), await in_its_second_task()
        post(f"/runs/{reviewed['runId']}/model", model="haiku")
        post(f"/v1/threads/{reviewed['threadId']}/signals/go")
        asked = await until(reviewed, type="review_requested")
        process.kill()

    async with running(llm, template, store=sqlite_store) as api:
        [review] = (await api.get("/reviews"))["reviews"]
        assert (review["reviewId"], review["taskOutput"]) == (asked["reviewId"], "Two")
        await api.decide(review, "EDIT", revisedOutput="Better")
        streams = [await api.stream(reviewed)]
        await api.steer(working, "model", {"model": "haiku"})
        await api.open(working, "go")
        await api.decide(await api.review(working), "EDIT", revisedOutput="Better")
        streams.append(await api.stream(working))

    assert [body["model"] for body in llm.bodies] == ["sonnet"] * 4 + ["haiku"] * 4
    for frames in streams:
        assert (frames[-1]["status"], outputs(frames[-1])) == ("COMPLETED", ["One", "Better", "Three"])
        event = Counter(frame["type"] for frame in frames)
        assert (event["task_started"], event["task_completed"]) == (3, 3)
        assert event["ensemble_started"] == event["review_requested"] == event["tool_called"] == 1
