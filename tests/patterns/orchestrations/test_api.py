"""Orchestrations, entities and hooks as a client keeps them."""

import json
import random

import requests
import trio

from tests.patterns.orchestrations.support import ROOT, of, running
from tests.server.test_fuzz import in_url, nonsense
from xmlpipeline.patterns.orchestrations import service
from xmlpipeline.patterns.orchestrations.api.routes import api
from xmlpipeline.web.routing import PATH_PARAMETER


def walk_through(url, agent_id):
    """Each route once, with `requests`. The hook on example.com is removed before anything runs."""
    session = requests.Session()
    session.trust_env = False

    def call(method, path, status=200, **options):
        with session.request(method, url + ROOT + path, **options) as reply:
            assert reply.status_code == status, reply.text
            return list(reply.iter_lines()) if options.get("stream") else reply.json()

    with session:
        made = call("POST", "", 201, json={"name": "Team", "strategy": "supervisor"})
        team = f"/{made['id']}"
        assert [each["id"] for each in call("GET", "")["orchestrations"]] == [made["id"]]
        updated = call("PUT", team, json={"name": "Updated"})
        assert updated == {**made, "name": "Updated", "updated_at": updated["updated_at"]}
        sent = {"entity_type": "agent", "entity_ref_id": agent_id, "role_description": "Handles billing"}
        entity = call("POST", f"{team}/entities", 201, json=sent)
        assert entity.items() >= {**sent, "config": {}, "position": 0}.items()
        assert call("GET", f"{team}/entities")["entities"] == call("GET", team)["entities"] == [entity]
        changed = call("PUT", f"{team}/entities/{entity['id']}", json={"role_description": "Updated role"})
        assert changed == {**entity, "role_description": "Updated role"}

        sent = {"event": "after_run", "type": "webhook", "config": {"url": "https://example.com/hook"}}
        hook = call("POST", f"{team}/hooks", 201, json=sent)
        assert hook.items() >= {**sent, "matcher": None, "enabled": True, "position": 0}.items()
        assert call("GET", f"{team}/hooks") == {"hooks": [hook]}
        assert call("DELETE", f"{team}/hooks/{hook['id']}") == {"deleted": True}
        assert call("GET", f"{team}/hooks") == {"hooks": []}

        lines = call("POST", f"{team}/run/stream", json={"message": "Hello"}, stream=True)
        assert {line.partition(b":")[0] for line in lines} == {b"id", b"data", b""}
        start = json.loads(lines[0][6:])
        run = call("GET", f"/runs/{start['run_id']}")
        assert (run["status"], run["content"], run["model"], run["error"]) == (
            "completed",
            "Hi",
            "boss",
            None,
        )
        assert run["orchestration_id"] == made["id"] and run["started_at"] < run["completed_at"]
        [listed] = call("GET", f"{team}/sessions")["sessions"]
        assert (
            listed.items()
            >= {"session_id": start["session_id"], "run_count": 1, "first_message": "Hello"}.items()
        )
        assert listed["created_at"] < listed["last_activity_at"]
        history = call("GET", f"{team}/sessions/{start['session_id']}/messages")
        assert [(m["role"], m["content"]) for m in history["messages"]] == [
            ("user", "Hello"),
            ("assistant", "Hi"),
        ]
        assert history["events"] == history["messages"][1]["events"] == run["events"]

        assert call("DELETE", f"{team}/entities/{entity['id']}") == {"deleted": True}
        assert call("DELETE", team) == {"deleted": True}
        assert call("GET", "") == {"orchestrations": []}


async def test_each_route_answers_requests_with_its_fields(llm, store):
    llm.reply("Hi")
    async with running(llm, hosts=["example.com"], store=store) as client:
        agent_id = (await client.server.get("/agents/billing"))["id"]
        await trio.to_thread.run_sync(walk_through, client.server.url, agent_id)
    assert "delegate_to_billing: Updated role" in llm.heard()


async def test_what_is_missing_is_a_400_and_what_is_unknown_a_404():
    async with running() as client:
        team, other = await client.team("sequential"), await client.team("supervisor", "shout")
        await client.post(f"{team}/entities", {"entity_type": "workflow", "entity_ref_id": "anything"})
        assert await client.refused(f"{team}/run/stream", {"message": "Hello"}) == (
            "The orchestration has no entity agents — add at least one before running"
        )
        assert "needs a model" in await client.refused(f"{other}/run/stream", {"message": "Hello"})
        bodies = {
            "": {"name": "Team"},
            f"{team}/entities": {"entity_type": "agent", "entity_ref_id": "shout"},
            f"{team}/hooks": {"event": "after_run", "type": "agent", "config": {"name": "shout"}},
            f"{other}/run/stream": {"message": "Hello"},
        }
        for path, body in bodies.items():
            for key in body:
                less = {name: value for name, value in body.items() if name != key}
                assert await client.refused(path, less) == f"{key}: is required"

        whole = {key: value for body in bodies.values() for key, value in body.items()}
        for route in api.routes[2:]:
            path = PATH_PARAMETER.sub("nothing", route.path.removeprefix(ROOT))
            body = route.body and {key: whole[key] for key in whole.keys() & route.body.fields.keys()}
            assert "No orchestration" in (await client.send(route.method, path, body, 404))["error"]
        hook, entity = (
            await client.hook(other, "on_error", {"name": "shout"}),
            await client.entity(other, "shout"),
        )
        assert "No hook" in (await client.send("DELETE", f"{team}/hooks/{hook['id']}", status=404))["error"]
        assert "No entity" in (await client.send("PUT", f"{team}/entities/{entity['id']}", {}, 404))["error"]
        assert "session" in (await client.get(f"{team}/sessions/nothing/messages", 404))["error"]
        assert (await client.server.get("/threads"))["total"] == 0


