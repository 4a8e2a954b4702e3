"""An organism with every pattern, and for each route a request that it must accept."""

import time
import uuid
from functools import cached_property
from pathlib import Path

from tests.support.server import TIMEOUT
from xmlpipeline import Inject

TEXT = {"text": "x"}
ORCHESTRATIONS = "/api/orchestrations"
TEAMS = "/api/ensemble/teams"
TEAM = {"name": "crew", "description": "Talk", "agents": [{"program": "mute"}]}
ENTITY = {"entity_type": "agent", "entity_ref_id": "echo"}
HOOK = {"event": "after_run", "type": "agent", "config": {"name": "echo"}}


def on_news(request):
    return Inject("echo", TEXT)


def everything(llm):
    """Nothing in it can reach further than the mock model and the file's own folder."""

    def agent(name, handler, **settings):
        return {"name": name, "handler": f"tests.server.organisms.{handler}", **settings}

    agents = [agent("echo", "echo"), agent("flaky", "fail_once"), agent("guarded", "echo", approval=True)]
    filer = agent("filer", "announce", schema=str(Path(__file__).with_name("note.xsd")))
    return {
        "organism": {"grace": 0},
        "store": "memory",
        "server": {"rate_limit": {"requests": 10_000_000}},
        "models": {"smart": llm.alias()},
        "agents": [*({**each, "payload": {"text": "str"}} for each in agents), filer],
        "runs": {"max_concurrent": 100_000, "tasks": [{"name": "draft", "description": "Write"}]},
        "swarm": {"profiles": {"careful": {"temperature": 0}}},
        "orchestrations": {"webhook_hosts": []},
        "schedules": [
            {"name": "yearly", "cron": "@yearly", "to": "echo", "payload": TEXT, "overlap": "allow"}
        ],
        "webhooks": [{"name": "news", "function": "tests.server.seeds.on_news"}],
        "mcp_server": {"agents": ["echo"]},
        "teams": {
            "roots": ["."],
            "programs": {"mute": {"command": ["true"]}, "broken": {"command": ["false"]}},
        },
    }


def vote(executor="echo"):
    voters = [{"agent_id": "one", "executor": executor, "prompt": "Yes?"}]
    return {"run_id": str(uuid.uuid4()), "agents": voters, "retry": {"max_attempts": 1}}


class Seeds:
    """The ids of real things, each made when it is first asked for. `http` is a blocking client."""

    def __init__(self, http):
        self._http = http

    def _post(self, path, body):
        return self._http.post(path, json=body).raise_for_status()

    def _once_there(self, path, find):
        deadline = time.monotonic() + TIMEOUT
        while not (found := find(self._http.get(path).json())):
            assert time.monotonic() < deadline, path
            time.sleep(0.01)
        return found

    def _counted(self, executor):
        run_id = self._post("/api/run/submit", {**vote(executor), "kickoff": True}).json()["run_id"]
        self._once_there(f"/api/run/watch/{run_id}", lambda reply: reply["watch"]["finished_at"])
        return run_id

    @cached_property
    def held(self):
        return self._post("/api/v1/inject", {"to": "guarded", "payload": TEXT}).json()

    @cached_property
    def scheduled(self):
        sent = self._post("/api/v1/inject", {"to": "guarded", "payload": TEXT, "after": "1d"}).json()
        return {"id": sent["thread_id"], "message_id": sent["message_id"]}

    @cached_property
    def failed_thread(self):
        return self._post("/api/v1/inject", {"to": "flaky", "payload": TEXT, "wait": True}).json()[
            "thread_id"
        ]

    @cached_property
    def review(self):
        tasks = [{"name": "draft", "description": "Write", "review": {}}]
        run_id = self._post("/api/runs", {"tasks": tasks}).json()["runId"]
        return self._once_there(f"/api/reviews?runId={run_id}", lambda reply: reply["reviews"])[0]

    @cached_property
    def new_vote(self):
        return self._post("/api/run/submit", vote()).json()["run_id"]

    @cached_property
    def won_vote(self):
        return self._counted("echo")

    @cached_property
    def failed_vote(self):
        return self._counted("flaky")

    @cached_property
    def orchestration(self):
        return self._post(ORCHESTRATIONS, {"name": "desk", "strategy": "sequential"}).json()["id"]

    @cached_property
    def entity(self):
        return self._post(f"{ORCHESTRATIONS}/{self.orchestration}/entities", ENTITY).json()["id"]

    @cached_property
    def hook(self):
        return self._post(f"{ORCHESTRATIONS}/{self.orchestration}/hooks", HOOK).json()["id"]

    @cached_property
    def turn(self):
        """The last answer of a session in which an entity and a hook took part."""
        assert self.entity and self.hook
        path = f"{ORCHESTRATIONS}/{self.orchestration}"
        self._post(f"{path}/run/stream", {"message": "Help"})
        session_id = self._http.get(f"{path}/sessions").json()["sessions"][0]["session_id"]
        answer = self._http.get(f"{path}/sessions/{session_id}/messages").json()["messages"][-1]
        return {"id": self.orchestration, "session_id": session_id, "run_id": answer["run_id"]}

    @cached_property
    def team(self):
        return self._post(TEAMS, TEAM).json()["team"]["id"]

    @cached_property
    def failed_team(self):
        team_id = self._post(TEAMS, {**TEAM, "agents": [{"program": "broken"}]}).json()["team"]["id"]
        self._once_there(f"{TEAMS}/{team_id}", lambda reply: reply["team"]["status"] == "failed")
        return team_id

    @cached_property
    def paused_team(self):
        return self._post(f"{TEAMS}/{self.team}/pause", None).json()["team"]["id"]


