"""What a session remembers, and how it is read back."""

from tests.patterns.orchestrations.support import of, running
from tests.support.server import eventually
from xmlpipeline.patterns.orchestrations import records


async def test_a_second_message_in_a_session_sees_the_first_and_no_other_does(llm, store):
    llm.call_tool("delegate_to_billing", {"task": "invoice 7"}).reply("It is paid").reply("Again", times=3)
    async with running(llm, store=store) as client:
        team, other = await client.team("supervisor", "billing"), await client.team("supervisor", "billing")
        session = (await client.run(team, "I am Ann"))[0]["session_id"]
        second = await client.run(team, "Who am I?", session_id=session)
        await client.run(team, "Who am I?")
        await client.run(other, "Who am I?", session_id=session)
        messages = (await client.get(f"{team}/sessions/{session}/messages"))["messages"]
    assert second[-1]["session_id"] == session
    assert llm.heard(2).endswith("I am Ann\nbilled: invoice 7\nIt is paid\nWho am I?")
    assert "Ann" not in llm.heard(3) + llm.heard(4)
    assert [message["content"] for message in messages] == ["I am Ann", "It is paid", "Who am I?", "Again"]
    [call] = messages[1]["tool_calls"]
    assert (call["tool_name"], call["arguments"]) == ("delegate_to_billing", {"task": "invoice 7"})
    assert (call["result"], call["status"], messages[3]["tool_calls"]) == (
        "billed: invoice 7",
        "completed",
        [],
    )
    assert [messages[1][key] for key in ("reasoning_requested", "reasoning_duration_ms", "reasoning")] == [
        False, None, None,
    ]  # fmt: skip


async def test_a_supervisor_remembers_what_it_delegated_in_a_run_that_failed(llm):
    llm.call_tool("delegate_to_billing", {"task": "invoice 7"}).reply("", times=3).reply("It is paid")
    async with running(llm) as client:
        team = await client.team("supervisor", "billing")
        assert (await client.run(team, "Bill it", session_id="ann"))[-1]["status"] == "failed"
        await client.run(team, "Well?", session_id="ann")
    assert "Bill it\nbilled: invoice 7" in llm.heard() and llm.heard().endswith("Well?")


async def test_reasoning_is_streamed_apart_and_kept_with_its_duration(llm):
    llm.reply("<think>Nobody need be asked.</think>Hello to you")
    models = {"boss": llm.alias(options={"reasoning_effort": "low"}), "clerk": llm.alias()}
    async with running(llm, models=models) as client:
        team = await client.team("supervisor", "shout")
        frames = await client.run(team, session_id="mine")
        _, answer = (await client.get(f"{team}/sessions/mine/messages"))["messages"]
    assert "".join(of(frames, "reasoning_delta", "delta")) == answer["reasoning"] == "Nobody need be asked."
    assert (answer["content"], answer["reasoning_requested"]) == ("Hello to you", True)
    assert of(answer["events"], "reasoning", "duration_ms") == [answer["reasoning_duration_ms"]]


async def test_the_sessions_last_used_are_listed_and_their_messages_paged(monkeypatch):
    monkeypatch.setattr(records, "MAX_SESSIONS", 2)
    async with running() as client:
        team = await client.team("sequential", "shout")
        for session, message in ("a1", "b2", "c3", "a4", "a5"):
            await client.run(team, message, session_id=session)
        listed = (await client.get(f"{team}/sessions"))["sessions"]
        page = await client.get(f"{team}/sessions/a/messages?limit=2&offset=1")
        assert (await client.get(f"{team}/sessions/a/messages?offset=9"))["messages"] == []
    assert [(s["session_id"], s["run_count"], s["first_message"]) for s in listed] == [
        ("a", 3, "1"),
        ("c", 1, "3"),
    ]
    assert [message["content"] for message in page["messages"]] == ["1", "1", "4", "4"]


async def test_retention_removes_runs_and_sessions_and_leaves_definitions():
    async with running(retention={"finished_threads": "200ms"}) as client:
        team = await client.team("sequential", "shout")
        frames = await client.run(team)

        async def gone():
            return not (await client.get(f"{team}/sessions"))["sessions"]

        await eventually(gone)
        await client.get(f"/runs/{frames[0]['run_id']}", 404)
        assert len((await client.get(team))["entities"]) == 1