async def test_a_mistake_is_named():
    async with running() as client:
        team = await client.team("sequential", "shout")
        entity, hook = (
            {"entity_type": "agent", "entity_ref_id": "shout"},
            {"event": "on_error", "type": "webhook"},
        )
        url = {"url": "http://127.0.0.1/"}
        for path, body, words in [
            ("", {"name": "x", "strategy": "vote"}, "one of supervisor, sequential, parallel"),
            ("", {"name": "x", "orchestrator_config": {"model": "none"}}, "no model 'none'"),
            ("", {"name": "x", "orchestrator_config": {"max_iterations": 0}}, "from 1 to 200"),
            ("", {"name": "x", "orchestrator_config": {"notes": "x" * 40_000}}, "the limit is 32768"),
            (f"{team}/entities", {**entity, "entity_ref_id": "shuot"}, "did you mean 'shout'"),
            (f"{team}/entities", {**entity, "entity_ref_id": "system.orchestrator"}, "no agent"),
            (f"{team}/entities", {**entity, "entity_type": "x" * 51}, "the limit is 50"),
            (f"{team}/entities", {**entity, "config": {"timeout": "soon"}}, "config.timeout"),
            (f"{team}/hooks", {**hook, "config": {}}, "config.url: is required"),
            (f"{team}/hooks", {**hook, "config": {**url, "requierd": True}}, "did you mean 'required'"),
            (f"{team}/hooks", {**hook, "config": {**url, "headers": {"Host": "a"}}}, "cannot set 'Host'"),
            (f"{team}/hooks", {**hook, "config": {**url, "headers": {"A": "b\r\nc: d"}}}, "printable ASCII"),
            (f"{team}/hooks", {**hook, "event": "later", "config": url}, "one of before_run"),
            (f"{team}/hooks", {**hook, "type": "agent", "config": {"name": "nobody"}}, "config.name"),
            (f"{team}/run/stream", {"message": "x", "session_id": "a/b"}, "no slash"),
        ]:
            assert words in await client.refused(path, body)


async def test_only_an_entitys_role_config_and_position_can_change():
    async with running() as client:
        team = await client.team("sequential", "shout")
        await client.post(f"{team}/entities", {"entity_type": "x" * 50, "entity_ref_id": "broken"})
        entity = await client.entity(team, "billing", role_description="Bills", config={"own": [2**70]})
        fixed = {"entity_type": "tool", "entity_ref_id": "broken", "id": "1", "agent": "broken", "role": 5}
        changed = await client.send("PUT", f"{team}/entities/{entity['id']}", {**fixed, "position": -1})
        assert changed == {**entity, "position": -1}
        listed = (await client.get(f"{team}/entities"))["entities"]
        assert [each["entity_ref_id"] for each in listed] == ["billing", "shout", "broken"]
        assert of(await client.run(team), "complete", "content") == ["BILLED: HELLO"]


async def test_changes_at_the_same_time_lose_nothing_and_keep_to_the_limit(monkeypatch, sqlite_store):
    monkeypatch.setattr(service, "MAX_PARTS", 3)
    async with running(store=sqlite_store) as client:
        team, statuses = await client.team("parallel"), []

        async def add():
            body = {"entity_type": "agent", "entity_ref_id": "shout"}
            statuses.append((await client.http.post(f"{ROOT}{team}/entities", json=body)).status_code)

        async with trio.open_nursery() as nursery:
            for change in ({"name": "New"}, {"description": "Text"}, {"strategy": "sequential"}):
                nursery.start_soon(client.send, "PUT", team, change)
                nursery.start_soon(add)
                nursery.start_soon(add)
        found = await client.get(team)
        assert (found["name"], found["description"], found["strategy"]) == ("New", "Text", "sequential")
        assert sorted(statuses) == [201] * 3 + [409] * 3
        await client.send("DELETE", team)
        assert await client.server.organism.journal.records("orchestration.entity") == []


async def test_no_request_causes_a_fault(store):
    rng = random.Random(1)
    config = {"url": "http://127.0.0.1/", "secret": "s", "headers": {"A": "b"}, "timeout": 1, "retries": 0}
    async with running(store=store) as client:
        # Its hooks are never fired: only the other orchestration is run.
        team, runnable = await client.team("sequential"), await client.team("sequential", "shout")
        entity = await client.entity(team, "shout")
        targets = [
            ("PUT", team, {"name": "x", "description": "y", "orchestrator_config": {"instructions": "z"}}),
            ("PUT", f"{team}/entities/{entity['id']}", {"config": {"timeout": 1}, "position": 1}),
            ("POST", f"{team}/entities", {"entity_type": "agent", "entity_ref_id": "shout"}),
            (
                "POST",
                f"{team}/hooks",
                {"event": "on_error", "type": "webhook", "config": config, "matcher": {"a": 1}},
            ),
            ("POST", f"{runnable}/run/stream", {"message": "x", "session_id": "y"}),
        ]
        statuses = set()
        for _ in range(100):
            method, path, body = rng.choice(targets)
            statuses.add(
                (await client.http.request(method, ROOT + path, content=nonsense(rng, body))).status_code
            )
            path = rng.choice(["/{}", "/runs/{}", team + "/sessions/{}/messages", team + "/hooks", team])
            statuses.add((await client.http.get(ROOT + path.format(in_url(rng)))).status_code)
    assert statuses == {200, 201, 400, 404}
