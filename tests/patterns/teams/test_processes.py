import os
import signal
import sys
from pathlib import Path

import pytest
import trio
import yaml

from tests.patterns.teams.support import AGREE, SPAWN, TeamClient, alive, serving_teams, settings
from tests.support.server import ServerProcess, eventually, serving
from xmlpipeline.patterns.teams.processes import Command, file_lock, run

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="only Linux lets a process adopt orphans")


def parent_of(pid):
    return int(Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[1])


@pytest.mark.parametrize("how", ["disband", "kill", "stop"])
async def test_no_process_of_a_member_survives(tmp_path, how):
    async with serving_teams(tmp_path, {"a": f"{SPAWN}\nwait"}) as client:
        await client.create("a")
        pids = await client.pids()
        assert len(alive(pids)) == 4
        if how == "disband":
            await client.disband()
        elif how == "kill":
            await client.server.post(f"/threads/{client.id}/kill")
        else:
            client.server.organism.stop()
            await client.server.organism.stopped.wait()
        assert alive(pids) == []
        if how == "kill":
            killed = await client.until("failed", "failed")
            assert killed["error"] == "its thread was killed"
            await client.send("anyone?", expect=409)
            team = await client.disband()
            assert team["status"] == "disbanded"
            assert (team["error"], team["completedAt"]) == (killed["error"], killed["completedAt"])


async def test_what_a_turn_leaves_running_is_killed_and_does_not_hold_up_its_reply(tmp_path):
    async with serving_teams(tmp_path, {"a": f"{SPAWN}\n{AGREE}"}) as client:
        await client.create("a")
        await client.until("completed")
        assert alive(await client.pids()) == []


@pytest.mark.parametrize("generations", [1, 2])
async def test_either_subreaper_clears_up_when_the_other_is_killed(tmp_path, generations):
    async with serving_teams(tmp_path, {"a": f"{SPAWN}\nwait"}) as client:
        await client.create("a")
        pids = await client.pids()
        subreaper = pids[-1]
        for _ in range(generations):
            subreaper = parent_of(subreaper)
        assert os.getpid() in (parent_of(subreaper), parent_of(parent_of(subreaper)))
        os.kill(subreaper, signal.SIGKILL)
        await client.until("failed")
        assert alive(pids) == []


async def test_after_sigkill_the_team_goes_on_and_no_old_turn_runs_beside_the_new(tmp_path):
    worker = f"""
    if [ $N = 1 ]; then {SPAWN} wait; fi
    for pid in $(cat "$OUT/pids"); do [ -e /proc/$pid ] && echo "$pid survived"; done
    {AGREE}"""
    config = settings(tmp_path, {"lead": AGREE, "worker": worker})
    file = tmp_path / "organism.yaml"
    file.write_text(yaml.safe_dump(config))
    with ServerProcess(file) as process:
        async with process.client(headers={"Connection": "close"}) as http:
            client = TeamClient(http, tmp_path)
            await client.create("lead", "worker")
            pids = await client.pids()
        process.kill()
    await eventually(lambda: not alive(pids))
    async with serving({**config, "store": process.store}, tmp_path) as server:
        client.http, client.server = server.http, server
        await client.until("completed")
        assert [text for _, _, text in await client.feed("chat")] == ["fine <<DONE>>"] * 2
    assert sorted(path.name for path in client.out.glob("*-*")) == ["lead-1.1", "worker-2.1", "worker-2.2"]


async def test_a_turn_waits_for_whatever_still_holds_the_lock_of_the_last(tmp_path):
    lock, log = tmp_path / "lock", tmp_path / "log"
    command = Command(
        words=["/bin/sh", "-c", "echo new >> log"],
        directory=tmp_path,
        env={},
        timeout=30,
        max_output=9,
        lock=lock,
    )
    async with file_lock(lock) as descriptor:
        script = ["/bin/sh", "-c", "sleep 0.3; echo old >> log"]
        old = await trio.lowlevel.open_process(script, cwd=tmp_path, pass_fds=[descriptor])
    await run(command)
    await old.wait()
    assert log.read_text() == "old\nnew\n"
