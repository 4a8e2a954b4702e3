"""The examples in the server's pages, run against the sample organism."""

import re
import shlex
import shutil
from pathlib import Path

import attrs
import pytest
import trio
import yaml

from tests.support.server import serving
from xmlpipeline.config import load_config
from xmlpipeline.server.agentserver import api

ROOT = Path(__file__).parents[2]


def examples(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / "docs" / page).read_text(), re.DOTALL)


def sample():
    return serving(attrs.evolve(load_config(ROOT / "organism.yaml"), store="memory"))


@pytest.mark.skipif(not shutil.which("curl"), reason="curl is not installed")
async def test_each_curl_command_succeeds():
    commands = "".join(examples("api.md", "sh")).splitlines()
    async with sample() as server:
        for command in commands:
            words = shlex.split(command.replace("localhost:8765", server.url))
            await trio.run_process([*words, "--fail", "--noproxy", "*"], capture_stdout=True)
        assert (await server.get("/threads"))["total"] == sum("/inject" in line for line in commands) > 0


async def test_the_socket_example_sees_its_thread_complete():
    [source] = examples("websocket.md", "python")
    names = {}
    exec(source, names)
    async with sample() as server:
        assert await names["greet"](f"ws://127.0.0.1:{server.port}/ws") == "completed"


async def test_the_security_example_asks_for_its_key(monkeypatch):
    monkeypatch.setenv("OPS_KEY", "a" * 64)
    monkeypatch.setenv("JWT_SECRET", "b" * 64)
    [source] = examples("security.md", "yaml")
    async with serving(yaml.safe_load(source)) as server:
        assert (await server.http.get("/api/v1/agents")).status_code == 401
        assert (await server.http.get("/api/v1/agents", headers={"X-API-Key": "a" * 64})).status_code == 200


def test_every_route_is_on_the_page():
    page = (ROOT / "docs" / "api.md").read_text()
    paths = {route.path.removeprefix("/api/v1") for route in api.routes if route.path.startswith("/api/v1")}
    assert [path for path in paths if f"`{path}`" not in page and f"/api/v1{path} " not in page] == []
