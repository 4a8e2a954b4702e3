"""The examples of the manual, and examples/research."""

import inspect
import re
import shutil
from pathlib import Path
from urllib.parse import urlsplit

import pytest
import trio
import yaml
from trio.testing import MockClock

from tests.models.providers.strict_servers import SERVERS
from tests.models.shop import NOWHERE, running
from tests.support.server import eventually, serving
from xmlpipeline.config import load_config
from xmlpipeline.testing import ScriptedModel, open_test_organism

ROOT = Path(__file__).parents[2]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(encoding="utf-8"), re.DOTALL)


def defined_by(code):
    names = {"__name__": __name__}
    exec(code, names)
    return names


@pytest.mark.parametrize("page", ["docs/models.md", "docs/mcp.md", "examples/research/README.md"])
def test_the_yaml_examples_load(page, tmp_path):
    (tmp_path / ".env").write_text(
        "MODEL=m\nSMART_MODEL=m\nAZURE_KEY=key-of-azure\nTICKETS_TOKEN=token-of-tickets"
    )
    examples = blocks(page, "yaml")
    assert examples
    for example in examples:
        agents = "" if "agents:" in example else "agents: [{name: a, model: smart}]"
        (tmp_path / "organism.yaml").write_text(example + agents)
        assert load_config(tmp_path / "organism.yaml", offline=True).models


@pytest.mark.parametrize("name", SERVERS)
async def test_each_providers_entry_calls_a_tool_and_answers_with_nothing_refused(
    name, shop, nursery, monkeypatch
):
    entry = yaml.safe_load(blocks("docs/models.md", "yaml")[1])["models"][name]
    server = await SERVERS[name]().start(nursery)
    url = urlsplit(entry.get("base_url", server.root))
    entry["base_url"] = server.url + url.path
    if name in ("openai", "azure", "anthropic"):
        monkeypatch.setattr("xmlpipeline.models.dialect._HOSTED", ("127.0.0.1",))
    for variable in ("MODEL", "AZURE_KEY", entry.get("api_key_env", "MODEL")):
        monkeypatch.setenv(variable, f"value-of-{variable}")
    async with running(shop.config(entry, reply={"sum": "int"})) as organism:
        first = await organism.inject("clerk", {"text": "Add."})
        second = await organism.inject("clerk", {"text": "Again."}, thread_id=first.thread_id)
    assert first.replies == second.replies == [{"sum": 3}]
    assert (server.refusals, shop.calls) == ([], [("add", 1, 2)] * 2)
    sent = server.bodies[-1].get("messages") or server.bodies[-1]["input"]
    assert [turn for turn in sent if turn in server.written] == server.written[: -2 if "api" in entry else -1]


@pytest.mark.parametrize("code", blocks("docs/testing.md", "python"), ids=["script", "time"])
def test_the_example_tests_pass(code, monkeypatch):
    monkeypatch.chdir(ROOT)
    [test] = [value for name, value in defined_by(code).items() if name.startswith("test_")]
    clock = MockClock(autojump_threshold=0)
    trio.run(test, *[clock for _ in inspect.signature(test).parameters], clock=clock)


async def test_the_handler_that_calls_a_model_works():
    [code] = blocks("docs/models.md", "python")
    agent = {"name": "triage", "payload": {"text": "str"}, "handler": defined_by(code)["triage"]}
    model = ScriptedModel({"angry": True}, lambda prompt: prompt.system)
    config = {"models": {"smart": NOWHERE}, "agents": [agent]}
    async with open_test_organism(config, models={"smart": model}) as organism:
        assert (await organism.inject("triage", {"text": "Late!"})).replies == [{"text": "Apologise first."}]


async def test_the_researcher_publishes_once_approved_and_its_tokens_show_in_the_api(
    llm, tmp_path, monkeypatch
):
    folder = shutil.copytree(ROOT / "examples/research", tmp_path / "r", ignore=shutil.ignore_patterns(".*"))
    monkeypatch.setenv("MODEL_URL", llm.base_url())
    llm.call_tool("search", {"words": "Mars"}).call_tool("publish", {"title": "Mars", "body": "Two."}).reply(
        "Two."
    )
    async with serving(load_config(folder / "organism.yaml"), tmp_path) as server:

        async def get(path):
            return (await server.http.get(f"/api/v1/{path}")).json()

        async def pending():
            return (await get("approvals"))["approvals"]

        body = {"to": "researcher", "payload": {"question": "Moons of Mars?"}}
        thread_id = (await server.http.post("/api/v1/inject", json=body)).json()["thread_id"]
        [approval] = await eventually(pending)
        assert not (folder / ".xmlpipeline/notes").exists()
        await server.http.post(f"/api/v1/approvals/{approval['id']}", json={"decision": "approve"})
        assert (await server.organism.pump.finished(thread_id)).status == "completed"
        [usage] = (await get(f"usage?thread_id={thread_id}"))["breakdown"]
    assert [note.read_text() for note in (folder / ".xmlpipeline/notes").iterdir()] == ["# Mars\n\nTwo.\n"]
    assert "Phobos" in llm.heard(1)
    assert (usage["agent"], usage["model"], usage["calls"]) == ("researcher", "smart", 3)
