import json
import random
import re
import shlex
from pathlib import Path

import attrs
import trio

from tests.patterns.swarm.support import BALLOT, serving_swarm, spec
from tests.server.test_fuzz import in_url, nonsense
from tests.support.server import serving
from xmlpipeline.config import load_config

ROOT = Path(__file__).parents[3]
DEMO = "run-2024-demo-001"
ALPHA = {
    "agent_id": "agent-alpha",
    "executor": "local-agent",
    "profile": "default",
    "prompt": "Answer concisely.",
}
QUESTION = {
    "run_id": DEMO,
    "task_type": "generic.qa.v1",
    "shared_inputs": {"question": "What is the capital of France?"},
}
FULL = {
    **QUESTION,
    "agents": [
        {**ALPHA, "weight": 1.0, "priority": 0},
        {**ALPHA, "agent_id": "agent-beta", "profile": "detailed", "weight": 1.5, "priority": 0},
    ],
    "retry": {"max_attempts": 2, "backoff_ms": 1500},
    "aggregation": {"mode": "all_done", "quorum": 2},
}


async def paris(payload, ctx):
    return {"decision": "Paris", "answer": "Paris is the capital.", "confidence": 0.98, "evidence": ["map"]}


LOCAL = {"name": "local-agent", "payload": {"prompt": "str"}, "reply": BALLOT, "handler": paris}


async def curl(server, path, *arguments):
    command = ["curl", "-sS", "--fail-with-body", "--noproxy", "*", server.url + path, *arguments]
    return json.loads((await trio.run_process(command, capture_stdout=True)).stdout)


async def curl_post(server, path, body=None):
    data = ["-H", "Content-Type: application/json", "-d", json.dumps(body)] if body else []
    return await curl(server, path, "-X", "POST", *data)


async def test_a_run_from_submit_to_export_with_curl():
    async with serving_swarm(agents=[LOCAL]) as swarm:
        server = swarm.server
        accepted = await curl_post(server, "/api/run/submit", FULL)
        assert accepted == {
            "ok": True,
            "run_id": DEMO,
            "thread_id": accepted["thread_id"],
            "kicked_off": False,
        }
        assert await curl_post(server, f"/api/run/kickoff/{DEMO}") == accepted | {"kicked_off": True}
        await swarm.result(DEMO)
        watch = (await curl(server, f"/api/run/watch/{DEMO}"))["watch"]
        result = (await curl(server, f"/api/run/result/{DEMO}"))["result"]
        events = (await curl(server, f"/api/run/events/{DEMO}?limit=20"))["events"]
        exported = await curl_post(server, "/api/knowledge/export", {"task_type": "generic.qa.v1"})
    assert (watch["status"], watch["task_type"]) == ("SUCCEEDED", "generic.qa.v1")
    assert (
        1e12
        < watch["created_at"]
        <= watch["started_at"]
        <= watch["finished_at"]
        == watch["updated_at"]
        < 1e13
    )
    idle = ["created", "queued", "leased", "failed", "retry_wait", "cancelled", "remote_dispatched"]
    assert watch["counts"] == {**dict.fromkeys(idle, 0), "succeeded": 2}
    assert (result["final_decision"], result["final_answer"]) == ("Paris", "Paris is the capital.")
    assert result["aggregation"] == {"resolution_paths": ["quorum_match"]}
    alpha = {"step_id": "step-agent-alpha-001", "agent_id": "agent-alpha"}
    step = {**alpha, "status": "SUCCEEDED", "conclusion": "Paris", "confidence": 0.98, "attempt": 1}
    assert step.items() <= result["steps"][0].items()
    created = {"id": 1, "run_id": DEMO, "event_type": "run_created", "payload": {}}
    assert events[0] == {**created, "created_at": watch["created_at"]}
    assert (events[2]["event_type"], events[2]["payload"]) == ("step_queued", {**alpha, "attempt": 1})
    [record] = exported["knowledge"]["records"]
    expected = {"task_id": DEMO, "decision_value": "Paris", "confidence": 0.98, "evidence_count": 2}
    assert {**expected, "reuse_attempts": 0, "reuse_successes": 0}.items() <= record.items()
    assert watch["started_at"] <= record["finalized_at"] <= watch["finished_at"]


async def test_the_envelope_retry_and_cancel_with_curl():
    async with serving_swarm(agents=[LOCAL]) as swarm:
        await curl_post(
            swarm.server, "/api/run/submit", {"kickoff": True, "spec": {**QUESTION, "agents": [ALPHA]}}
        )
        assert (await swarm.result(DEMO))["final_decision"] == "Paris"
        await swarm.run(spec("fail,fail,wait x"))
        for action in ("retry", "cancel"):
            assert (await curl_post(swarm.server, f"/api/run/{action}/r"))["run_id"] == "r"


