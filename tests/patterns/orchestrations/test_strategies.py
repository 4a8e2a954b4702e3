"""From a message to an answer."""

import json

from llmock.scenarios import Match, Reply, ToolCall

from tests.patterns.orchestrations.support import agent, of, running
from tests.support.server import eventually


def streamed_answer(frames):
    """As a client is to put it together."""
    text = ""
    for frame in frames:
        text = "" if frame["event"] in ("tool_call", "content_reset") else text
        text += frame["delta"] if frame["event"] == "content_delta" else ""
    return text


async def test_a_supervisor_delegates_to_two_entities_and_answers_once(llm):
    calls = ToolCall("delegate_to_billing", {"task": "R&D <3"}), ToolCall("delegate_to_poet", {"task": "Tea"})
    llm.add(Reply(text="Let me ask.", tool_calls=calls, match=Match(model="boss")))
    llm.reply_as("clerk", "Tea for me").reply_as("boss", "Both are done now.")
    async with running(llm) as client:
        team = await client.team("supervisor", "poet", orchestrator_config={"instructions": "Be {brief}."})
        await client.entity(team, "billing", role_description="Handles billing")
        frames = await client.run(team, "Bill me and rhyme")
        run = await client.result(frames)
        thread = await client.server.finished_thread(run["thread_id"])

    names = [frame["event"] for frame in frames]
    assert names[:2] + names[-2:] == ["start", "orchestration_started", "orchestration_completed", "complete"]
    assert sorted(of(frames, "delegation_started", "agent", "task")) == [
        ("billing", "R&D <3"),
        ("poet", "Tea"),
    ]
    assert of(frames, "complete", "status", "content", "error") == [("completed", "Both are done now.", None)]
    assert streamed_answer(frames) == run["content"]
    assert "".join(of(frames, "content_delta", "delta")) == "Let me ask.Both are done now."
    assert [body["model"] for body in llm.bodies] == ["boss", "clerk", "boss"]
    assert all(
        text in llm.heard() for text in ("billed: R&D <3", "Tea for me", "Handles billing", "Be {brief}.")
    )

    billed, rhymed = run["child_runs"]
    assert (billed["content"], billed["usage"]["total_tokens"]) == ("billed: R&D <3", 0)
    assert 0 < rhymed["usage"]["total_tokens"] < run["usage"]["total_tokens"]
    assert run["usage"] == frames[-1]["usage"]
    unstored = ("start", "content_delta", "chunk", "complete")
    assert run["events"] == [f for f in frames if f["event"] not in unstored]
    assert thread["status"] == "completed"
    assert [m["payload"] for m in thread["messages"] if m["to"] == "console"] == [{"text": run["content"]}]


async def test_a_supervisor_is_told_of_a_failure_or_a_bad_call_and_goes_on(llm):
    llm.call_tools(("delegate_to_broken", {"task": "a"}), ("delegate_to_nobody", {"task": "b"}))
    llm.call_tools(("delegate_to_shout", {"task": "c"}), ("delegate_to_shout", {"task": "c"})).reply("Done")
    async with running(llm) as client:
        run = await client.result(await client.run(await client.team("supervisor", "broken", "shout")))
    assert [(child["status"], child["content"]) for child in run["child_runs"]] == [
        ("failed", None), ("completed", "C"), ("completed", "C"),
    ]  # fmt: skip
    assert "out of order" in llm.heard() and "there is no tool" in llm.heard()
    assert run["content"] == "Done"


async def test_an_entity_with_several_fields_is_offered_them_and_its_secrets_stay_hidden(llm):
    llm.call_tool("delegate_to_login", {"user": "ann", "password": "hunter22"}).reply("In")
    async with running(llm) as client:
        frames = await client.run(await client.team("supervisor", "login"))
        chain = await client.team("sequential", "login")
        assert of(await client.run(chain), "error", "error") == [
            "login: its task must be a JSON object, because it takes user, password"
        ]
        given = await client.run(chain, '{"user": "bo", "password": "1234"}')
    assert of(frames, "tool_result", "result") == ["welcome, ann (8)"]
    assert "hunter22" not in json.dumps(frames)
    assert given[-1]["content"] == "welcome, bo (4)"


