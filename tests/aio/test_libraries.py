"""Real asyncio libraries against real servers, and the manual's pages as they are written."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
import trio

from tests.support.manual import ROOT, blocks
from tests.support.postgres import run_sql
from tests.support.server import ServerProcess, eventually
from xmlpipeline.client import Client
from xmlpipeline.testing import open_test_organism

SHOP = Path(__file__).parent / "shop"


def write_page(page, folder):
    """Its organism.yaml, and each Python block under the name in its first line."""
    (folder / "organism.yaml").write_text(*blocks(page, "yaml"))
    for code in blocks(page, "python"):
        (folder / re.match(r"# (\S+)", code)[1]).write_text(code)
    return folder / "organism.yaml"


class Supplier:
    """An HTTP server that answers with the path, and counts the connections that are open."""

    open = 0

    async def serve(self, stream):
        self.open += 1
        try:
            async for request in stream:
                path = request.split()[1]
                await stream.send_all(b"HTTP/1.1 200 OK\r\nContent-Length: %d\r\n\r\n%s" % (len(path), path))
        finally:
            self.open -= 1


@pytest.fixture
async def supplier(nursery):
    server = Supplier()
    [listener] = listeners = await trio.open_tcp_listeners(0, host="127.0.0.1")
    await nursery.start(trio.serve_listeners, server.serve, listeners)
    server.url = f"http://127.0.0.1:{listener.socket.getsockname()[1]}"
    return server


async def test_pools_and_sessions_go_through_reloads_under_load(tmp_path, postgres, supplier):
    code, url = (SHOP / "pools.py").read_text(), postgres.new_store().partition("&")[0]
    (tmp_path / "pools.py").write_text(code)
    (file := tmp_path / "organism.yaml").write_text((SHOP / "organism.yaml").read_text())
    versions, sending = [], True

    def connections():
        sql = "SELECT DISTINCT application_name FROM pg_stat_activity WHERE application_name LIKE 'shop %'"
        return [name for [name] in run_sql(url, sql)]

    async def send(client):
        while sending:
            done = await client.inject("order", {"sku": "pear"}, wait=30)
            assert done.error is None
            version, *others = done.replies[0].payload["value"]
            assert others == [version, version, f"/{version.replace(' ', '-')}/pear"]
            versions.append(version)

    server = ServerProcess(
        file, env={"SHOP_DATABASE": url, "SUPPLIER_URL": supplier.url, "PYTHONWARNINGS": "error"}
    )
    with server:
        async with Client(server.url) as client, trio.open_nursery() as load:
            for _ in range(8):
                load.start_soon(send, client)
            for number in (1, 2):
                await eventually(lambda name=f"shop {number}": versions.count(name) >= 16)
                (tmp_path / "pools.py").write_text(code.replace("shop 1", f"shop {number + 1}"))
                await client.reload()
            await eventually(lambda: versions.count("shop 3") >= 16 and connections() == ["shop 3"])
            sending = False
        assert await trio.to_thread.run_sync(server.stop) == 0
        log = (tmp_path / "closed").read_text().splitlines()
        assert sorted(log) == sorted(
            f"shop {n} {name}: 0 in use" for n in "123" for name in ("pool", "engine", "http")
        )
        assert not re.search("Warning|Unclosed|Traceback|failed|did not close", server.output), server.output
    await eventually(lambda: not connections() and not supplier.open)


async def test_the_page_on_resources(tmp_path, supplier):
    env = {"DATABASE_URL": "sqlite://", "SUPPLIER_URL": supplier.url}
    async with open_test_organism(write_page("docs/resources.md", tmp_path), env=env) as organism:
        assert (await organism.inject("price", {"sku": "pear"})).replies == [{"text": "/prices/pear"}]
    await eventually(lambda: not supplier.open)


async def test_the_page_on_asyncio(tmp_path):
    async with open_test_organism(write_page("docs/asyncio.md", tmp_path)) as organism:
        assert (await organism.inject("quote", {"names": ["acme", "bob"]})).replies == [{"value": 3}]


def python(folder, *words, **variables):
    done = subprocess.run(
        [sys.executable, *words],
        cwd=folder,
        env={**os.environ, "PYTHONPATH": str(ROOT), **variables},
        capture_output=True,
        text=True,
        timeout=100,
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def test_the_page_on_fastapi_passes_under_pytest_asyncio(tmp_path):
    write_page("docs/how-to/fastapi.md", tmp_path)
    words = "-m", "pytest", "-p", "pytest_asyncio.plugin", "-W", "error::ResourceWarning"
    assert "2 passed" in python(tmp_path, *words, PYTEST_DISABLE_PLUGIN_AUTOLOAD="1")


def test_the_page_on_agent_frameworks_and_a_graph_that_is_run_again(tmp_path):
    write_page("docs/how-to/agent-frameworks.md", tmp_path)
    (tmp_path / "existing.py").write_text((SHOP / "existing.py").read_text())
    outcome = json.loads(python(tmp_path, "existing.py", LANGSMITH_TRACING="false"))
    assert outcome == {"replies": [{"text": "price: 3, stock: 3"}], "asks": 2, "diverged": 0}
