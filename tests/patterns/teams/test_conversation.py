import json
from itertools import groupby

import pytest

from tests.patterns.teams.support import AGREE, TEAMS, request, serving_teams
from tests.support.llm import llm, llm_server  # noqa: F401
from tests.support.server import eventually
from xmlpipeline.patterns.teams.coordinator import COORDINATOR
from xmlpipeline.pump import System

GATE = 'while [ ! -e "$OUT/go" ]; do sleep 0.01; done'


async def test_the_lead_speaks_first_and_the_team_ends_when_all_agree(tmp_path, store):
    scripts = {
        "a": "printf 'DISCOVERY: it leaks\\r\\n<<DONE>>\\r\\n'",
        "b": "[ $N = 1 ] && echo '@a-1 look, I am not done' || printf 'DECISION: plug it\\n<<DONE>>'",
    }
    async with serving_teams(tmp_path, scripts, store=store) as client:
        await client.create(agents=[{"program": "a"}, {"program": "b", "role": "lead"}], templateName="debug")
        team = await client.until("completed", "done", "done")
        assert [agent["role"] for agent in team["agents"]] == ["reproducer", "analyst"]
        assert await client.feed("chat") == [
            ("b-2", "a-1", "@a-1 look, I am not done"),
            ("a-1", "team", "DISCOVERY: it leaks\n<<DONE>>"),
            ("b-2", "team", "DECISION: plug it\n<<DONE>>"),
        ]
        assert (team["result"]["decisions"], team["result"]["discoveries"]) == (["plug it"], ["it leaks"])
        assert (await client.server.finished_thread(team["threadId"]))["status"] == "completed"

        await client.send("One more thing", to="b-2")
        assert "One more thing" in await client.input("b-2", 3)
        await client.until("completed")
        assert (await client.disband())["status"] == "disbanded"


@pytest.mark.parametrize(
    ("mode", "start", "end"), [("live", True, True), ("summary", True, False), ("silent", False, False)]
)
async def test_the_feed_mode_decides_how_much_of_the_talk_is_delivered(tmp_path, mode, start, end):
    speech, aside = f"Alpha {'and on ' * 50}Omega", f"@b-2 {'psst ' * 50}secret"
    scripts = {"a": f"case $N in 1) echo '{speech}';; 2) echo '{aside}';; esac", "b": "true"}
    async with serving_teams(tmp_path, scripts) as client:
        await client.create("a", "b", "b", feedMode=mode)
        await client.until("active", "idle", "idle", "idle")
        heard = await client.input("b-2", 1)
        assert ("Alpha" in heard, "Omega" in heard) == (start, end)
        await client.send("Tell b-2", to="a-1")
        assert aside in await client.input("b-2", 2)
        await client.send(speech.upper())
        heard = await client.input("b-3", 2)
        assert speech.upper() in heard
        assert "psst" not in heard and "Tell b-2" not in heard
        assert (await client.feed())[0] == ("a-1", "team", speech)


async def test_mail_that_comes_during_a_turn_or_a_pause_is_delivered_together(tmp_path):
    async with serving_teams(tmp_path, {"a": f"{GATE}; echo turn $N"}) as client:
        await client.create("a")
        await client.input("a-1", 1)
        await client.send("first")
        assert (await client.call("POST", "/pause"))["team"]["status"] == "paused"
        (client.out / "go").touch()
        await client.until("paused", "idle")
        await client.send("second")
        await client.server.post(f"/threads/{client.id}/signals/team.wake", {"value": {"wish": "disband"}})
        assert (await client.call("POST", "/resume"))["team"]["status"] == "active"
        earlier, new = (await client.input("a-1", 2)).split("# New messages")
        assert "> turn 1" in earlier
        assert new.split("From user to team:") == ["\n\n", "\n> first\n\n", "\n> second\n"]


async def test_a_team_that_completes_twice_is_summed_up_from_its_whole_feed(tmp_path):
    async with serving_teams(tmp_path, {"a": 'printf "DECISION: same\\nDECISION: $N\\n<<DONE>>"'}) as client:
        await client.create("a")
        await client.until("completed")
        await client.send("Once more")
        assert (await client.until("completed"))["result"]["decisions"] == ["same", "1", "2"]


