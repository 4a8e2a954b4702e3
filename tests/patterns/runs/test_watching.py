"""The socket and the event stream."""

import json

from tests.patterns.runs.support import INPUTS, hold_at, outputs, running, task
from xmlpipeline.patterns.runs.api import socket as run_socket

TASK = "taskIndex totalTasks taskDescription agentRole"
ITERATION = "agentRole taskDescription iterationIndex"
LIVE = ("token", "llm_iteration_started", "task_input", "metrics_snapshot")
FIELDS = {
    "ensemble_started": "ensembleId startedAt totalTasks workflow",
    "task_started": f"{TASK} startedAt",
    "task_input": "taskIndex taskDescription agentRole expectedOutput toolNames assembledContext",
    "llm_iteration_started": f"{ITERATION} messages totalMessageCount",
    "llm_iteration_completed": f"{ITERATION} responseType responseText toolRequests inputTokens latencyMs",
    "metrics_snapshot": "agentRole taskIndex inputTokens outputTokens llmLatencyMs iterationCount",
    "tool_called": "agentRole taskIndex toolName durationMs outcome toolArguments toolResult",
    "token": "token agentRole taskDescription sentAt",
    "task_completed": f"{TASK} completedAt durationMs tokenCount toolCallCount output",
    "ensemble_completed": "ensembleId completedAt durationMs exitReason totalTokens totalToolCalls",
    "run_result": "status outputs durationMs metrics",
}


def types(frames):
    return [frame["type"] for frame in frames]


async def ask(socket, answer, **frame):
    await socket.send(frame)
    return await socket.until(type=answer)


async def test_all_see_a_runs_events_and_only_its_submitter_its_result(llm, store):
    llm.call_tool("web_search", {"query": "q"}).reply("The findings").reply("Brief")
    request = {
        "requestId": "req-1",
        "inputs": INPUTS,
        "tasks": [task("researcher", tools=["web_search"]), task("writer")],
        "taskOverrides": {"ignored": {}},
        "options": {"maxToolOutputLength": 5000},
        "tags": {"env": "staging"},
    }
    async with running(llm, store=store) as api:
        async with api.server.socket("/ws/runs") as mine, api.server.socket("/ws/runs") as other:
            await other.until(type="hello")
            result = await ask(mine, "run_result", type="run_request", **request)
            await other.until(type="ensemble_completed")
            await ask(other, "pong", type="ping")
        hello, ack, *frames = mine.seen
    assert (hello["type"], ack["type"], ack["requestId"], ack["tasks"]) == ("hello", "run_ack", "req-1", 2)
    assert list(dict.fromkeys(types(frames))) == list(FIELDS)
    for frame in frames:
        assert frame["runId"] == ack["runId"]
        assert frame.keys() >= set(FIELDS[frame["type"]].split())
    assert other.seen[1:-1] == frames[:-1]
    assert "".join(frame.get("token", "") for frame in frames) == "The findingsBrief"
    assert [each["taskName"] for each in result["outputs"]] == ["researcher", "writer"]
    assert 4000 < len(llm.bodies[1]["messages"][-1]["content"]) <= 5100


async def test_a_subscriber_to_one_run_sees_nothing_of_another(llm):
    tasks = [task("a", review={}), task("b")]
    async with running(llm) as api:
        runs = [await api.submit(tasks=tasks) for _ in range(2)]
        reviews = [await api.review(run) for run in runs]
        async with api.server.socket("/ws/runs") as one, api.server.socket("/ws/runs") as few:
            ack = await ask(one, "subscribe_ack", type="subscribe", events=["*"], runId=runs[1]["runId"])
            await ask(few, "subscribe_ack", type="subscribe", events=["task_started", "run_result"])
            for run, review in zip(runs, reviews, strict=True):
                await api.decide(review, "CONTINUE")
                await api.ended(run)
            await one.until(type="ensemble_completed")
            await few.until(type="task_started", runId=runs[1]["runId"])
    assert (ack["events"], {frame["runId"] for frame in one.seen[1:]}) == (["*"], {runs[1]["runId"]})
    assert types(few.seen[2:]) == ["task_started", "task_started"]


