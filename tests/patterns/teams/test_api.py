import json
import os
import shutil

import attrs
import pytest
import trio

from tests.patterns.teams.support import AGREE, TEAMS, TeamClient, request, serving_teams, settings
from tests.support.server import serving

TEAM_FIELDS = {
    "id",
    "threadId",
    "name",
    "description",
    "status",
    "agents",
    "createdBy",
    "createdAt",
    "feedMode",
}


@pytest.mark.skipif(not shutil.which("curl"), reason="curl is not installed")
async def test_a_team_is_made_read_steered_and_disbanded_with_curl(tmp_path):
    async with serving_teams(
        tmp_path, {"codex": "[ $N = 1 ] && echo Looking; true", "claude": "true"}
    ) as client:

        async def curl(path, *words, body=None):
            sent = ["-H", "Content-Type: application/json", "-d", json.dumps(body)] if body else []
            command = ["curl", "-s", "--fail", "--noproxy", "*", *words, client.server.url + path, *sent]
            return json.loads((await trio.run_process(command, capture_stdout=True)).stdout)

        assert (await curl("/api/v1/health"))["status"] == "healthy"
        body = {
            "name": "review-team",
            "description": "Look the login code over",
            "agents": [
                {"program": "codex", "role": "lead", "hostId": "local"},
                {"program": "claude", "role": "worker", "hostId": "local"},
            ],
            "workingDirectory": str(tmp_path / "work"),
            "feedMode": "live",
            "useWorktrees": False,
            "templateName": None,
            "staged": False,
        }
        team = (await curl(TEAMS, "-X", "POST", body=body))["team"]
        client.id, path = team["id"], f"{TEAMS}/{team['id']}"
        assert team.keys() == TEAM_FIELDS
        assert team["agents"][1] | {"agentId": ""} == {
            "agentId": "", "program": "claude", "name": "claude-2", "role": "worker", "hostId": "local",
            "status": "spawning",
        }  # fmt: skip
        await client.until("active", "idle", "idle")
        assert [each["id"] for each in (await curl(TEAMS))["teams"]] == [client.id]

        body = {"from": "user", "to": "codex-1", "content": "Start with tokens"}
        message = (await curl(path, "-X", "POST", body=body))["message"]
        assert message.keys() == {"id", "teamId", "from", "to", "content", "type", "timestamp"}
        assert "Start with tokens" in await client.input("codex-1", 2)
        feed = (await curl(path))["messages"]
        assert [m["content"] for m in feed] == ["Looking", "Start with tokens"]
        assert feed[1] == message
        assert await curl(f"{path}/feed") == await curl(f"{path}/feed?since=2020-03-20T10:00:00Z")
        assert (await curl(f"{path}/feed?since={feed[0]['timestamp']}"))["messages"] == [message]

        ended = (await curl(path, "-X", "DELETE"))["team"]
        assert ended.keys() == TEAM_FIELDS | {"completedAt", "result"}
        assert (ended["status"], ended["result"]["summary"]) == ("disbanded", "codex-1: Looking")
        fields = {"summary", "decisions", "discoveries", "filesChanged", "duration"}
        assert ended["result"].keys() == fields | {"filesError"}
        assert ".git" in ended["result"]["filesError"]
        assert (await curl(f"{path}/disband", "-X", "POST"))["team"] == ended
        assert "disbanded" in (await client.send("anyone?", expect=409))["error"]
        await client.call("POST", "/pause", expect=409)


