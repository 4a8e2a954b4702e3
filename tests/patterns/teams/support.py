"""Small shell programs to stand in as members, and a client for the teams API."""

import os
import subprocess
from contextlib import asynccontextmanager
from pathlib import Path

from tests.support.server import TIMEOUT, eventually, serving

TEAMS = "/api/ensemble/teams"
AGREE = "echo 'fine <<DONE>>'"

# A child, one in a session of its own with no environment, and a daemon; all three deaf to SIGTERM.
SPAWN = """
trap '' TERM
sleep 300 & echo $! >> "$OUT/spawning"
env -i "$(command -v setsid)" /bin/sleep 300 & echo $! >> "$OUT/spawning"
(setsid sleep 300 > /dev/null 2>&1 & echo $! >> "$OUT/spawning")
trap - TERM
echo $$ >> "$OUT/spawning"
mv "$OUT/spawning" "$OUT/pids"
"""


def settings(folder, scripts, teams=None, **more):
    """Each script finds its turn's number in $N, and its input in the file $IN."""
    (folder / "out").mkdir(exist_ok=True)
    (folder / "work").mkdir(exist_ok=True)
    programs = {}
    for name, script in scripts.items():
        if isinstance(script, str):
            path = folder / f"{name}.sh"
            path.write_text(
                'N=1; while [ -e "$OUT/$XMLPIPELINE_MEMBER.$N" ]; do N=$((N + 1)); done\n'
                f'IN="$OUT/$XMLPIPELINE_MEMBER.$N"; cat > "$IN.part"; mv "$IN.part" "$IN"\n{script}\n'
            )
            script = {"command": ["/bin/sh", str(path)], "env": {"OUT": str(folder / "out")}}
        programs[name] = script
    return {
        "organism": {"grace": 0},
        "server": {"rate_limit": {"requests": 1_000_000}},
        "teams": {"roots": ["work"], "programs": programs, **(teams or {})},
        **more,
    }


def request(*programs, **fields):
    return {"name": "crew", "description": "Mend it", "agents": [{"program": p} for p in programs], **fields}


class TeamClient:
    """The team that was last made."""

    def __init__(self, http, folder, server=None):
        self.http = http
        self.server = server
        self.out = folder / "out"
        self.id = None

    async def call(self, method, path="", expect=200, **options):
        reply = await self.http.request(method, f"{TEAMS}/{self.id}{path}", **options)
        assert reply.status_code == expect, reply.text
        return reply.json()

    async def create(self, *programs, **fields):
        reply = await self.http.post(TEAMS, json=request(*programs, **fields))
        assert reply.status_code == 201, reply.text
        self.id = reply.json()["team"]["id"]
        return reply.json()["team"]

    async def send(self, content, expect=200, **fields):
        return await self.call("POST", expect=expect, json={"content": content, **fields})

    async def disband(self):
        return (await self.call("DELETE"))["team"]

    async def team(self):
        return (await self.call("GET"))["team"]

    async def feed(self, kind=None):
        messages = (await self.call("GET", "/feed"))["messages"]
        return [(m["from"], m["to"], m["content"]) for m in messages if kind in (None, m["type"])]

    async def until(self, status, *members):
        async def reached():
            team = await self.team()
            assert team["status"] != "failed" or status == "failed", team
            statuses = tuple(agent["status"] for agent in team["agents"])
            return team["status"] == status and members in ((), statuses) and team

        if self.server is not None and status in ("completed", "failed"):  # Cheaper than asking all along.
            await self.server.organism.pump.finished(self.id, TIMEOUT)
        return await eventually(reached)

    async def input(self, member, turn):
        await eventually((self.out / f"{member}.{turn}").exists)
        return (self.out / f"{member}.{turn}").read_text()

    async def pids(self):
        await eventually((self.out / "pids").exists)
        return [int(pid) for pid in (self.out / "pids").read_text().split()]


@asynccontextmanager
async def serving_teams(folder, scripts, teams=None, **more):
    async with serving(settings(folder, scripts, teams, **more), folder) as server:
        yield TeamClient(server.http, folder, server)


def alive(pids):
    return [pid for pid in pids if Path(f"/proc/{pid}").exists()]


def git(folder, *words):
    identity = ["-c", "user.name=test", "-c", "user.email=test@example.com"]
    env = {"PATH": os.environ["PATH"], "GIT_OPTIONAL_LOCKS": "0"}
    done = subprocess.run(["git", *identity, *words], cwd=folder, env=env, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()


def repository(folder, **files):
    folder.mkdir(parents=True, exist_ok=True)
    git(folder, "init", "-b", "main")
    for name, text in files.items():
        (folder / name).write_text(text)
    git(folder, "add", ".")
    git(folder, "commit", "-m", "Begin")
    return folder