async def test_the_tokens_of_an_attempt_that_broke_off_are_taken_back(llm):
    llm.truncate(after_chunks=3).reply("One two three four five", times=2)
    async with running(llm) as client:
        frames = await client.run(await client.team("supervisor", "shout"))
    assert of(frames, "content_reset")
    assert streamed_answer(frames) == frames[-1]["content"] == "One two three four five"


async def test_a_model_that_fails_ends_the_run_and_its_thread(llm):
    llm.fail(401)
    async with running(llm) as client:
        frames = await client.run(
            await client.team("supervisor", "shout", orchestrator_config={"model": "clerk"})
        )
        run = await client.result(frames)
        assert (await client.server.finished_thread(run["thread_id"]))["status"] == "error"
        await client.steer(frames, "retry")
        await client.server.finished_thread(run["thread_id"])
        assert await client.result(frames) == run
    assert (run["status"], run["content"]) == ("failed", None)
    assert of(frames, "error", "error") == of(frames, "complete", "error") == [run["error"]]
    assert "model 'clerk'" in run["error"] and "401" in run["error"]


async def test_sequential_hands_each_output_on_unchanged_and_needs_no_model():
    async with running() as client:
        frames = await client.run(
            await client.team("sequential", "billing", "shout"), " é ]]> &lt;\r\n\u2028"
        )
        doubled = await client.run(await client.team("sequential", "double", "double"), "21")
        failed = await client.run(await client.team("sequential", "broken", "shout"))
    assert frames[-1]["content"] == streamed_answer(frames) == "BILLED:  É ]]> &LT;\r\n\u2028"
    assert of(frames, "sequential_step", "step", "agent") == [(1, "billing"), (2, "shout")]
    assert doubled[-1]["content"] == "84"
    assert of(failed, "delegation_started", "agent") == ["broken"]
    assert of(failed, "complete", "status", "error") == [("failed", "broken: ValueError: out of order")]


async def test_parallel_asks_all_at_once_and_joins_their_answers_by_position():
    async with running() as client:
        async with client.stream(await client.team("parallel", "gate", "broken", "shout")) as reader:
            await reader.until(event="delegation_completed", agent="shout")
            await client.steer(reader.seen, "signals/go")
            frames = await reader.rest()
        failed = await client.run(await client.team("parallel", "broken"))
    assert frames[-1]["content"] == (
        "## gate\nHello, let through\n\n## broken\n(no answer: ValueError: out of order)\n\n## shout\nHELLO"
    )
    assert failed[-1]["error"] == "no entity answered: broken: ValueError: out of order"


async def test_parallel_has_a_model_merge_where_there_is_one(llm):
    llm.reply("Merged")
    async with running(llm) as client:
        frames = await client.run(await client.team("parallel", "billing", "shout"))
    assert frames[-1]["content"] == "Merged"
    assert llm.heard().endswith("Hello\n\n## billing\nbilled: Hello\n\n## shout\nHELLO")


async def test_an_entitys_timeout_fails_its_delegation():
    async with running() as client:
        team = await client.team("sequential")
        await client.entity(team, "gate", config={"timeout": 0.01})
        assert (await client.run(team))[-1]["error"] == "gate: no answer within 0.01s"


async def test_a_person_can_deny_a_delegation_that_needs_approval():
    async with running(agents=[agent("shout", approval=True)]) as client:
        team = await client.team("sequential", "shout")
        async with client.stream(team) as reader:

            async def pending():
                return (await client.server.get("/approvals"))["approvals"]

            [held] = await eventually(pending)
            await client.server.post(f"/approvals/{held['id']}", {"decision": "deny"})
            frames = await reader.rest()
    assert (of(frames, "delegation_completed", "status"), frames[-1]["status"]) == (["denied"], "failed")


async def test_a_delegations_usage_includes_the_models_that_its_agent_asks(llm):
    llm.reply("A verse", times=2)
    models = {name: llm.alias(model=name, price={"input": 1, "output": 1}) for name in ("boss", "clerk")}
    async with running(llm, models=models) as client:
        run = await client.result(
            await client.run(await client.team("sequential", "patron", "shout", "poet"))
        )
    through, none, direct = (child["usage"]["total_tokens"] for child in run["child_runs"])
    assert (none, through + direct) == (0, run["usage"]["total_tokens"]) and through and direct
    costs = [each["usage"]["cost"] for each in (*run["child_runs"], run)]
    assert costs == [tokens / 1e6 for tokens in (through, 0, direct, through + direct)]