async def test_the_socket_steers_refuses_and_reports_a_kill(llm, monkeypatch):
    monkeypatch.setattr(run_socket, "HEARTBEAT", 0.05)
    hold_at(llm, "go")
    async with running(llm) as api, api.server.socket("/ws/runs") as socket:
        run = await ask(socket, "run_ack", type="run_request")
        await api.held(run, "go")

        async def control(**fields):
            ack = await ask(
                socket, "run_control_ack", type="run_control", **{"runId": run["runId"], **fields}
            )
            return ack["action"], ack["status"]

        assert await control(action="switch_model", model="haiku") == ("switch_model", "APPLIED")
        assert await control(action="switch_model") == ("switch_model", "REJECTED")
        assert await control(action="cancel", runId="run-abc") == ("cancel", "NOT_FOUND")
        assert await control(action="cancel") == ("cancel", "CANCELLING")
        for bad in ("{", [], {"type": []}, {"type": "pong"}, {"type": "subscribe", "events": ["task_start"]}):
            await socket.send(bad)
            assert (await socket.until(type="error"))["error"] == "BAD_REQUEST"
        await api.server.post(f"/threads/{run['threadId']}/kill")
        await socket.until(type="ensemble_completed", status="CANCELLED")
        await socket.until(type="run_result", status="CANCELLED")
        assert (await socket.until(type="heartbeat"))["serverTimeMs"] > 0


async def test_a_viewer_may_watch_and_not_submit(llm, monkeypatch):
    monkeypatch.setenv("RUN_VIEWER_KEY", key := "a-key-that-only-lets-one-look")
    async with (
        running(llm, auth={"keys": [{"key_env": "RUN_VIEWER_KEY", "role": "viewer"}]}) as api,
        api.server.socket("/ws/runs", {"X-API-Key": key}) as socket,
    ):
        assert (await ask(socket, "run_ack", type="run_request"))["error"] == "FORBIDDEN"
        assert (await ask(socket, "error", type="review_decision"))["error"] == "FORBIDDEN"
        await api.get("/runs", 401)


async def test_the_stream_goes_from_stored_events_to_live_ones_and_can_be_resumed(llm, store):
    hold_at(llm, "go")
    llm.reply("One").reply("Two")
    async with running(llm, store=store) as api:
        run = await api.submit()
        await api.held(run, "go")
        async with api.server.events(f"/api/runs/{run['runId']}/events?events=*") as reader:
            await reader.until(type="task_started")
            await api.open(run, "go")
            live = await reader.rest()
        stored = await api.stream(run)
        resumed = await api.stream(run, "?from=1&events=task_started,task_completed")
        beyond = await api.stream(run, "?from=9")
        await api.get(f"/runs/{run['runId']}/events?from=-1", 400)
        await api.get("/runs/run-abc/events", 404)
    assert [head["event"] for head in reader.heads] == types(live)
    assert "token" in types(live)
    assert [frame for frame in live if frame["type"] not in LIVE] == stored
    assert outputs(stored[-1]) == ["One", "Two"]
    assert (types(resumed), resumed[1]["output"]) == (["task_started", "task_completed", "run_result"], "Two")
    assert types(beyond) == ["ensemble_completed", "run_result"]


async def test_a_secret_argument_is_in_no_event(llm):
    llm.call_tool("login", {"user": "ann", "password": "hunter2-hunter2"})
    async with running(llm) as api, api.server.socket("/ws/runs") as socket:
        await ask(socket, "run_result", type="run_request", tasks=[task("a", tools=["login"])])
    [called] = [frame for frame in socket.seen if frame["type"] == "tool_called"]
    assert json.loads(called["toolArguments"])["user"] == "ann"
    assert "hunter2" not in json.dumps(socket.seen)
