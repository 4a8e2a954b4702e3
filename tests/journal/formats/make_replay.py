"""Stores a journal whose steps stand at every kind of memo: python -m tests.journal.formats.make_replay

Run it with a release's package on the path, once for a new format. A released folder is never changed.
"""

import json
import os
import shutil
import sqlite3
import tempfile
import time
from contextlib import closing
from pathlib import Path
from urllib.parse import urlsplit

from llmock.scenarios import Match, Reply, ToolCall
from llmock.testing import LLMockServer

import xmlpipeline
from tests.journal.formats.make import TEAMS, Maker
from tests.support.llm import Llm
from tests.support.server import ServerProcess, eventually

FOLDER = Path(__file__).with_name("1-replay")
COORDINATORS = ["system.run", "system.swarm", "system.team"]
WORKERS = ["system.run.task", "system.swarm.model", "system.team.member"]

A_YEAR_AGO = """import time
real, year = time.time_ns, 365 * 86400 * 10**9
time.time_ns = lambda: real() - year
time.time = lambda: time.time_ns() / 1e9
"""
"""The server's clock, so that a deadline of a day has passed whenever the journal is opened."""


def environment(llm):
    url = llm.base_url("openai")
    return {"MODEL_URL": url, "WEBHOOK_HOST": urlsplit(url).netloc}


class ReplayMaker(Maker):
    def __init__(self, server, llm):
        super().__init__(server.http, llm)
        self.server = server

    def until_stored(self, table, column, *patterns, thread=None):
        """Wait until a row matches each of the LIKE patterns."""
        deadline = time.monotonic() + 30
        query = f"SELECT 1 FROM {table} WHERE {column} LIKE ? AND thread_id LIKE ?"
        with closing(sqlite3.connect(self.server.store)) as db:
            for pattern in patterns:
                while not db.execute(query, [pattern, thread or "%"]).fetchall():
                    assert time.monotonic() < deadline, (thread, pattern, self.server.output)
                    time.sleep(0.01)

    def until_memos(self, name, *patterns):
        thread = self.ids[name].removeprefix("run-")
        self.until_stored("memos", "key || ' ' || value", *patterns, thread=thread)

    def agents(self, action, *names):
        for name in names:
            self.post(f"/api/v1/agents/{name}/{action}")

    def model_calls(self, model, *calls):
        self.llm.add(Reply(tool_calls=tuple(ToolCall(*call) for call in calls), match=Match(model=model)))

    def decide(self, text, decision):
        self.until("/api/v1/approvals", text)
        [held] = self.http.get("/api/v1/approvals").json()["approvals"]
        self.post(f"/api/v1/approvals/{held['id']}", {"decision": decision})

    def timers(self):
        self.inject("sleeper", "sleeper", "")
        self.until_memos("sleeper", "sleep:%")
        for name in ("ask in time", "ask overdue", "wait in time", "wait overdue"):
            self.inject(name, "timeouts", name)
            self.until_memos(name, '%"open"%')

    def results(self):
        self.llm.reply_as("quick", '{"text": "said"}')
        thread = self.inject("results", "results", "")
        self.until_memos("results", "wait:early:1%")
        for name, value in [("early", "first"), ("early", "kept"), ("late", "kept too")]:
            self.post(f"{thread}/signals/{name}", {"value": value})
        self.until_memos("results", "wait:go:1%")

    def failures(self):
        self.inject("asks", "asks", "")
        self.decide("denied", "deny")
        self.until_memos("asks", "ask:charge:%says yes%")
        self.until_stored("messages", "sender", "relay")
        self.agents("pause", "guarded")
        self.decide("to guarded", "approve")
        self.inject("dead", "dead", "", wait=True)

    def between_retries(self):
        self.inject("retrying", "retrying", "between retries")
        self.until_stored("events", "kind", "step_retried")

    def tool_loop(self):
        self.model_calls("chat", ("charge", {"text": "first round"}))
        self.model_calls("chat", ("charge", {"text": "second round"}), ("slow", {"text": "second round"}))
        self.inject("chat", "chat", "Go.")
        self.until_memos("chat", "ask:slow:%")
        self.until_stored(
            "(SELECT thread_id, count(*) AS answers FROM memos WHERE value LIKE '%says yes%' GROUP BY 1)",
            "answers",
            "2",
            thread=self.ids["chat"],
        )

    def runs(self):
        self.llm.reply_as("quick", '{"n": 1}')
        self.model_calls("tasks", ("slow", {"text": "from a task"}))
        tasks = [
            {"name": "a", "description": "Count", "outputSchema": {"type": "object"}},
            {"name": "b", "description": "Ask", "context": ["$a"], "model": "tasks", "tools": ["slow"]},
            {"name": "c", "description": "Sum up", "context": ["$a", "$b"]},
        ]
        run = self.ids["run"] = self.post("/api/runs", {"tasks": tasks})["runId"]
        self.until_memos("run", "ask:slow%")
        self.post(f"/api/runs/{run}/inject", {"content": "Rhyme.", "target": "c"})
        self.post(f"/api/runs/{run}/model", {"model": "quick"})

        self.llm.reply_as("quick", "A draft.")
        review = {"timeoutMs": 86_400_000, "onTimeout": "EXIT_EARLY"}
        tasks = [{"description": "Draft", "review": review}, {"description": "Never"}]
        self.ids["overdue review"] = self.post("/api/runs", {"tasks": tasks})["runId"]
        self.until_memos("overdue review", "wait:review-%")

    def orchestrations(self):
        self.model_calls("lead", *((f"delegate_to_{to}", {"task": "led"}) for to in ("charge", "slow")))
        for strategy, settings in {"supervisor": {"model": "lead"}, "parallel": {"model": "quick"}}.items():
            body = {"name": strategy, "strategy": strategy, "orchestrator_config": settings}
            path = f"/api/orchestrations/{self.post('/api/orchestrations', body)['id']}"
            # The mock answers with a 404, which is a result like any other.
            config = {"url": f"{self.llm.base_url('openai')}/hook", "retries": 0}
            self.post(f"{path}/hooks", {"event": "before_run", "type": "webhook", "config": config})
            for name in ("charge", "slow"):
                self.post(f"{path}/entities", {"entity_type": "agent", "entity_ref_id": name})
            with self.http.stream("POST", f"{path}/run/stream", json={"message": strategy}) as response:
                first = next(response.iter_lines())
                self.ids[strategy] = json.loads(first.removeprefix("data:"))["run_id"]
            self.until_memos(strategy, "publish:delegation_completed%", "ask:slow/%")
        self.until_memos("supervisor", "publish:tool_result%")

    def unread_replies(self):
        """A Report, an Attempt and a Reply, each stored while its coordinator is paused."""
        self.agents("pause", *WORKERS)
        tasks = [{"description": "Begin"}, {"description": "Never"}]
        self.ids["cancelled run"] = self.post("/api/runs", {"tasks": tasks})["runId"]
        self.until_memos("cancelled run", "ask:system.run.task/0:%")
        self.post(f"/api/runs/{self.ids['cancelled run']}/cancel")

        voters = [{"agent_id": to, "executor": to, "prompt": "Vote."} for to in ("quick", "charge", "slow")]
        self.post("/api/run/submit", {"kickoff": True, "spec": {"run_id": "vote", "agents": voters}})
        self.until_stored("records", "kind", "swarm.ballot")

        members = [{"program": "model"}, {"program": "slow"}]
        body = {"name": "pair", "description": "Agree", "agents": members, "workingDirectory": "/"}
        team = self.ids["team"] = self.post(TEAMS, body)["team"]["id"]
        self.until_memos("team", "ask:system.team.member/%")
        self.post(f"{TEAMS}/{team}", {"content": "Hurry.", "to": "slow-2", "id": "hurry"})
        self.until_memos("team", "wait:team.wake:2%")

        self.agents("pause", *COORDINATORS)
        self.server.kill()
        self.server.start()
        self.http = self.server.http
        for worker, says, stored in [
            ("system.run.task", "Begun.", "%plan:Report%Begun.%"),
            ("system.swarm.model", '{"decision": "slow says yes"}', "%ballots:Attempt%"),
            ("system.team.member", "Agreed. <<DONE>>", "%floor:Reply%"),
        ]:
            self.llm.reply_as("quick", says)
            self.agents("resume", worker)
            self.until_stored("memos", "value", stored)


