"""An organism whose voter does what its prompt says, and a client for it."""

from collections import Counter, defaultdict
from contextlib import asynccontextmanager

import trio

from tests.support.server import TIMEOUT, eventually, serving

BALLOT = {"decision": "str?", "answer": "str?", "confidence": "float?", "evidence": "list[str]?"}


def spec(*prompts, run_id="r", executor="voter", **fields):
    """Its agents are a, b, c, ... A prompt may also be a dict of an agent's fields."""
    agents = [
        {"agent_id": chr(97 + n), "executor": executor, **(p if isinstance(p, dict) else {"prompt": p})}
        for n, p in enumerate(prompts)
    ]
    return {"run_id": run_id, "agents": agents, "retry": {"backoff_ms": 0}, **fields}


class Swarm:
    """A prompt is the decisions for each call in turn, as in `fail,Paris`. `wait X` waits for `gates[X]`."""

    def __init__(self):
        self.server = None
        self.heard = []
        self.finished = []
        self.gates = defaultdict(trio.Event)

    @property
    def calls(self):
        return Counter(payload.agent_id for payload in self.heard)

    async def vote(self, payload, ctx):
        turns = payload.prompt.split(",")
        decision = turns[min(self.calls[payload.agent_id], len(turns) - 1)]
        self.heard.append(payload)
        if decision.startswith("wait "):
            decision = decision.removeprefix("wait ")
            await self.gates[decision].wait()
        if decision == "fail":
            raise ValueError("no idea")
        self.finished.append(payload.agent_id)
        return {"decision": decision, "confidence": 0.9, "evidence": ["atlas"]}

    async def post(self, path, body=None, status=200):
        reply = await self.server.http.post(f"/api/{path}", json=body)
        assert (reply.status_code, reply.json()["ok"]) == (status, status == 200), reply.text
        return reply.json()

    async def get(self, what, run_id="r", **query):
        return (await self.server.http.get(f"/api/run/{what}/{run_id}", params=query)).json()[what]

    async def start(self, spec):
        return await self.post("run/submit", {"kickoff": True, "spec": spec})

    async def counts(self, run_id="r"):
        return {state: n for state, n in (await self.get("watch", run_id))["counts"].items() if n}

    async def until_counts(self, **wanted):
        async def reached():
            return await self.counts() == wanted

        await eventually(reached)

    async def result(self, run_id="r"):
        thread_id = (await self.get("watch", run_id))["thread_id"]
        assert (await self.server.organism.pump.finished(thread_id, TIMEOUT)).status != "active"
        return await self.get("result", run_id)

    async def run(self, spec):
        await self.start(spec)
        return await self.result(spec["run_id"])

    async def knowledge(self, **query):
        return (await self.post("knowledge/export", query))["knowledge"]["records"]


@asynccontextmanager
async def serving_swarm(store="memory", voter=None, agents=(), **config):
    swarm = Swarm()
    payload = {"prompt": "str", "agent_id": "str", "profile": "str", "inputs": "dict[str, str]"}
    agent = {"name": "voter", "handler": swarm.vote, "payload": payload, "reply": BALLOT, **(voter or {})}
    config = {"organism": {"grace": 0}, "store": store, "agents": [agent, *agents], **config}
    async with serving(config) as swarm.server:
        yield swarm


def steps(result, *fields):
    return [tuple(step[field] for field in fields) for step in result["steps"]]
