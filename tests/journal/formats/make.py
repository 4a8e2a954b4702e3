"""Stores a journal of today's format, with what the API said of it: python -m tests.journal.formats.make

Run it once for a new format, in a folder that has an organism. A released folder is never changed.
"""

import json
import shutil
import sqlite3
import tempfile
import time
from contextlib import closing
from pathlib import Path

from llmock.testing import LLMockServer

from tests.support.llm import Llm
from tests.support.server import ServerProcess
from xmlpipeline.journal.migrations import FORMAT

FOLDER = Path(__file__).with_name(str(FORMAT))
TEAMS = "/api/ensemble/teams"


class Maker:
    def __init__(self, http, llm):
        self.http, self.llm = http, llm
        self.ids = {}
        self.paths = []
        """Whose replies are kept."""

    def post(self, path, body=None, **options):
        return self.http.post(path, json=body, **options).raise_for_status().json()

    def until(self, path, words):
        deadline = time.monotonic() + 30
        while words not in (text := self.http.get(path).text):
            assert time.monotonic() < deadline, text
            time.sleep(0.05)

    def inject(self, name, to, text, headers=None, **fields):
        body = {"to": to, "payload": {"text": text}, **fields}
        self.ids[name] = self.post("/api/v1/inject", body, headers=headers)["thread_id"]
        return f"/api/v1/threads/{self.ids[name]}"

    def kernel(self):
        self.paths.append(self.inject("done", "order", "é <&>\r\n\0", {"Idempotency-Key": "k"}, wait=True))
        self.paths.append(self.inject("dead", "flaky", "again", wait=True))
        self.paths.append(killed := self.inject("killed", "slow", "never"))
        self.post(f"{killed}/kill")
        self.inject("queued", "slow", "soon")
        self.inject("held", "guarded", "please")
        self.llm.reply("Noted.")
        self.inject("chat", "chat", "My name is Ada.", wait=True)
        self.llm.call_tool("slow", {"text": "Is it?"})
        self.until(self.inject("chat", "chat", "Ask.", thread_id=self.ids["chat"]), "Is it?")
        self.paths += ["/api/v1/usage", "/api/v1/dead-letters", "/api/v1/approvals"]

    def half_an_order(self):
        self.inject("half", "order", "now", wait=True)
        half = self.inject("half", "order", "later", thread_id=self.ids["half"])
        self.post(f"{half}/signals/early", {"value": "kept"})
        self.until(half, '"message_count":10')

    def runs(self):
        self.llm.reply_as("mock", "A draft.", times=None)
        done = self.post("/api/runs", {"tasks": [{"description": "Say it"}], "tags": {"by": "ci"}})["runId"]
        self.until(f"/api/runs/{done}", '"exitReason":"COMPLETED"')
        self.ids["run"] = self.post("/api/runs", {"inputs": {"topic": "tides"}})["runId"]
        self.until("/api/reviews", self.ids["run"])
        self.post(f"/api/runs/{self.ids['run']}/inject", {"content": "Rhyme."})
        self.paths += [f"/api/runs/{done}", "/api/reviews"]

    def swarm(self):
        for run_id, executors in {"counted": ["charge"], "voting": ["charge", "slow"]}.items():
            agents = [{"agent_id": name, "executor": name, "prompt": "Well?"} for name in executors]
            self.post("/api/run/submit", {"kickoff": True, "spec": {"run_id": run_id, "agents": agents}})
            self.until(f"/api/run/result/{run_id}", "charge says yes")
        self.paths += ["/api/run/result/counted", "/api/run/events/counted", "/api/run/events/voting"]

    def orchestrations(self):
        made = self.post("/api/orchestrations", {"name": "Desk", "strategy": "sequential"})
        desk = f"/api/orchestrations/{made['id']}"
        self.post(f"{desk}/hooks", {"event": "after_run", "type": "agent", "config": {"name": "charge"}})
        for position, (name, last) in enumerate(
            [("charge", '"complete"'), ("slow", '"agent":"slow","task"')]
        ):
            self.post(
                f"{desk}/entities", {"entity_type": "agent", "entity_ref_id": name, "position": position}
            )
            with self.http.stream(
                "POST", f"{desk}/run/stream", json={"message": "Hi", "session_id": "s"}
            ) as r:
                lines = r.iter_lines()
                self.ids[f"{name} delegation"] = json.loads(next(lines).removeprefix("data:"))["run_id"]
                assert any(last in line for line in lines)
        self.paths += [desk, f"{desk}/hooks", f"/api/orchestrations/runs/{self.ids['charge delegation']}"]

    def teams(self):
        for second in ("quick", "slow"):
            agents = [{"program": "quick"}, {"program": second}]
            body = {"name": "pair", "description": "Agree", "agents": agents, "workingDirectory": "/"}
            team = self.ids[f"{second} team"] = self.post(TEAMS, body)["team"]["id"]
            self.until(f"{TEAMS}/{team}/feed", "<<DONE>>")
        self.post(f"{TEAMS}/{self.ids['quick team']}/disband")
        self.paths += [f"{TEAMS}/{self.ids['quick team']}", f"{TEAMS}/{team}/feed"]


def main():
    with tempfile.TemporaryDirectory() as scratch, LLMockServer() as mock:
        llm, store = Llm(mock), Path(scratch, "new.db")
        shutil.copytree(FOLDER, scratch, dirs_exist_ok=True)
        with ServerProcess(
            Path(scratch, "organism.yaml"), store, env={"MODEL_URL": llm.base_url("openai")}
        ) as server:
            maker = Maker(server.http, llm)
            maker.post("/api/v1/agents/slow/pause")
            for part in (maker.kernel, maker.runs, maker.swarm, maker.orchestrations, maker.teams):
                part()
            maker.half_an_order()
            time.sleep(1)
            replies = {path: server.http.get(path).raise_for_status().json() for path in maker.paths}
        with closing(sqlite3.connect(store)) as db:
            with db:  # A team's record names its workspace, which must not be a folder of one machine.
                db.execute("UPDATE records SET data = replace(data, ?, '.')", [scratch])
            db.execute("VACUUM INTO ?", [str(FOLDER / "journal.db")])
        assert scratch.encode() not in (FOLDER / "journal.db").read_bytes()
    (FOLDER / "said.json").write_text(json.dumps({"ids": maker.ids, "replies": replies}) + "\n")


if __name__ == "__main__":
    main()
