"""Runs from the template, with overrides, and of a request's own tasks."""

import json

import pytest
from llmock.scenarios import Fail, Match

from tests.patterns.runs.support import INPUTS, RESEARCH, SUMMARY, hold_at, outputs, running, task
from tests.support.server import serving
from xmlpipeline.models.json_schema import validation


async def test_the_template_runs_in_order_with_its_inputs_and_is_listed(llm, store):
    llm.call_tool("calculator", {"question": "42 * 17"}).reply("Findings").reply("Summary")
    tags = {"triggeredBy": "ci-pipeline", "environment": "staging"}
    async with running(llm, store=store) as api:
        accepted = await api.submit(inputs=INPUTS, tags=tags)
        run = await api.ended(accepted)
        other = await api.ended((await api.server.http.post("/api/runs")).json())

        async def listed(query):
            return [each["runId"] for each in (await api.get(f"/runs{query}"))["runs"]]

        assert await listed("") == await listed("?status=COMPLETED") == [other["runId"], run["runId"]]
        assert await listed("?tag=triggeredBy:ci-pipeline") == await listed("?offset=1") == [run["runId"]]
        assert await listed("?status=RUNNING") == await listed("?tag=environment:prod") == []
        await api.get("/runs?status=DONE", 400)
        assert (await api.get("/runs/run-7f3a2b", 404))["error"] == "RUN_NOT_FOUND"
    assert accepted.items() >= {"status": "ACCEPTED", "tasks": 2, "workflow": "SEQUENTIAL"}.items()
    assert run.items() >= {"status": "COMPLETED", "inputs": INPUTS, "tags": tags, "completedTasks": 2}.items()
    assert run["startedAt"] < run["completedAt"]
    first, second = run["tasks"]
    assert first["taskDescription"] == "Research AI safety focusing on recent developments in 2025"
    assert outputs(run) == ["Findings", "Summary"]
    assert (first["toolCallCount"], second["toolCallCount"]) == (1, 0)
    assert 0 < first["durationMs"] <= run["durationMs"]
    assert run["metrics"] == {
        "totalTokens": first["tokenCount"] + second["tokenCount"], "totalToolCalls": 1,
        "cachedInputTokens": 0, "reasoningTokens": 0, "cost": None, "unpricedCalls": 3,
    }  # fmt: skip
    assert second["tokenCount"] > 0
    assert "Findings" in llm.heard(2)
    assert other["tasks"][0]["taskDescription"] == RESEARCH


async def test_capabilities_list_handlers_models_and_the_template(llm):
    async with running(llm) as api:
        found = await api.get("/capabilities")
    assert found["tools"][0] == {"name": "web_search", "description": "The web_search"}
    assert not {"poet", "system.run"} & {tool["name"] for tool in found["tools"]}
    assert found["models"][0] == {"alias": "sonnet", "provider": "openai"}
    assert found["preconfiguredTasks"] == [
        {"name": "researcher", "description": RESEARCH},
        {"description": SUMMARY},
    ]


async def test_with_no_runs_section_nothing_can_be_submitted():
    async with serving({}) as server, server.socket("/ws/runs") as socket:
        reply = await server.http.post("/api/runs", json={})
        found = (await server.http.get("/api/capabilities")).json()
        await socket.send({"type": "run_request", "requestId": "req-1"})
        await socket.until(type="run_ack", requestId="req-1", status="REJECTED", error="NOT_CONFIGURED")
    assert (reply.status_code, reply.json()["error"]) == (503, "NOT_CONFIGURED")
    assert found == {"tools": [], "models": [], "preconfiguredTasks": []}


async def test_overrides_reach_the_model_and_leave_the_template_alone(llm):
    researcher = {
        "description": "Research {topic} focusing on EU AI Act compliance",
        "expectedOutput": "A regulatory analysis report with citations",
        "model": "haiku",
        "maxIterations": 15,
        "additionalContext": "The EU AI Act was formally adopted in March 2024.",
        "tools": {"add": ["web_search"], "remove": ["calculator"]},
    }
    overrides = {"Researcher": researcher, SUMMARY.upper(): {"model": "left"}}
    async with running(llm) as api:
        await api.complete(inputs={"topic": "AI safety"}, taskOverrides=overrides)
        await api.complete(inputs=INPUTS)
    offered = [[tool["function"]["name"] for tool in body.get("tools", ())] for body in llm.bodies]
    assert offered == [["gate", "web_search"], [], ["calculator", "gate"], []]
    assert [body["model"] for body in llm.bodies] == ["haiku", "left", "sonnet", "sonnet"]
    assert f"AI safety focusing on EU AI Act compliance\n\n{researcher['additionalContext']}" in llm.heard(0)
    assert researcher["expectedOutput"] in llm.heard(0)
    assert "EU AI Act" not in llm.heard(2)


