"""The server in a process of its own, killed and started again."""

from pathlib import Path

from tests.support.server import ServerProcess

SAMPLE = Path(__file__).parents[2] / "organism.yaml"


async def test_after_a_kill_a_watcher_resumes_and_the_unfinished_thread_completes(store):
    with ServerProcess(SAMPLE, store) as process:
        async with process.socket() as before:
            await before.command("pause", agent="shouter")
            await before.send({"cmd": "inject", "to": "greeter", "payload": {"name": "Dan"}})
            await before.until(event="message")
            last = await before.until(event="message")
            process.kill()
        process.start()
        async with process.socket(f"/ws?since={last['seq']}") as after:
            assert process.http.post("/api/v1/agents/shouter/resume").is_success
            ended = await after.until(event="thread_updated")
            assert process.http.post("/api/v1/organism/stop").is_success
            assert (await after.closed()).code == 1001
        assert process.process.wait(30) == 0
    assert (ended["status"], ended["message_count"]) == ("completed", 4)
    assert [event["seq"] for event in after.seen if "seq" in event] == list(
        range(last["seq"], ended["seq"] + 1)
    )
