"""Hooks, against real servers on loopback."""

import hashlib
import hmac
import json

from tests.patterns.orchestrations.support import of, running
from tests.support.services import service


def paths(server):
    return [posted.path for posted in server.posts]


async def test_webhooks_arrive_in_position_order_at_each_event():
    with service() as server:
        async with running() as client:
            team = await client.team("sequential", "billing", "shout")
            for event, path, fields in [
                ("after_run", "/third", {"position": 7}),
                ("after_run", "/first", {"position": -1}),
                ("after_run", "/fourth", {"position": 7}),
                ("after_run", "/second", {}),
                ("after_run", "/disabled", {"enabled": False}),
                ("on_error", "/error", {}),
                ("before_run", "/before", {"position": 9}),
                ("before_delegation", "/each", {}),
                ("after_delegation", "/shouted", {"matcher": {"agent": "shout", "status": "completed"}}),
                ("after_delegation", "/half", {"matcher": {"agent": "shout", "status": "failed"}}),
                ("after_delegation", "/absent", {"matcher": {"colour": None}}),
                ("after_delegation", "/loose", {"matcher": {"delegation": True}}),
            ]:
                await client.hook(team, event, {"url": server.url + path}, **fields)
            hooks = (await client.get(f"{team}/hooks"))["hooks"]
            frames = await client.run(team)
    assert paths(server) == [
        "/before",
        "/each",
        "/each",
        "/shouted",
        "/first",
        "/second",
        "/third",
        "/fourth",
    ]
    assert [hook["position"] for hook in hooks] == [-1, *[0] * 8, 7, 7, 9]
    deliveries = [posted.headers["x-xmlpipeline-delivery"] for posted in server.posts]
    assert of(frames, "hook_result", "delivery_id") == deliveries and len(set(deliveries)) == 8
    earlier_event = {
        "event": "after_run",
        "run_id": frames[0]["run_id"],
        "message": "Hello",
        "content": "BILLED: HELLO",
    }
    assert server.posts[-1].json.items() >= earlier_event.items()


async def test_only_a_before_hook_can_deny():
    with service(lambda posted: {"action": "deny", "reason": "closed"}) as server:
        async with running() as client:
            team = await client.team("sequential", "shout")
            await client.hook(team, "after_run", {"url": server.url + "/after"})
            assert (await client.run(team))[-1]["content"] == "HELLO"
            hook = await client.hook(team, "before_run", {"url": server.url + "/gate"})
            await client.hook(team, "before_run", {"url": server.url + "/later"})
            await client.hook(team, "on_error", {"url": server.url + "/error"})
            frames = await client.run(team)
    assert paths(server) == ["/after", "/gate", "/error"]
    assert frames[-1]["error"] == server.posts[-1].json["error"] == f"denied by hook {hook['id']}: closed"
    assert (frames[-1]["status"], of(frames, "delegation_started")) == ("failed", [])


async def test_an_agent_hook_denies_one_delegation_and_the_supervisor_hears_why(llm):
    llm.call_tools(("delegate_to_shout", {"task": "a"}), ("delegate_to_billing", {"task": "b"})).reply("Half")
    async with running(llm) as client:
        team = await client.team("supervisor", "shout", "billing")
        await client.hook(team, "before_delegation", {"name": "guard"})
        run = await client.result(await client.run(team))
        thread = await client.server.finished_thread(run["thread_id"])
    assert [child["status"] for child in run["child_runs"]] == ["denied", "completed"]
    assert "shout" not in thread["participants"]
    assert "no shout" in llm.heard() and run["content"] == "Half"


async def test_a_model_can_be_a_hook_and_an_agent_that_fails_or_hangs_is_recorded(llm):
    llm.reply('{"action": "deny", "reason": "rude"}')
    async with running(llm) as client:
        team = await client.team("sequential", "shout")
        for config in ({"name": "broken"}, {"name": "gate", "timeout": 0.01}, {"name": "poet"}):
            await client.hook(team, "before_run", config)
        frames = await client.run(team, "Oi")
    assert of(frames, "hook_result", "status", "reason") == [
        ("failed", "ValueError: out of order"), ("failed", "no answer within 0.01s"), ("denied", "rude"),
    ]  # fmt: skip
    assert '"message": "Oi"' in llm.heard()