async def test_a_requests_own_tasks_replace_the_template(llm):
    llm.reply("Rivals").reply("Brief")
    researcher = {
        "name": "researcher",
        "description": "Research the competitive landscape for {product}",
        "expectedOutput": "A competitive analysis identifying 5 key competitors",
        "tools": ["web_search"],
        "model": "sonnet",
        "maxIterations": 20,
    }
    writer = {
        "name": "writer",
        "description": "Write an executive brief based on the research",
        "expectedOutput": "A 1-page executive summary suitable for C-suite",
        "context": ["$researcher"],
        "model": "sonnet",
    }
    async with running(llm) as api:
        run = await api.complete(tasks=[researcher, writer], inputs={"product": "AgentEnsemble"})
    assert (run["workflow"], outputs(run)) == ("PARALLEL", ["Rivals", "Brief"])
    assert "landscape for AgentEnsemble" in llm.heard(0)
    assert llm.heard(1).endswith(f"{writer['expectedOutput']}\n\n## Output of researcher\nRivals")


async def test_the_middle_of_a_diamond_overlaps_and_the_last_task_sees_both(llm):
    hold_at(llm, "l", "left")
    hold_at(llm, "r", "right")
    llm.reply_as("sonnet", "ROOT").reply_as("left", "LEFT").reply_as("right", "RIGHT").reply_as(
        "haiku", "END"
    )
    tasks = [
        task("last", "$b", "$3", model="haiku"),
        task("a", description="Study {product}", expectedOutput="Five rivals", maxIterations=20),
        task("b", "$a", model="left", tools=["gate"]),
        task("c", "$1", model="right", tools=["gate"]),
    ]
    async with running(llm) as api:
        run = await api.submit(tasks=tasks, inputs={"product": "AgentEnsemble"})
        await api.held(run, "l", "r")
        [midway] = (await api.get("/runs?status=RUNNING"))["runs"]
        await api.open(run, "l")
        await api.open(run, "r")
        assert outputs(await api.ended(run)) == ["END", "ROOT", "LEFT", "RIGHT"]
    assert run["workflow"] == "PARALLEL"
    assert (midway["completedTasks"], midway["taskCount"], midway["durationMs"]) == (1, 4, None)
    assert [word in llm.heard() for word in ("LEFT", "RIGHT", "ROOT")] == [True, True, False]


async def test_a_failed_task_fails_the_run_for_good_and_keeps_finished_outputs(llm):
    llm.add(Fail(400, message="no such thing", match=Match(model="left")))
    llm.reply_as("sonnet", "ROOT").reply_as("right", "RIGHT")
    tasks = [task("a"), task("b", "$a", model="left"), task("c", "$a", model="right"), task("d", "$b", "$c")]
    async with running(llm) as api:
        run = await api.complete(tasks=tasks)
        await api.server.post(f"/threads/{run['threadId']}/retry")
        assert await api.ended(run) == run
        assert (await api.server.finished_thread(run["threadId"]))["status"] == "error"
        [failure, _] = await api.stream(run, "?events=task_failed")
    assert (run["status"], run["exitReason"], outputs(run)) == ("FAILED", "ERROR", ["ROOT", "RIGHT"])
    assert run["error"] == f"task 'b' failed: {failure['reason']}"
    assert "no such thing" in run["error"]
    assert len(llm.bodies) == 3


async def test_an_output_that_misses_its_schema_is_fed_back(llm):
    llm.reply('{"score": "high"}').reply('{"score": 9}')
    schema = {"type": "object", "properties": {"score": {"$ref": "#/$defs/n"}}, "required": ["score"]}
    schema["properties"]["parts"] = {"items": {"$ref": "#"}}
    schema["$defs"] = {"n": {"type": "integer"}}
    async with running(llm) as api:
        run = await api.complete(tasks=[task("a", outputSchema=schema)])
    assert json.loads(outputs(run)[0]) == {"score": 9}
    assert '"score"' in llm.heard(0)
    assert "'high' is not of type 'integer'" in llm.heard(1)


def doubling(depth):
    """Checking a value that is no integer visits the innermost schema 2 ** depth times."""
    levels = {f"n{n}": {"anyOf": [{"$ref": f"#/$defs/n{n + 1}"}] * 2} for n in range(depth)}
    return {"$ref": "#/$defs/n0", "$defs": {**levels, f"n{depth}": {"type": "integer"}}}


@pytest.mark.parametrize("schema", [{"pattern": "^(a+)+$"}, doubling(40)], ids=["pattern", "anyOf"])
async def test_a_schema_that_would_take_for_ever_fails_its_task(llm, monkeypatch, schema):
    monkeypatch.setattr(validation, "CPU_TIMEOUT", 0.05)
    llm.reply(json.dumps("a" * 60 + "!"))
    async with running(llm) as api:
        run = await api.complete(tasks=[task("a", outputSchema=schema)])
    assert (run["status"], len(llm.bodies)) == ("FAILED", 1)
    assert "could not be checked against outputSchema: it took over 0.05s" in run["error"]


async def test_max_iterations_ends_a_task_that_only_calls_tools(llm):
    llm.call_tool("double", {"number": 1}, times=None)
    async with running(llm) as api:
        run = await api.complete(tasks=[task("a", tools=["double"], maxIterations=2)])
    assert "max_iterations (2)" in run["error"]
    assert (len(llm.bodies), run["metrics"]["totalToolCalls"]) == (2, 1)


