"""The patterns' APIs, with each request at another node than the work."""

import trio

from tests.cluster.rig import nodes
from tests.patterns.runs import support as runs
from tests.patterns.swarm.support import BALLOT, Swarm, spec
from tests.patterns.teams.support import TEAMS, TeamClient, request, settings


async def test_runs_keep_their_limit_and_are_reviewed_and_followed_from_any_node(store, llm):
    llm.reply("Rough").reply("Done")
    tasks = [runs.task("draft", review={}), runs.task("publish")]
    config = runs.config(llm, {"tasks": tasks, "max_concurrent": 1})
    async with nodes(store, "ab", lambda _: config, runs.HERE) as servers:
        answers = []

        async def submit(server):
            answers.append((await server.http.post("/api/runs", json={}), server))

        async with trio.open_nursery() as nursery:
            for server in servers * 3:
                nursery.start_soon(submit, server)
        assert sorted(answer.status_code for answer, _ in answers) == [202] + [429] * 5
        [(run, home)] = [(answer.json(), server) for answer, server in answers if answer.is_success]
        [other] = [runs.Client(server) for server in servers if server is not home]
        async with other.server.events(f"/api/runs/{run['runId']}/events") as reader:
            review = await other.review(run)
            await other.decide(review, "EDIT", revisedOutput="Edited")
            await runs.Client(home).decide(review, "CONTINUE", 404)
            frames = await reader.rest()
    assert runs.outputs(frames[-1]) == ["Edited", "Done"]


async def test_a_vote_is_submitted_at_one_node_and_steered_at_another(store):
    here, there = Swarm(), Swarm()
    voter = {"name": "voter", "handler": here.vote, "reply": BALLOT}
    voter["payload"] = {"prompt": "str", "agent_id": "str"}
    config = {"organism": {"grace": 0}, "agents": [voter]}
    async with nodes(store, "ab", lambda _: config) as (here.server, there.server):
        await here.post("run/submit", {"spec": spec("Paris", "wait Paris")})
        await there.post("run/submit", {"spec": spec("Rome")}, 409)
        await there.post("run/kickoff/r")
        await there.until_counts(succeeded=1, leased=1)
        await there.post("run/cancel/r")
        here.gates["Paris"].set()
        assert (await there.result())["status"] == (await here.result())["status"] == "CANCELLED"


async def test_a_team_runs_on_the_node_that_its_host_names(store, tmp_path):
    def config(name):
        (tmp_path / name).mkdir()
        teams = settings(tmp_path / name, {"sh": "true"})
        teams["teams"]["roots"] = [str(tmp_path / name / "work")]
        return teams

    async with nodes(store, "ab", config) as (a, _):
        apart = [{"program": "sh", "hostId": host} for host in ("local", "b")]
        refused = await a.http.post(TEAMS, json=request(agents=apart))
        assert (refused.status_code, "these are on a and b" in refused.text) == (400, True)

        client = TeamClient(a.http, tmp_path / "b")
        await client.create(agents=apart[1:], workingDirectory=str(tmp_path / "b" / "work"))
        await client.until("active", "idle")
        await client.send("Over to you")
        assert "Over to you" in await client.input("sh-1", 2)
        assert (await client.disband())["status"] == "disbanded"
    assert list((tmp_path / "a" / "out").iterdir()) == []
