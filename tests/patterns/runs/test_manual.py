"""The page and the example."""

import re
import shlex
import shutil
from pathlib import Path

import attrs
import pytest
import trio
import yaml

from tests.patterns.runs.support import Client
from tests.support.server import serving
from xmlpipeline.config import load_config
from xmlpipeline.patterns.runs.api.base import api

ROOT = Path(__file__).parents[3]
EXAMPLE = ROOT / "examples" / "runs" / "organism.yaml"
PAGE = (ROOT / "docs" / "runs.md").read_text()


def block(language):
    return re.search(rf"```{language}\n(.*?)```", PAGE, re.DOTALL)[1]


async def test_the_example_reaches_its_review_and_completes(llm, monkeypatch):
    monkeypatch.setenv("MODEL_URL", llm.base_url("openai"))
    llm.reply("Facts").reply("A case", times=2).call_tool("word_count", {"text": "Do it now"}).reply("Do it")
    async with serving(attrs.evolve(load_config(EXAMPLE), store="memory")) as server:
        client = Client(server)
        run = await client.submit(inputs={"topic": "a four-day week"})
        await client.decide(await client.review(run), "CONTINUE")
        run = await client.ended(run)
    assert (run["status"], run["workflow"], run["tasks"][3]["output"]) == ("COMPLETED", "PARALLEL", "Do it")
    assert llm.heard().endswith("\n3")


@pytest.mark.skipif(not shutil.which("curl"), reason="curl is not installed")
async def test_each_curl_command_succeeds_on_the_pages_template(llm):
    agents = yaml.safe_load(await trio.Path(EXAMPLE).read_text())["agents"]
    config = {"models": {"smart": llm.alias()}, "agents": agents, **yaml.safe_load(block("yaml"))}
    async with serving(config, EXAMPLE.parent) as server:
        for command in block("sh").splitlines():
            words = shlex.split(command.replace("localhost:8765", server.url))
            await trio.run_process([*words, "-s", "--fail", "--noproxy", "*"], capture_stdout=True)
        client = Client(server)
        runs = (await client.get("/runs"))["runs"]
        assert len(runs) == 3
        await client.ended(runs[0])
        for run in runs[1:]:
            await client.review(run)


def test_every_route_is_on_the_page():
    assert [route.path for route in api.routes if f"`{route.path}`" not in PAGE] == []