async def test_only_identifiers_are_variables_and_values_stay_as_they_are(llm):
    inputs = {"a": "{b} \\1 <&>\r\n\x00", "b": 10**30, "тема": [True]}
    async with running(llm) as api:
        text = '{a}|{b}|{тема}|{"k": 1} { ${x} {1} ${b}'
        run = await api.complete(tasks=[{"description": text}], inputs=inputs, tags={"n": 10**30})
        assert (await api.get(f"/runs?tag=n:{10**30}"))["total"] == 1
    assert f'{inputs["a"]}|{10**30}|[true]|{{"k": 1}} {{ ${{x}} {{1}} ${10**30}' in llm.heard()
    assert run["inputs"] == inputs


DRAFT_4 = "http://json-schema.org/draft-04/schema#"

BAD = [
    ([], "expected a JSON object"),
    ({"input": {}}, "did you mean 'inputs'"),
    ({"inputs": {"topic": "x"}}, "tasks[0].description: uses {year}"),
    ({"tags": {"k": "v" * 9000}}, "tags: "),
    ({"tasks": []}, "tasks: must not be empty"),
    ({"tasks": [{"name": "a"}]}, "tasks[0].description: is required"),
    ({"tasks": [task("a", description=" ")]}, "tasks[0].description: must not be blank (task 'a')"),
    ({"tasks": [task(" ")]}, "tasks[0].name: "),
    ({"tasks": [task("a"), task("A")]}, "tasks[1].name: is already"),
    ({"tasks": [task("a", model="sonet")]}, "tasks[0].model: there is no model 'sonet'; did you mean"),
    ({"tasks": [task("a", tools=["system.run"])]}, "tasks[0].tools: there is no tool"),
    ({"tasks": [task("a", tools=["poet"])]}, "tasks[0].tools: there is no tool"),
    ({"tasks": [task("a", maxIterations=0)]}, "tasks[0].maxIterations: "),
    ({"tasks": [task("a", outputSchema={"type": 5})]}, "tasks[0].outputSchema: not a JSON Schema"),
    ({"tasks": [task("a", "$b"), task("b", "$0")]}, "tasks[0].context: circular dependency: $a -> $b -> $a"),
    ({"tasks": [task("a", outputSchema={"items": {"$ref": "#/$defs/x"}})]}, "'#/$defs/x' is not in"),
    ({"tasks": [task("a", outputSchema={"$ref": "other.json"})]}, "'other.json' is not in"),
    ({"tasks": [task("a", outputSchema={"$ref": "#/title", "title": "x"})]}, "is not a schema"),
    ({"tasks": [task("a", outputSchema={"$schema": DRAFT_4, "$ref": 5})]}, "not a JSON Schema"),
    ({"tasks": [task("a", outputSchema={"$ref": "#"})]}, "leads back to itself"),
    ({"tasks": [task("a", outputSchema={"anyOf": [{"not": {"$ref": "#"}}]})]}, "leads back to itself"),
    ({"tasks": [task("Task-2"), {"description": "x"}]}, "tasks[0].name: is already the name of tasks[1]"),
    ({"tasks": [task("a", "$a")]}, "circular"),
    ({"tasks": [task("a", "$1")]}, "tasks[0].context: '$1' is out of bounds"),
    ({"tasks": [task("a", "$b")]}, "tasks[0].context: '$b' names no task"),
    ({"tasks": [task("a"), task("b", "a")]}, "tasks[1].context: 'a' must be $name"),
    ({"tasks": [task("a", "$b"), task("b")], "options": {"workflow": "SEQUENTIAL"}}, "comes later"),
    ({"taskOverrides": {"reseacher": {}}}, "did you mean 'researcher'"),
    ({"taskOverrides": {"": {}}}, "is neither"),
    ({"taskOverrides": {"researcher": {}, RESEARCH: {}}}, "means the same task"),
    ({"taskOverrides": {"researcher": {"model": "x"}}}, "taskOverrides.researcher.model: "),
    (
        {"taskOverrides": {"researcher": {"tools": {"remove": ["x"]}}}},
        "taskOverrides.researcher.tools.remove: ",
    ),
]


async def test_a_bad_request_names_its_task_and_field_and_starts_nothing(llm):
    async with running(llm) as api:
        for body, expected in BAD:
            refusal = await api.post("/runs", body, 400)
            assert refusal["error"] == "BAD_REQUEST"
            assert expected in refusal["message"]
        torn = await api.server.http.post(
            "/api/runs", content="{", headers={"content-type": "application/json"}
        )
        assert (torn.status_code, torn.json()["error"]) == (400, "BAD_REQUEST")
        await api.post(
            "/runs", {"tasks": [{"description": "{a}" * 10_000}], "inputs": {"a": "x" * 10**5}}, 413
        )
        assert (await api.get("/runs"))["total"] == (await api.server.get("/threads"))["total"] == 0