PARAMETERS = {
    "/api/v1/agents/{name}/schema/": lambda seeds: {"name": "filer", "file": "xml.xsd"},
    "/api/v1/agents/": lambda seeds: {"name": "echo"},
    "/api/v1/threads/{id}/retry": lambda seeds: {"id": seeds.failed_thread},
    "/api/v1/threads/{id}/dismiss": lambda seeds: {"id": seeds.failed_thread},
    "/api/v1/threads/{id}/messages/": lambda seeds: seeds.scheduled,
    "/api/v1/threads/{id}/steps/": lambda seeds: seeds.scheduled,
    "/api/v1/threads/": lambda seeds: {"id": seeds.held["thread_id"], "name": "go"},
    "/api/v1/approvals/": lambda seeds: {"id": seeds.held["message_id"]},
    "/api/v1/schedules/": lambda seeds: {"name": "yearly"},
    "/hooks/": lambda seeds: {"name": "news"},
    "/api/runs/": lambda seeds: {"id": seeds.review["runId"]},
    "/api/reviews/": lambda seeds: {"id": seeds.review["reviewId"]},
    "/api/tools/": lambda seeds: {"name": "echo"},
    "/api/run/kickoff/": lambda seeds: {"run_id": seeds.new_vote},
    "/api/run/cancel/": lambda seeds: {"run_id": seeds.new_vote},
    "/api/run/retry/": lambda seeds: {"run_id": seeds.failed_vote},
    "/api/run/": lambda seeds: {"run_id": seeds.won_vote},
    ORCHESTRATIONS: lambda seeds: {**seeds.turn, "eid": seeds.entity, "hook_id": seeds.hook},
    TEAMS + "/{id}/resume": lambda seeds: {"id": seeds.paused_team},
    TEAMS + "/{id}/retry": lambda seeds: {"id": seeds.failed_team},
    TEAMS: lambda seeds: {"id": seeds.team},
    "/console/": lambda seeds: {"path": "connection.js"},
}
"""By the first of these with which a route's path starts."""

BODIES = {
    "POST /api/v1/inject": {"to": "echo", "payload": TEXT},
    "POST /api/v1/inject/batch": {"messages": [{"to": "echo", "payload": TEXT}]},
    "POST /api/v1/agents/{name}/ag-ui": {
        "threadId": "chat",
        "runId": "1",
        "messages": [{"id": "1", "role": "user", "content": "Hi"}],
    },
    "POST /mcp": {"jsonrpc": "2.0", "id": 1, "method": "tools/list"},
    "POST /api/v1/approvals/{id}": {"decision": "approve"},
    "POST /api/runs/{id}/model": {"model": "smart"},
    "POST /api/runs/{id}/inject": {"content": "Be brief"},
    "POST /api/reviews/{id}": {"decision": "CONTINUE"},
    "POST /api/tools/{name}/invoke": {"input": "x"},
    "POST /api/run/submit": vote(),
    "POST /api/knowledge/export": {"task_type": "generic.v1"},
    f"POST {ORCHESTRATIONS}": {"name": "desk"},
    f"POST {ORCHESTRATIONS}/{{id}}/entities": ENTITY,
    f"POST {ORCHESTRATIONS}/{{id}}/hooks": HOOK,
    f"POST {ORCHESTRATIONS}/{{id}}/run/stream": {"message": "Help"},
    f"POST {TEAMS}": TEAM,
    f"POST {TEAMS}/{{id}}": {"content": "Hello"},
}
"""For the routes to which `{}` will not do."""


def real_parameters(path, seeds):
    if "{" not in path:
        return {}
    known = next(find for start, find in PARAMETERS.items() if path.startswith(start))(seeds)
    return {name: value for name, value in known.items() if f"{{{name}}}" in path}
