"""The deployment page, followed as written."""

import shlex

import trio

from tests.support.cli import xmlpipeline
from tests.support.manual import ROOT, blocks
from tests.support.server import serving
from xmlpipeline import open_organism

PAGE = "docs/deployment.md"


async def test_the_file_runs_on_a_journal_that_was_copied_as_shown(store, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("DATABASE_URL", store)
    (tmp_path / "organism.yaml").write_text(*blocks(PAGE, "yaml"))
    async with open_organism("organism.yaml", store=".xmlpipeline/shop.db"):
        pass
    _, *words = shlex.split(blocks(PAGE, "sh")[-2])
    assert xmlpipeline(*words).exit_code == 0
    _, *words = shlex.split(blocks(PAGE, "sh")[-1].replace("$DATABASE_URL", store))
    assert (await trio.to_thread.run_sync(xmlpipeline, *words)).exit_code == 0
    async with serving(tmp_path / "organism.yaml") as server:
        [node] = (await server.get("/nodes"))["nodes"]
    table = (ROOT / PAGE).read_text()
    assert [field for field in node if f"`{field}`" not in table] == []
