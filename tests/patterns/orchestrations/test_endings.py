"""Runs that are left, killed, starved or crashed."""

from collections import Counter

from tests.patterns.orchestrations.support import Client, config, of, running, written
from tests.support.server import ServerProcess, eventually, serving
from tests.support.services import service


async def test_a_run_outlives_its_client_and_its_orchestration():
    async with running() as client:
        team = await client.team("sequential", "gate", "shout")
        async with client.stream(team) as reader:
            await reader.until(event="delegation_started")
        await eventually(lambda: not client.server.organism.pump._events.watchers)
        run = await client.result(reader.seen)
        assert (run["status"], run["completed_at"], run["child_runs"][0]["status"]) == (
            "running",
            None,
            "running",
        )
        await client.send("DELETE", team)
        await client.steer(reader.seen, "signals/go")
        assert (await client.ended(reader.seen))["content"] == "HELLO, LET THROUGH"


async def test_killing_the_thread_fails_the_run_and_fires_no_hook():
    with service() as receiver:
        async with running() as client:
            team = await client.team("sequential", "gate", "shout")
            await client.hook(team, "on_error", {"url": receiver.url})
            async with client.stream(team) as reader:
                await reader.until(event="delegation_started")
                await client.steer(reader.seen, "kill")
                frames = await reader.rest()
            run = await client.result(frames)
    assert [frame["event"] for frame in frames[-2:]] == ["error", "complete"]
    assert (run["status"], run["error"]) == (frames[-1]["status"], frames[-1]["error"])
    assert (run["status"], run["error"], receiver.connections) == ("failed", "the thread was killed", 0)
    assert [child["status"] for child in run["child_runs"]] == ["cancelled"] and run["completed_at"]


async def test_the_threads_budgets_hold_and_a_retry_takes_the_run_further(llm):
    async with running(llm, limits={"max_messages": 4, "max_tokens": 20, "max_payload": "1KiB"}) as client:
        team = await client.team("sequential", "billing", "shout")
        assert "limits.max_payload" in await client.refused(
            f"{team}/run/stream", {"message": "x" * 2000}, 413
        )
        frames = await client.run(team)
        assert frames[-1]["status"] == "failed" and "limits.max_messages" in frames[-1]["error"]
        await client.steer(frames, "retry")
        assert (await client.ended(frames))["content"] == "BILLED: HELLO"
        frames = await client.run(await client.team("supervisor", "shout"))
        assert frames[-1]["status"] == "failed" and "limits.max_tokens" in frames[-1]["error"]


async def test_a_finished_delegation_stands_when_its_agent_has_gone_after_a_restart(store, tmp_path):
    settings = config(store=store, organism={"grace": 0})
    async with serving(written(tmp_path, settings)) as server:
        team = await Client(server).team("sequential", "billing", "gate")
        async with Client(server).stream(team) as reader:
            await reader.until(event="delegation_started", agent="gate")
    del settings["agents"][0]
    async with serving(written(tmp_path, settings)) as server:
        client = Client(server)
        await client.steer(reader.seen, "signals/go")
        assert (await client.ended(reader.seen))["content"] == "billed: Hello, let through"
        assert "'billing'" in await client.refused(f"{team}/run/stream", {"message": "Hello"})


async def test_a_restart_during_on_error_repeats_that_delivery_and_asks_nobody_again(sqlite_store):
    def answer(posted):
        if len(receiver.posts) == 2:
            receiver.released.wait()
        return (400, {}) if posted.path == "/required" else {}

    settings = {"store": sqlite_store, "organism": {"grace": 0}}
    with service(answer) as receiver:
        async with running(**settings) as client:
            team = await client.team("parallel", "gate", "shout")
            await client.hook(team, "after_delegation", {"url": f"{receiver.url}/required", "required": True})
            await client.hook(team, "on_error", {"url": f"{receiver.url}/error", "timeout": 300})
            async with client.stream(team) as reader:
                await reader.until(event="error")
            await eventually(lambda: len(receiver.posts) == 2)
        async with running(**settings) as client:
            run = await client.ended(reader.seen)
            thread = await client.server.finished_thread(run["thread_id"])
    _, first, again = receiver.posts
    assert (again.path, again.json["delivery_id"]) == ("/error", first.json["delivery_id"])
    assert of(run["events"], "error", "error") == [run["error"]]
    assert [message["to"] for message in thread["messages"]].count("gate/1") == 1


async def test_a_run_outlives_sigkill_and_no_finished_delegation_or_hook_runs_again(
    llm, sqlite_store, tmp_path
):
    llm.call_tools(("delegate_to_tally", {"task": "a"}), ("delegate_to_gate", {"task": "b"})).reply("Done")
    with service() as receiver, ServerProcess(written(tmp_path, config(llm)), sqlite_store) as process:
        async with process.client() as http:
            client = Client(process, http)
            team = await client.team("supervisor", "tally", "gate")
            for event in ("before_run", "before_delegation", "after_delegation", "after_run"):
                await client.hook(team, event, {"url": f"{receiver.url}/{event}"})
            async with client.stream(team) as reader:
                while not (
                    of(reader.seen, "tool_result") and len(of(reader.seen, "delegation_started")) == 2
                ):
                    await reader.receive()
        process.kill()
        process.start()
        async with process.client() as http:
            client = Client(process, http)
            await client.steer(reader.seen, "signals/go")
            run = await client.ended(reader.seen)

    assert (run["status"], run["content"], len(llm.bodies)) == ("completed", "Done", 2)
    assert [child["content"] for child in run["child_runs"]] == ["counted", "b, let through"]
    assert (tmp_path / "marks").read_text() == "x"
    posts = Counter(posted.path for posted in receiver.posts)
    assert posts == {"/before_run": 1, "/before_delegation": 2, "/after_delegation": 2, "/after_run": 1}
    earlier_event = Counter(event["event"] for event in run["events"])
    assert [
        earlier_event[name]
        for name in ("delegation_started", "delegation_completed", "tool_call", "tool_result")
    ] == [2] * 4