async def test_a_failing_webhook_is_tried_again_and_recorded_and_the_run_goes_on():
    statuses = {"/flaky": [503, 429, 200], "/down": [500, 500], "/wrong": [404], "/moved": [307]}

    def answer(posted):
        if posted.path == "/slow":
            server.released.wait()
        return statuses.get(posted.path, [200]).pop(0), [b"not JSON"], ("location", elsewhere.url)

    with service() as elsewhere, service(answer) as server:
        async with running() as client:
            team = await client.team("sequential", "shout")
            more = {"/down": {"retries": 1}, "/slow": {"timeout": 0.05, "retries": 0}}
            for path in [*statuses, "/slow"]:
                await client.hook(
                    team, "before_run", {"url": server.url + path, "backoff": 0, **more.get(path, {})}
                )
            frames = await client.run(team)
    assert of(frames, "hook_result", "status", "attempts", "reason") == [
        ("ok", 3, None),
        ("failed", 2, "HTTP 500"),
        ("failed", 1, "HTTP 404"),
        ("failed", 1, "HTTP 307: redirects are not followed"),
        ("failed", 1, "no complete reply within 0.05s"),
    ]
    assert len({posted.json["delivery_id"] for posted in server.posts[:3]}) == 1
    assert (frames[-1]["content"], elsewhere.connections) == ("HELLO", 0)


async def test_a_required_hook_that_fails_ends_the_run_and_its_other_delegations():
    with service(lambda posted: (400, {})) as server:
        async with running() as client:
            team = await client.team("parallel", "gate", "shout")
            await client.hook(team, "after_delegation", {"url": server.url, "required": True})
            for path in ("/one", "/two"):
                await client.hook(team, "on_error", {"url": server.url + path, "required": True})
            run = await client.result(await client.run(team))
            assert (await client.server.finished_thread(run["thread_id"]))["status"] == "error"
    assert run["error"].startswith("the required after_delegation hook") and run["error"].endswith("HTTP 400")
    assert [child["status"] for child in run["child_runs"]] == ["cancelled", "completed"]
    assert paths(server) == ["/", "/one", "/two"]


async def test_a_delivery_is_signed_and_no_secret_shows_even_if_the_receiver_echoes_it(caplog):
    caplog.set_level("DEBUG")
    secrets = ["signing-secret", "bearer-secret", "query-secret"]

    def echo(posted):
        status = 400 if posted.path.startswith("/fail") else 200
        return status, {"action": "deny", "reason": " ".join(secrets)}

    with service(echo) as server:
        async with running() as client:
            team = await client.team("sequential", "shout")
            config = {"secret": secrets[0], "headers": {"Authorization": f"Bearer {secrets[1]}"}}
            seen = [
                await client.hook(
                    team, "before_run", {"url": f"{server.url}/{path}?token={secrets[2]}", **config}
                )
                for path in ("fail", "deny")
            ]
            frames = await client.run(team, session_id="s")
            seen += [frames, await client.server.finished_thread(frames[0]["thread_id"])]
            seen += [await client.get(team + path) for path in ("", "/hooks", "/sessions/s/messages")]
            journal = client.server.organism.journal
            seen += [await client.result(frames), repr(await journal.events_after(0, 1000)), caplog.text]
            assert await journal.records("orchestration.plan") == []
    assert [secret for secret in secrets if secret in json.dumps(seen)] == []
    assert frames[-1]["error"].endswith(": *** *** ***")
    posted = server.posts[0]
    assert (posted.path, posted.headers["authorization"]) == (
        "/fail?token=query-secret",
        "Bearer bearer-secret",
    )
    signature = hmac.new(b"signing-secret", posted.data, hashlib.sha256).hexdigest()
    assert posted.headers["x-xmlpipeline-signature"] == f"sha256={signature}"
