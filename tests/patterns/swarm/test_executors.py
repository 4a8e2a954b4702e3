import json

import pytest

from tests.patterns.swarm.support import serving_swarm, spec, steps
from tests.support.server import ServerProcess, eventually
from tests.support.services import service
from xmlpipeline.config import ConfigError, config_from_mapping

PARIS = {"candidate_output": {"answer": "Paris", "confidence": 0.8}, "evidence_inline": [{"content": "map"}]}


@pytest.mark.parametrize(
    ("inputs", "expected"),
    [
        ("str", '{"q": "é", "n": [1]}'),
        ("dict[str, str]?", {"q": "é", "n": "[1]"}),
        ({"n": "list[int]"}, {"n": [1]}),
    ],
)
async def test_an_agent_gets_the_inputs_in_the_form_that_it_declares(inputs, expected):
    plain = {"name": "plain", "payload": {"inputs": inputs}, "handler": lambda payload, ctx: {"text": "yes"}}
    async with serving_swarm(agents=[plain]) as swarm:
        result = await swarm.run(spec("", executor="plain", shared_inputs={"q": "é", "n": [1]}))
        messages = (await swarm.server.get(f"/threads/{result['thread_id']}"))["messages"]
    assert messages[1]["payload"] == {"inputs": expected}
    assert steps(result, "conclusion", "answer", "confidence") == [("yes", "yes", 0.5)]


async def test_a_model_votes_with_its_profiles_options_and_hears_of_an_earlier_decision(llm):
    llm.reply(json.dumps({"decision": "Paris", "answer": "It is Paris.", "confidence": 0.7}), times=2)
    settings = {
        "models": {"smart": llm.alias(price={"input": 1, "output": 1})},
        "swarm": {"profiles": {"calm": {"temperature": 0.1}}},
    }
    async with serving_swarm(**settings) as swarm:
        asked = {"executor": "smart", "shared_inputs": {"q": "capital?"}}
        result = await swarm.run(spec({"prompt": "Be brief.", "profile": "calm"}, **asked))
        await swarm.run(spec("Again.", run_id="again", reuse=True, **asked))
        typo = spec({"prompt": "", "profile": "clam"}, run_id="typo", **asked)
        assert "did you mean 'calm'" in (await swarm.post("run/submit", typo, 400))["error"]
    assert (result["final_decision"], result["final_answer"]) == ("Paris", "It is Paris.")
    assert result["usage"]["cost"] == result["usage"]["total_tokens"] / 1e6 > 0
    assert [body.get("temperature") for body in llm.bodies] == [0.1, None]
    assert "Be brief." in llm.heard(0) and "capital?" in llm.heard(0)
    assert "decided: Paris" in llm.heard(1)


async def test_an_agent_that_takes_only_text_is_given_the_whole_question(llm):
    llm.reply("Paris")
    async with serving_swarm(
        models={"smart": llm.alias()}, agents=[{"name": "sage", "model": "smart"}]
    ) as swarm:
        result = await swarm.run(spec("Be brief.", executor="sage", shared_inputs={"q": "capital?"}))
    assert result["final_decision"] == "Paris"
    assert llm.heard().endswith('Be brief.\n\nInputs: {"q": "capital?"}')


async def test_whatever_characters_a_service_says_are_kept(store):
    odd = "<a>&\x00\x1b\r\n\uffff'"
    answers = {"a": {"candidate_output": {"decision": odd}}, "b": (400, [b"\x00\xff"])}
    with service(lambda posted: answers[posted.json["inputs"]["agent_id"]]) as remote:
        async with serving_swarm(store, swarm={"executors": {"remote": {"url": remote.url}}}) as swarm:
            for run_id in ("first", "second"):
                result = await swarm.run(spec("", "", executor="remote", run_id=run_id, reuse=True))
    assert result["final_decision"] == remote.posts[-1].json["inputs"]["prior_decision"] == odd
    assert result["steps"][1]["error"].startswith("HTTP 400")


