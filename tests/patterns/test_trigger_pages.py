"""The how-to pages of schedules and webhooks, followed as written."""

import shlex
from functools import partial

import pytest
import trio

from tests.support.cli import xmlpipeline
from tests.support.manual import blocks
from tests.support.server import serving


def follow(page, module, folder):
    """Write the page's files, and return its test."""
    source, test = blocks(f"docs/how-to/{page}", "python")
    (folder / module).write_text(source)
    (folder / "organism.yaml").write_text(*blocks(f"docs/how-to/{page}", "yaml"))
    names = {}
    exec(test, names)
    return next(value for name, value in names.items() if name.startswith("test_"))


@pytest.mark.parametrize(("page", "module"), [("nightly-job.md", "reports.py"), ("webhook.md", "shop.py")])
async def test_the_page_s_own_test_passes(page, module, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    await follow(page, module, tmp_path)()


async def test_the_commands_of_the_nightly_job(tmp_path):
    follow("nightly-job.md", "reports.py", tmp_path)
    [commands] = blocks("docs/how-to/nightly-job.md", "sh")
    async with serving(tmp_path / "organism.yaml") as server:
        run = partial(xmlpipeline, env={"XMLPIPELINE_URL": server.url})
        done = [await trio.to_thread.run_sync(run, *shlex.split(line)[1:]) for line in commands.splitlines()]
        [thread] = (await server.get("/threads"))["threads"]
    listed, started, paused, resumed = (each.stdout for each in done)
    assert "0 2 * * * Europe/Berlin" in listed
    assert (started, paused) == (f"Started {thread['id']}\n", "Paused nightly\n")
    assert resumed.startswith("Resumed nightly; next at 2")