async def test_a_completed_team_is_active_as_soon_as_a_message_to_it_is_accepted(tmp_path):
    async with serving_teams(tmp_path, {"a": "echo turn $N '<<DONE>>'"}) as client:
        await client.create("a")
        await client.until("completed")
        pump = client.server.organism.pump
        await pump.pause(COORDINATOR)
        await client.send("One more thing")
        for team in (await client.team(), *(await client.http.get(TEAMS)).json()["teams"]):
            assert (team["status"], team.keys() & {"result", "completedAt"}) == ("active", set())
        assert (await client.call("POST", "/pause"))["team"]["status"] == "paused"
        await pump.resume(COORDINATOR)
        await client.until("paused")
        await client.call("POST", "/resume")
        assert (await client.until("completed"))["result"]["summary"] == "a-1: turn 2"


async def test_a_team_never_looks_idle_between_turns(tmp_path, monkeypatch):
    async with serving_teams(tmp_path, {"a": "[ $N = 1 ] && echo Hello; true"}) as client:
        seen, publish = [], System.publish

        async def publish_and_look(system, key, effects):
            await publish(system, key, effects)
            if key.startswith("revision"):
                [team] = (await client.http.get(TEAMS)).json()["teams"]
                seen.append([agent["status"] for agent in team["agents"]])

        monkeypatch.setattr(System, "publish", publish_and_look)
        await client.create("a", "a")
        await eventually(lambda: ["idle", "idle"] in seen)
        assert [each for each, _ in groupby(seen)] == [
            ["active", "idle"],
            ["idle", "active"],
            ["active", "idle"],
            ["idle", "idle"],
        ]


async def test_a_staged_team_goes_through_its_phases_by_agreement(tmp_path):
    async with serving_teams(tmp_path, {"a": "echo $(grep '^# Phase' \"$IN\") '<<DONE>>'"}) as client:
        await client.create("a", "a", staged=True)
        assert (await client.until("completed"))["phase"] == "verify"
        assert [(sender, text.split()[2]) for sender, _, text in await client.feed("chat")] == [
            (member, phase) for phase in ("plan", "execute", "verify") for member in ("a-1", "a-2")
        ]


async def test_a_staged_team_goes_through_its_phases_by_timeout(tmp_path):
    async with serving_teams(tmp_path, {"a": "sleep 300"}) as client:
        times = {"planTimeoutMs": 150, "execTimeoutMs": 150, "verifyTimeoutMs": 150}
        await client.create("a", staged=True, stagedConfig=times)
        await client.until("completed", "idle")
        assert [text for _, _, text in await client.feed()] == [
            f"The {phase} phase {what}."
            for phase in ("plan", "execute", "verify")
            for what in ("begins", "timed out")
        ]


async def test_members_that_fail_are_marked_and_the_rest_go_on(tmp_path):
    scripts = {
        "crash": "seq 5000 >&2; echo 'no licence' >&2; exit 3",
        "slow": {"command": ["/bin/sleep", "300"], "timeout": "100ms"},
        "flood": "yes",
        "absent": {"command": ["./absent"]},
        "login": r"printf '\033[31mPlease log in\033[0m'; echo warning >&2; exit 1",
        "bytes": r"printf 'a\377\000b \033[1m<<DONE>>\033[0m'",
    }
    async with serving_teams(tmp_path, scripts, {"max_output": "10kB"}) as client:
        await client.create(*scripts)
        await client.until("completed", *["failed"] * 5, "done")
        errors = {sender: text for sender, _, text in await client.feed("error")}
        assert "status 3" in errors["crash-1"] and errors["crash-1"].endswith("5000\nno licence")
        assert len(errors["crash-1"]) < 2100
        assert "longer than 0.1s" in errors["slow-2"]
        assert "more than 10000 bytes" in errors["flood-3"]
        assert "No such file" in errors["absent-4"]
        assert errors["login-5"] == "login-5 failed: it exited with status 1\nPlease log in\nwarning"
        assert (await client.feed("result"))[0][2].endswith("login-5 failed, and the rest are done.")
        assert (await client.feed("chat"))[0][2] == "a\ufffd\ufffdb <<DONE>>"

        await client.create("crash")
        assert (await client.until("failed"))["error"] == "Every member has failed."