async def test_a_bad_request_is_refused_with_its_cause_and_starts_nothing(tmp_path):
    async with serving_teams(tmp_path, {"a": AGREE}) as client:
        (tmp_path / "work" / "link").symlink_to(tmp_path / "out")
        (tmp_path / "work-2").mkdir()
        (tmp_path / "work" / "a\nb").mkdir()
        for body, cause in [
            (request("a", "/bin/sh"), "not declared"),
            (request(agents=[{"program": "a", "hostId": "far"}]), "no host 'far'"),
            (request("a", templateName="dance"), "no template"),
            (request("a", workingDirectory=str(tmp_path / "out")), "outside"),
            (request("a", workingDirectory=f"{tmp_path}/work/../out"), "outside"),
            (request("a", workingDirectory=f"{tmp_path}/work/link"), "outside"),
            (request("a", workingDirectory=f"{tmp_path}/work-2"), "outside"),
            (request("a", workingDirectory="missing"), "not a folder"),
            (request("a", workingDirectory="x" * 4000), "not a folder"),
            (request("a", workingDirectory="a\0b"), "workingDirectory"),
            (request("a", workingDirectory="a\nb"), "line break"),
            (request("a", name=" "), "name: must not be blank"),
            (request("a", description="\n"), "description: must not be blank"),
            (request("a", useWorktrees=True), "git repository"),
            (request("a", feedMode="loud"), "feedMode"),
            (request("a", stagedConfig={"planTimeoutMs": 0}), "planTimeoutMs"),
            (request(), "agents"),
            (request("a", worktrees=True), "worktrees: is not a known field"),
            (request(agents=[{"program": "a", "model": "big"}]), "model: is not a known field"),
            (request("claude code"), "not declared"),
        ]:
            reply = await client.http.post(TEAMS, json=body)
            assert (reply.status_code, list(reply.json())) == (400, ["error"]), body
            assert cause in reply.json()["error"]
        broken = await client.http.post(TEAMS, content="{", headers={"Content-Type": "application/json"})
        assert broken.status_code == 400
        for method, path in [("GET", ""), ("GET", "/feed"), ("DELETE", ""), ("POST", "/pause")]:
            await client.call(method, path, expect=404)
        assert (await client.server.get("/threads"))["total"] == 0
        assert os.listdir(client.out) == []


async def test_what_ensembles_own_clients_send_is_taken(tmp_path):
    async with serving_teams(tmp_path, {"claude": "true"}) as client:
        staged = {"staged": True, "stagedConfig": {"pollIntervalMs": 5000}}
        first = await client.create("claude", templateName="research", **staged)
        team = await client.create("claude code")
        assert [(agent["name"], agent["program"]) for agent in team["agents"]] == [("claude-1", "claude")]
        assert first["id"][:8] != team["id"][:8]
        written = "2020-03-20T10:00:00Z"
        message = (await client.send("Hello", to="user", id="", timestamp=written))["message"]
        assert message["timestamp"] > message["sentAt"] == written
        assert (await client.call("GET", "/feed"))["messages"] == [message]
        assert "sentAt" not in (await client.send("Hello", timestamp=""))["message"]
        await client.send("Hello", expect=400, recipient="claude-1")


async def test_the_feeds_file_has_each_message_once_and_posting_it_back_adds_nothing(tmp_path):
    async with serving_teams(tmp_path, {"a": AGREE}, {"feed_files": "feeds"}) as client:
        await client.create("a")
        await client.until("completed")
        file = tmp_path / "feeds" / client.id / "messages.jsonl"
        with file.open("a") as appending:
            appending.write('{"id": "cut off')
        await client.send("Once more")
        await client.until("completed")
        await client.disband()
        lines = file.read_text().splitlines()
        lines.remove('{"id": "cut off')
        copied = [json.loads(line) for line in lines]
        for message in copied:
            await client.send(**{key: message[key] for key in ("id", "from", "to", "content", "timestamp")})
        assert (await client.call("GET", "/feed"))["messages"] == copied


async def test_a_feeds_file_that_cannot_be_written_is_reported_and_stops_nothing(tmp_path):
    (tmp_path / "feeds").write_text("not a folder")
    async with serving_teams(tmp_path, {"a": AGREE}, {"feed_files": "feeds"}) as client:
        await client.create("a")
        await client.until("completed")
        [(_, _, notice)] = await client.feed("notice")
        assert "file cannot be written" in notice


async def test_a_field_that_has_no_effect_gets_a_notice(tmp_path):
    async with serving_teams(tmp_path, {"a": "true"}) as client:
        agents = [{"program": "a", "role": "lead"}, {"program": "a", "role": "tester"}]
        await client.create(agents=agents, templateName="debug", stagedConfig={"planTimeoutMs": 5})
        notices = [text.partition(" has no effect")[0] for _, _, text in await client.feed("notice")]
        assert notices == ["stagedConfig", "The role 'tester'"]


