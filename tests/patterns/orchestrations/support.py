"""An organism of small agents, and a client for its orchestrations."""

import json
import shutil
from contextlib import asynccontextmanager
from pathlib import Path

from tests.support.server import eventually, serving

HERE = Path(__file__).parent
ROOT = "/api/orchestrations"


def agent(name, payload=None, **more):
    shape = {} if "payload_class" in more else {"payload": payload or {"text": "str"}}
    return {"name": name, "description": f"The {name}", "handler": f"team_agents.{name}", **shape, **more}


def config(llm=None, hosts=("127.0.0.1",), **sections):
    agents = [
        agent("billing", {"question": "str", "account": "str?"}),
        *map(agent, ["shout", "broken", "gate", "tally"]),
        agent("double", {"number": "int"}),
        agent("login", payload_class="team_agents.Login"),
        agent("guard", {"agent": "str"}, reply={"action": "str", "reason": "str"}),
    ]
    if llm is not None:
        llm.tool_mode("off")
        sections.setdefault("models", {name: llm.alias(model=name) for name in ("boss", "clerk")})
        agents.append({"name": "poet", "payload": {"topic": "str"}, "model": "clerk", "prompt": "Rhyme."})
        agents.append(agent("patron", peers=["poet"]))
    return {"agents": agents, "orchestrations": {"webhook_hosts": list(hosts)}, **sections}


def written(folder, settings):
    shutil.copy(HERE / "team_agents.py", folder)
    (folder / "organism.yaml").write_text(json.dumps(settings))
    return folder / "organism.yaml"


def of(frames, name, *keys):
    """The frames of one name; or of each, the value of one key or a tuple of several."""
    found = [frame for frame in frames if frame["event"] == name]
    if len(keys) == 1:
        return [frame[keys[0]] for frame in found]
    return [tuple(frame[key] for key in keys) for frame in found] if keys else found


class Client:
    def __init__(self, server, http=None):
        self.server = server
        self.http = http or server.http

    async def send(self, method, path, body=None, status=200):
        response = await self.http.request(method, ROOT + path, json=body)
        assert response.status_code == status, response.text
        assert response.is_success or list(response.json()) == ["error"]
        return response.json()

    async def get(self, path, status=200):
        return await self.send("GET", path, status=status)

    async def post(self, path, body, status=201):
        return await self.send("POST", path, body, status)

    async def refused(self, path, body, status=400):
        return (await self.post(path, body, status))["error"]

    async def team(self, strategy, *agents, **fields):
        """The path of a new orchestration."""
        path = "/" + (await self.post("", {"name": "Team", "strategy": strategy, **fields}))["id"]
        for name in agents:
            await self.entity(path, name)
        return path

    async def entity(self, team, name, **fields):
        return await self.post(f"{team}/entities", {"entity_type": "agent", "entity_ref_id": name, **fields})

    async def hook(self, team, event, config, **fields):
        kind = "webhook" if "url" in config else "agent"
        return await self.post(f"{team}/hooks", {"event": event, "type": kind, "config": config, **fields})

    def stream(self, team, message="Hello", **fields):
        return self.server.events(f"{ROOT}{team}/run/stream", "POST", json={"message": message, **fields})

    async def run(self, team, message="Hello", **fields):
        async with self.stream(team, message, **fields) as reader:
            return await reader.rest()

    async def result(self, frames):
        return await self.get(f"/runs/{frames[0]['run_id']}")

    async def ended(self, frames):
        async def finished():
            run = await self.result(frames)
            return run["status"] != "running" and run

        return await eventually(finished)

    async def steer(self, frames, action):
        reply = await self.http.post(f"/api/v1/threads/{frames[0]['thread_id']}/{action}", json={})
        assert reply.is_success, reply.text


@asynccontextmanager
async def running(llm=None, **sections):
    async with serving(config(llm, **sections), HERE) as server:
        yield Client(server)