async def test_the_same_spec_is_harmless_and_another_is_a_conflict(store):
    async with serving_swarm(store) as swarm:
        async with trio.open_nursery() as nursery:
            for _ in range(5):
                nursery.start_soon(swarm.post, "run/submit", spec("Paris"))
        for _ in range(2):
            await swarm.run(spec("Paris", task_type="generic.v1"))
        await swarm.post("run/submit", spec("Lyon"), 409)
        assert (swarm.calls, (await swarm.server.get("/threads"))["total"]) == ({"a": 1}, 1)
        assert [event["id"] for event in await swarm.get("events", limit=2, after=3)] == [4, 5]
        assert len(await swarm.get("events", limit=0)) == 1


async def test_mistakes_are_named_and_start_nothing():
    mistakes = {
        "did you mean 'voter'": spec("x", executor="votr"),
        "no agent, model alias or service 'system.swarm'": spec("x", executor="system.swarm"),
        "'console'": spec("x", executor="console"),
        "question": spec("x", executor="picky"),
        "agents must have 1 to 200": spec(),
        "more than once": spec("x", {"prompt": "x", "agent_id": "a"}),
        "weight must be": spec({"prompt": "x", "weight": -1}),
        "no slash": spec("x", run_id="a/b"),
        "did you mean 'quorum'": spec("x", aggregation={"quorom": 2}),
        "did you mean 'stochastic'": spec("x", aggregation={"tie_policy": {"chain": ["stochastik"]}}),
        "run_id: is required": {},
        "belongs inside": {"spec": spec("x"), "reuse": True},
    }
    async with serving_swarm(agents=[{**LOCAL, "name": "picky", "payload": {"question": "str"}}]) as swarm:
        for words, body in mistakes.items():
            assert words in (await swarm.post("run/submit", body, 400))["error"]
        crowd = [{**ALPHA, "executor": "voter", "agent_id": str(n)} for n in range(200)]
        heavy = spec(agents=crowd, shared_inputs="x" * 400_000)
        assert "max_payload" in (await swarm.post("run/submit", spec("<" * 1_100_000), 413))["error"]
        assert "each of 200 agents" in (await swarm.post("run/submit", heavy, 413))["error"]
        assert (await swarm.server.get("/threads"))["total"] == 0
        for action in ("kickoff", "cancel", "retry"):
            await swarm.post(f"run/{action}/nope", status=404)
        for what in ("watch", "result", "events"):
            reply = await swarm.server.http.get(f"/api/run/{what}/nope")
            assert (reply.status_code, reply.json()) == (
                404,
                {"ok": False, "error": "there is no run 'nope'"},
            )
        await swarm.post("knowledge/export", {}, 400)
        await swarm.post("knowledge/export", {"task_type": "a", "task_id": "b"}, 400)
        await swarm.post("knowledge/export", {"task_id": "b"}, 404)


async def test_no_request_causes_a_fault_and_whatever_is_accepted_ends():
    rng = random.Random(1)
    async with serving_swarm(agents=[LOCAL]) as swarm:
        accepted = []
        for n in range(100):
            body = nonsense(rng, {**FULL, "run_id": f"r{n}", "kickoff": True, "reuse": True})
            reply = await swarm.server.http.post("/api/run/submit", content=body)
            assert reply.status_code in (200, 400, 409), (body, reply.text)
            accepted += [reply.json()["thread_id"]] if reply.is_success and b'"kickoff": true' in body else []
        for _ in range(30):
            assert (await swarm.server.http.post(f"/api/run/cancel/{in_url(rng)}x")).status_code == 404
        assert {(await swarm.server.finished_thread(each))["status"] for each in accepted} == {"completed"}


async def test_the_example_does_what_its_readme_says(tmp_path):
    folder = ROOT / "examples/swarm"
    readme = (folder / "README.md").read_text()
    async with serving(attrs.evolve(load_config(folder / "organism.yaml"), store="memory")) as server:
        for line in re.findall(r"^curl (.*)", readme, re.MULTILINE):
            url, *arguments = shlex.split(line.replace("@examples", f"@{ROOT}/examples"))
            reply = await curl(server, url.removeprefix("http://127.0.0.1:8765"), *arguments)
            if "thread_id" in reply:
                await server.finished_thread(reply["thread_id"])
    assert [step["conclusion"] for step in reply["result"]["steps"]] == ["composite", "prime", "composite"]
    assert reply["result"]["final_decision"] == "composite"
    assert reply["result"]["final_answer"] in readme
    [settings] = re.findall(r"```yaml\n(.*?)```", (ROOT / "docs/swarm.md").read_text(), re.DOTALL)
    (tmp_path / "organism.yaml").write_text(settings)
    (tmp_path / ".env").write_text("REVIEWER_TOKEN=token-of-the-reviewer")
    assert list(load_config(tmp_path / "organism.yaml").swarm.executors) == ["reviewer"]