async def test_shell_characters_stay_text(tmp_path):
    text = "$(touch x); `touch y` | touch z && '\" ${HOME} <a>&amp; שלום"
    async with serving_teams(tmp_path, {"a": AGREE}) as client:
        await client.create("a", name=text, description=text)
        team = await client.until("completed")
        assert team["name"] == team["description"] == text
        assert (await client.input("a-1", 1)).count(text) == 2
        assert os.listdir(tmp_path / "work") == []


async def test_polling_during_a_burst_gives_each_message_once(tmp_path, store):
    async with serving_teams(tmp_path, {"a": "sleep 300"}, store=store) as client:
        await client.create("a")
        seen, since = [], {}

        async def burst(sender):
            for number in range(8):
                await client.send("hello", id=f"{sender // 2}.{number}")

        with trio.fail_after(60):
            async with trio.open_nursery() as senders:
                for sender in range(12):
                    senders.start_soon(burst, sender)
                while True:
                    last_look = not senders.child_tasks
                    if messages := (await client.call("GET", "/feed", params=since))["messages"]:
                        seen += [message["id"] for message in messages]
                        since = {"since": messages[-1]["timestamp"]}
                    if last_look:
                        break
        assert sorted(seen) == [f"{sender}.{number}" for sender in range(6) for number in range(8)]
        await client.send(" \n", expect=400)
        await client.send("hello", expect=400, **{"from": "a\u2028b"})
        assert (await client.send("hello", **{"from": "山田\u3000太郎"}))["message"][
            "from"
        ] == "山田\u3000太郎"
        await client.send("something else", id="0.0", expect=409)
        assert "a-1" in (await client.send("hello", to="b-2", expect=400))["error"]


async def test_the_hundred_and_first_request_of_a_minute_is_refused_on_these_routes_only(tmp_path):
    async with serving({}, tmp_path) as server:
        replies = [await server.http.get(TEAMS) for _ in range(101)]
        assert [reply.status_code for reply in replies] == [200] * 100 + [429]
        assert 0 < int(replies[-1].headers["Retry-After"]) <= 60
        assert (await server.http.get("/api/v1/agents")).status_code == 200


async def test_only_an_admin_launches_programs_and_they_get_no_credential(tmp_path, monkeypatch):
    for name, value in {"BOSS": "b" * 32, "OPS": "o" * 32, "CLOUD_TOKEN": "c" * 32}.items():
        monkeypatch.setenv(name, value)
    auth = {"keys": [{"key_env": "BOSS", "role": "admin"}, {"key_env": "OPS", "role": "operator"}]}
    config = settings(tmp_path, {"a": f'env > "$OUT/env"; {AGREE}'}, auth=auth)
    async with serving(config, tmp_path, headers={"X-API-Key": "b" * 32}) as server:
        operator = {"X-API-Key": "o" * 32}
        assert (await server.http.post(TEAMS, json=request("a"), headers=operator)).status_code == 403
        client = TeamClient(server.http, tmp_path)
        assert (await client.create("a"))["createdBy"] == "BOSS"
        await client.until("completed")
        env = (client.out / "env").read_text()
        assert "XMLPIPELINE_MEMBER=a-1" in env
        assert not any(letter * 32 in env for letter in "boc")
        await client.call("DELETE", headers=operator)


async def test_members_on_different_hosts_are_refused(tmp_path, monkeypatch):
    async with serving_teams(tmp_path, {"a": AGREE}) as client:
        pump = client.server.organism.pump
        [here] = await pump.nodes()

        async def nodes():
            return [here, attrs.evolve(here, name="far", here=False)]

        monkeypatch.setattr(pump, "nodes", nodes)
        reply = await client.http.post(
            TEAMS, json=request(agents=[{"program": "a", "hostId": "far"}, {"program": "a"}])
        )
        assert reply.status_code == 400
        assert "need one host" in reply.json()["error"]


@pytest.mark.skipif(os.getuid() == 0, reason="root may enter any folder")
async def test_a_folder_that_the_server_may_not_enter_is_refused(tmp_path):
    async with serving_teams(tmp_path, {"a": AGREE}) as client:
        (tmp_path / "work" / "private").mkdir(mode=0o600)
        reply = await client.http.post(TEAMS, json=request("a", workingDirectory="private"))
        assert reply.status_code == 400
        assert "may not be entered" in reply.json()["error"]
