"""An organism with a template of two tasks, and a client for its runs."""

from contextlib import asynccontextmanager
from pathlib import Path

from llmock.scenarios import Match, Reply, ToolCall

from tests.support.server import TIMEOUT, eventually, serving

HERE = Path(__file__).parent
RESEARCH = "Research {topic} focusing on recent developments in {year}"
SUMMARY = "Write a concise executive summary of the research"
INPUTS = {"topic": "AI safety", "year": "2025"}
MODELS = ("sonnet", "haiku", "left", "right")


def tool(name, payload=None, **more):
    fields = {"payload": payload} if payload else {}
    return {"name": name, "description": f"The {name}", "handler": f"run_tools.{name}", **fields, **more}


def config(llm, runs=None, **sections):
    llm.tool_mode("off")
    template = [
        {"name": "researcher", "description": RESEARCH, "tools": ["calculator", "gate"]},
        {"description": SUMMARY},
    ]
    return {
        "models": {name: llm.alias(model=name) for name in MODELS},
        "agents": [
            tool("web_search", {"query": "str"}),
            tool("calculator", {"question": "str"}),
            tool("gate", {"name": "str"}, stateless=True),
            tool("pay", {"receipt": "str"}, approval=True),
            tool("double", {"number": "int"}),
            tool("login", payload_class="run_tools.Login"),
            {"name": "poet", "payload": {"text": "str"}, "model": "haiku", "prompt": "Rhyme."},
        ],
        "runs": {"model": "sonnet", "tasks": template, **(runs or {})},
        **sections,
    }


def hold_at(llm, name, model="*"):
    """Have the model's next reply call the gate, where its task stays until `Client.open`."""
    llm.add(Reply(tool_calls=(ToolCall("gate", {"name": name}),), match=Match(model=model)))


def task(name, *context, **fields):
    return {"name": name, "description": f"Do {name}", "context": list(context), **fields}


def outputs(run):
    return [each["output"] for each in run.get("tasks", run.get("outputs"))]


class Client:
    def __init__(self, server):
        self.server = server

    async def get(self, path, status=200):
        return self._json(await self.server.http.get(f"/api{path}"), status)

    async def post(self, path, body=None, status=200):
        return self._json(await self.server.http.post(f"/api{path}", json=body), status)

    async def submit(self, **body):
        return await self.post("/runs", body, 202)

    async def detail(self, run, status=200):
        return await self.get(f"/runs/{run['runId']}", status)

    async def steer(self, run, action, body=None, status=200):
        return await self.post(f"/runs/{run['runId']}/{action}", body, status)

    async def ended(self, run):
        assert (await self.server.organism.pump.finished(run["threadId"], TIMEOUT)).status != "active"
        return await self.detail(run)

    async def complete(self, **body):
        return await self.ended(await self.submit(**body))

    async def held(self, run, *names):
        async def waiting():
            return set(names) <= set(await self.server.organism.journal.waits(run["threadId"]))

        await eventually(waiting)

    async def open(self, run, name):
        await self.server.post(f"/threads/{run['threadId']}/signals/{name}", {})

    async def review(self, run):
        async def pending():
            return (await self.get(f"/reviews?runId={run['runId']}"))["reviews"]

        return (await eventually(pending))[0]

    async def decide(self, review, decision, status=200, **more):
        return await self.post(f"/reviews/{review['reviewId']}", {"decision": decision, **more}, status)

    async def stream(self, run, query=""):
        async with self.server.events(f"/api/runs/{run['runId']}/events{query}") as reader:
            return await reader.rest()

    @staticmethod
    def _json(response, status):
        assert response.status_code == status, response.text
        return response.json()


@asynccontextmanager
async def running(llm, runs=None, **sections):
    async with serving(config(llm, runs, **sections), HERE) as server:
        yield Client(server)
