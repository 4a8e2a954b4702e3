"""The page and the example."""

import json
import os
import shutil

import attrs
import pytest
import trio
import yaml

from tests.patterns.orchestrations import support
from tests.support.manual import ROOT, blocks
from tests.support.server import serving
from xmlpipeline.config import load_config
from xmlpipeline.patterns.orchestrations.api.routes import api
from xmlpipeline.patterns.orchestrations.records import EVENT_NAMES

PAGE = "docs/orchestrations.md"

needs_curl = pytest.mark.skipif(not shutil.which("curl"), reason="curl is not installed")


async def endings(organism, script):
    """The `complete` frames that a shell script prints."""
    async with serving(attrs.evolve(load_config(ROOT / organism), store="memory")) as server:
        script = script.replace("http://127.0.0.1:8765", server.url).replace("curl ", "curl --fail ")
        done = await trio.run_process(
            ["sh", "-ec", script], capture_stdout=True, env=os.environ | {"no_proxy": "*"}
        )
    frames = [
        json.loads(line.partition("data: ")[2])
        for line in done.stdout.decode().split("\n")
        if "data: " in line
    ]
    return support.of(frames, "complete")


@needs_curl
async def test_the_pages_commands_get_an_answer_from_the_sample():
    [ending] = await endings("organism.yaml", blocks(PAGE, "sh")[0])
    assert "HELLO, DAN!" in ending["content"]


@needs_curl
async def test_the_example_does_what_its_readme_says(llm, monkeypatch):
    monkeypatch.setenv("MODEL_URL", llm.base_url("openai"))
    llm.call_tools(("delegate_to_billing", {"task": "INV-8"}), ("delegate_to_shipping", {"task": "PKG-2"}))
    llm.reply("Not yet, and on its way").reply("Leeds")
    script = "".join(blocks("examples/orchestrations/README.md", "sh")[1:])
    paid, denied, *supervised = await endings("examples/orchestrations/organism.yaml", script)
    assert paid["content"] == "INV-7 was paid on 3 March."
    assert denied["error"].endswith("please do not send card numbers")
    assert [ending["content"] for ending in supervised] == ["Not yet, and on its way", "Leeds"]
    assert "PKG-2 is at the depot in Leeds." in llm.heard()


async def test_the_pages_hook_is_accepted_under_its_hosts():
    async with support.running(**yaml.safe_load(blocks(PAGE, "yaml")[0])) as client:
        team = await client.team("sequential")  # It has no entities, so its hook never fires.
        hook = await client.post(f"{team}/hooks", json.loads(blocks(PAGE, "json")[0]))
    assert hook["config"] == {"url": "https://hooks.example.com/alerts", "secret": "***"}


def test_every_route_and_event_is_on_the_page():
    text = (ROOT / PAGE).read_text(encoding="utf-8")
    paths = [route.path.removeprefix(support.ROOT) or support.ROOT for route in api.routes]
    assert [name for name in [*paths, *EVENT_NAMES] if f"`{name}`" not in text] == []