async def test_endless_talk_completes_when_the_budget_is_spent(tmp_path):
    async with serving_teams(tmp_path, {"a": "echo 'I am done'"}, limits={"max_messages": 12}) as client:
        await client.create("a", "a")
        team = await client.until("completed")
        assert "a-2: I am done" in team["result"]["summary"]
        assert (await client.feed("result"))[0][2] == "The budget is spent."


async def test_models_and_agents_are_members_and_a_model_sums_up(tmp_path, llm):  # noqa: F811
    (tmp_path / "checking.py").write_text(
        "async def check(payload, ctx):\n"
        "    return {'text': f'{ctx.name} heard {\"Use a lock\" in payload.text} <<DONE>>'}\n"
    )
    agents = [
        {"name": "check", "handler": "checking.check", "payload": {"text": "str"}},
        {"name": "add", "handler": "checking.check", "payload": {"a": "int"}},
    ]
    programs = {"critic": {"model": "smart"}, "checker": {"agent": "check"}, "adder": {"agent": "add"}}
    llm.reply("Use a lock <<DONE>>")
    llm.reply(json.dumps({"summary": "Locked", "decisions": ["a lock"], "discoveries": []}))
    more = {"models": {"smart": llm.alias()}, "agents": agents}
    async with serving_teams(tmp_path, programs, {"summary_model": "smart"}, **more) as client:
        assert (await client.http.post(TEAMS, json=request("adder"))).status_code == 400
        await client.create("critic", "checker")
        result = (await client.until("completed"))["result"]
        assert (await client.feed("chat"))[1][2] == "check/checker-2 heard True <<DONE>>"
        assert (result["summary"], result["decisions"]) == ("Locked", ["a lock"])
        usage = (await client.call("GET"))["usage"]
        assert (usage["calls"], usage["unpricedCalls"], usage["cost"]) == (2, 2, None)

        llm.fail(400)
        await client.create("checker")
        assert "heard False" in (await client.until("completed"))["result"]["summary"]


async def test_a_later_summary_goes_on_from_what_the_last_left_out(tmp_path, llm, monkeypatch):  # noqa: F811
    monkeypatch.setattr("xmlpipeline.patterns.teams.prompts.MAX_HISTORY", 100)
    llm.reply(json.dumps({"summary": "Done"}), times=None)
    more = {"models": {"smart": llm.alias()}}
    async with serving_teams(tmp_path, {"a": AGREE}, {"summary_model": "smart"}, **more) as client:
        await client.create("a")
        for _ in range(2):
            await client.until("completed")
            await client.send("More " * 10)
        await client.until("completed")
        left_out = int(llm.heard().partition(" older messages")[0].rpartition("(")[2])
        assert left_out + llm.heard().count("From ") == len(await client.feed()) - 1
        assert await client.server.organism.journal.record("team.history", f"{client.id}/summary")


async def test_a_summary_is_read_from_the_xml_element_that_memos_hold(tmp_path, llm):  # noqa: F811
    llm.reply("<Minutes><summary>Locked</summary></Minutes>")
    more = {"models": {"smart": llm.alias()}}
    async with serving_teams(tmp_path, {"a": AGREE}, {"summary_model": "smart"}, **more) as client:
        await client.create("a")
        assert (await client.until("completed"))["result"]["summary"] == "Locked"


@pytest.mark.parametrize("limits", [{"max_tokens": 10}, {"max_cost": 0.00001}])
async def test_a_model_with_no_budget_left_completes_the_team(tmp_path, llm, limits):  # noqa: F811
    more = {"models": {"smart": llm.alias(price={"input": 1, "output": 1})}, "limits": limits}
    async with serving_teams(tmp_path, {"critic": {"model": "smart"}}, **more) as client:
        await client.create("critic")
        await eventually(lambda: client.feed("result"))
        assert await client.feed() == [("system", "team", "The budget is spent.")]
        assert (await client.team())["status"] == "completed"


async def test_a_directory_that_turns_into_a_link_is_not_entered(tmp_path):
    async with serving_teams(tmp_path, {"a": AGREE}) as client:
        inner = tmp_path / "work" / "inner"
        inner.mkdir()
        await client.create("a", workingDirectory="inner")
        await client.until("completed")
        inner.rmdir()
        inner.symlink_to(client.out)
        await client.send("Again")
        await client.until("failed")
        assert "outside teams.roots" in (await client.feed("error"))[0][2]