async def test_a_service_is_sent_the_step_and_only_passing_faults_are_retried():
    answers = {
        "good": PARIS,
        "down": (503, {}),
        "refuses": (401, {"bad key": "key-of-the-service"}),
        "garbled": [b"<html>"],
        "boasts": {"candidate_output": {"decision": "x", "confidence": 85}},
    }
    with service(lambda posted: answers[posted.json["inputs"]["prompt"]]) as remote:
        declared = {"url": f"{remote.url}/v1/", "headers": {"Authorization": "Bearer key-of-the-service"}}
        async with serving_swarm(swarm={"executors": {"remote": declared}}) as swarm:
            result = await swarm.run(spec(*answers, executor="remote", shared_inputs={"q": 1}))
            [record] = await swarm.knowledge(task_id="r")
    assert steps(result, "conclusion", "attempt") == [
        ("Paris", 1),
        (None, 2),
        (None, 1),
        (None, 2),
        (None, 2),
    ]
    assert result["steps"][2]["error"] == 'HTTP 401: {"bad key": "***"}'
    assert "from 0 to 1, not 85" in result["steps"][4]["error"]
    assert (record["confidence"], record["evidence_count"]) == (0.8, 1)
    [good] = [posted for posted in remote.posts if posted.json["inputs"]["agent_id"] == "a"]
    assert (good.path, good.headers["authorization"]) == ("/v1/execute", "Bearer key-of-the-service")
    contract = good.json["task_contract"]
    assert (contract["inputs"], contract["task_id"]) == (good.json["inputs"], good.json["task_id"])
    assert (good.json["stage"], good.json["attempt_id"]) == ("EXPLORE", good.json["execution_id"])
    expected = {
        "task_id": "r",
        "execution_id": f"{result['thread_id']}:step-a-001:1",
        "task_type": "generic.v1",
        "inputs": {"q": 1, "prompt": "good", "agent_id": "a"},
        "profile": "default",
    }
    assert {key: good.json[key] for key in expected} == expected


def test_mistakes_in_the_section_are_reported(tmp_path):
    section = {"executors": {"a": {"url": "http://127.0.0.1"}}, "profiles": {"p": {"model": "x"}}}
    agents = [{"name": "a", "payload": {"text": "str"}, "handler": lambda payload, ctx: None}]
    with pytest.raises(ConfigError) as error:
        config_from_mapping({"swarm": section, "agents": agents}, tmp_path)
    assert [problem.problem[:14] for problem in error.value.details] == ["'a' is already", "'model' is fil"]


async def test_after_sigkill_the_run_finishes_and_no_finished_step_runs_again(tmp_path):
    def answer(posted):
        if posted.json["inputs"]["prompt"] == "slow":
            remote.released.wait()
        return PARIS

    with service(answer) as remote:
        section = {"concurrency": 1, "executors": {"remote": {"url": remote.url}}}
        agents = [{"name": "unused", "payload": {"text": "str"}, "handler": "operator.is_"}]
        (tmp_path / "organism.yaml").write_text(json.dumps({"swarm": section, "agents": agents}))
        with ServerProcess(tmp_path / "organism.yaml") as process:
            run = spec("quick", "slow", "quick", executor="remote")
            process.http.post("/api/run/submit", json={"kickoff": True, "spec": run}).raise_for_status()
            await eventually(lambda: len(remote.posts) == 2)
            process.kill()
            remote.released.set()
        async with serving_swarm(process.store, swarm=section) as swarm:
            result, events = await swarm.result(), await swarm.get("events")
    assert (result["status"], steps(result, "conclusion", "attempt")) == ("SUCCEEDED", [("Paris", 1)] * 3)
    assert [posted.json["inputs"]["agent_id"] for posted in remote.posts] == ["a", "b", "b", "c"]
    assert remote.posts[1].json == remote.posts[2].json
    assert [event["event_type"] for event in events].count("step_leased") == 3
