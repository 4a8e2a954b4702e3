import yaml

from tests.patterns.teams.support import AGREE, TeamClient, serving_teams, settings
from tests.support.server import ServerProcess, serving

FAIL_ONCE = f"[ $N = 1 ] && exit 3; {AGREE}"


async def test_a_failed_member_gets_its_mail_again_and_the_team_goes_back_to_work(tmp_path, store):
    scripts = {"a": "[ $N = 1 ] && echo Omega; echo '<<DONE>>'", "b": FAIL_ONCE}
    async with serving_teams(tmp_path, scripts, store=store) as client:
        await client.create("a", "b")
        await client.until("completed", "done", "failed")
        await client.call("POST", "/retry", expect=409, json={"agents": ["a-1", "b-2"]})
        await client.call("POST", "/retry", expect=400, json={"agents": ["c-3"]})
        await client.call("POST", "/retry", expect=400, json={"agents": []})
        team = (await client.call("POST", "/retry", json={"agents": ["b-2"]}))["team"]
        assert (team["status"], team["agents"][1]["status"], "result" in team) == ("active", "active", False)
        assert "Omega" in (await client.input("b-2", 2)).partition("# New messages")[2]
        assert "b-2: fine" in (await client.until("completed", "done", "done"))["result"]["summary"]
        assert "no member has failed" in (await client.call("POST", "/retry", expect=409))["error"]


async def test_a_retry_waits_out_a_pause_and_a_killed_team_takes_none(tmp_path):
    async with serving_teams(tmp_path, {"a": "true", "b": "exit 3"}) as client:
        await client.create("a", "b")
        await client.until("active", "idle", "failed")
        await client.call("POST", "/pause")
        team = (await client.call("POST", "/retry"))["team"]
        assert (team["status"], team["agents"][1]["status"]) == ("paused", "idle")
        await client.send("Try the other way", to="b-2")
        await client.call("POST", "/resume")
        assert "Try the other way" in await client.input("b-2", 2)
        await client.until("active", "idle", "failed")
        await client.server.post(f"/threads/{client.id}/kill")
        await client.call("POST", "/retry", expect=409)


async def test_a_retry_of_a_team_whose_members_all_failed_survives_sigkill(tmp_path):
    config = settings(tmp_path, {"a": f'[ $N = 1 ] && exit 3; [ -e "$OUT/go" ] || sleep 300; {AGREE}'})
    file = tmp_path / "organism.yaml"
    file.write_text(yaml.safe_dump(config))
    with ServerProcess(file) as process:
        async with process.client(headers={"Connection": "close"}) as http:
            client = TeamClient(http, tmp_path)
            await client.create("a")
            await client.until("failed")
            team = (await client.call("POST", "/retry"))["team"]
            assert (team["status"], "error" in team) == ("active", False)
        process.kill()
    (client.out / "go").touch()
    async with serving({**config, "store": process.store}, tmp_path) as server:
        client.http, client.server = server.http, server
        assert "error" not in await client.until("completed", "done")
        assert await client.feed("chat") == [("a-1", "team", "fine <<DONE>>")]