def make(folder):
    """Run the organism in `folder`, kill it with its work half done, and return the ids of that work."""
    for name in ("organism.yaml", "replay_agents.py"):
        shutil.copy(FOLDER / name, folder)
    (folder / "sitecustomize.py").write_text(A_YEAR_AGO)
    paths = os.pathsep.join([str(Path(xmlpipeline.__file__).parents[1]), str(folder)])
    with LLMockServer() as mock:
        llm = Llm(mock)
        with ServerProcess(folder / "organism.yaml", env={**environment(llm), "PYTHONPATH": paths}) as server:
            maker = ReplayMaker(server, llm)
            maker.agents("pause", "slow", "stuck")
            for part in (maker.timers, maker.results, maker.failures, maker.tool_loop, maker.runs):
                part()
            maker.orchestrations()
            maker.unread_replies()
            maker.between_retries()  # After the restart, which would have ended its backoff.
    return maker.ids


async def finish(server, ids, llm):
    """Let all that `make` left go on, and wait for its end."""
    for model, says in {"chat": "Chatted.", "lead": "Led.", "quick": "Quickly."}.items():
        llm.reply_as(model, says, times=None)
    await server.post(f"/threads/{ids['dead']}/retry")
    for name in ("results", "wait in time"):
        await server.post(f"/threads/{ids[name]}/signals/go", {"value": "went"})
    for name in ("slow", "guarded", *COORDINATORS):
        await server.post(f"/agents/{name}/resume")

    async def idle():
        return (await server.get("/organism"))["active_threads"] == 0

    await eventually(idle)


def main():
    with tempfile.TemporaryDirectory() as scratch:
        ids = make(Path(scratch))
        with closing(sqlite3.connect(Path(scratch, "journal.db"))) as db:
            with db:  # A team's record names its workspace, which must not be a folder of one machine.
                db.execute("UPDATE records SET data = replace(data, ?, '.')", [scratch])
            db.execute("VACUUM INTO ?", [str(FOLDER / "journal.db")])
        assert scratch.encode() not in (FOLDER / "journal.db").read_bytes()
        shutil.copy(Path(scratch, "effects.txt"), FOLDER)
    (FOLDER / "ids.json").write_text(json.dumps(ids, indent=2) + "\n")


if __name__ == "__main__":
    main()
