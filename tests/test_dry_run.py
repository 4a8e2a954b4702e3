"""A reload's dry run."""

import os
import shlex
import sys
from functools import partial

import pytest
import trio

from tests.cluster.rig import nodes
from tests.support.cli import xmlpipeline
from tests.support.manual import blocks
from tests.support.server import eventually, serving
from xmlpipeline import open_organism
from xmlpipeline.client import Client, ClientError
from xmlpipeline.errors import Invalid, Unavailable
from xmlpipeline.journal import unfinished
from xmlpipeline.reloading import dry_run
from xmlpipeline.server.agentserver import topology

DRY_RUN = "/api/v1/organism/reload?dry_run=true"

FILE = """
organism: {name: shop, grace: 0}
resources: {log: dry_shop.open_log}
agents:
  - {name: pay, handler: dry_shop.pay, approval: true}
  - {name: front, handler: dry_shop.front, peers: [quote], payload: {text: str}}
  - {name: counter, handler: dry_shop.counter, payload: {text: str}}
  - {name: quote, handler: dry_shop.quote, payload: {text: str}}
  - {name: old, handler: dry_shop.quote, payload: {text: str}}
"""
CODE = """
import os, pathlib, attrs, xmlpipeline

print("imported")

@attrs.frozen
class Payment:
    pin: xmlpipeline.Secret

@attrs.frozen
class Price:
    euros: int = 3

@attrs.frozen
class Stock:
    count: int = 1

def open_log():
    with pathlib.Path(__file__).with_name("opened").open("a") as file:
        print("version 1", file=file, flush=True)
        yield file

async def pay(payment: Payment, ctx):
    pass

async def quote(payload, ctx):
    return Price()

async def front(payload, ctx):
    await ctx.ask("quote", payload)
    await ctx.wait_for("go")

async def counter(payload, ctx):
    await ctx.once("count", Stock)
    await ctx.wait_for("go")
"""


@pytest.fixture
def file(tmp_path):
    (tmp_path / "dry_shop.py").write_text(CODE)
    (path := tmp_path / "organism.yaml").write_text(FILE)
    return path


def edit(path, *pairs):
    text = path.read_text()
    for old, new in pairs:
        assert old in text
        text = text.replace(old, new)
    path.write_text(text)


async def test_it_lists_what_the_next_start_refuses_and_changes_nothing(file, sqlite_store, monkeypatch):
    store = sqlite_store
    monkeypatch.setattr(unfinished, "PAGE_SIZE", 2)
    async with open_organism(file, store=store) as organism, serving(organism) as server:
        sent = [await server.inject("pay", {"pin": "pin-8842"})]
        sent += [await server.inject(to, {"text": "hi"}) for to in ("front", "counter")]
        sent += [await server.inject(to, {"text": "hi"}, after=3600) for to in ("old", "quote")]
        for message in sent[1:3]:
            await eventually(partial(organism.journal.waits, message["thread_id"]))
        edit(file, ("name: old", "name: new"), ("shop, grace: 0}", "shop, grace: 0}\nserver: {port: 9}"))
        edit(
            file.with_name("dry_shop.py"),
            ("xmlpipeline.Secret", "int"),
            ("euros: int = 3", "cents: int"),
            ("Stock", "Shelf"),
            ("version 1", "version 2"),
            ('print("imported")', 'print("imported"); os.environ["DRY_SHOP"] = "imported"'),
        )
        file.with_name(".env").write_text("DRY_SHOP=from-the-file")
        before = organism.pump.registry, sys.modules["dry_shop"], organism.pump.seq

        answer = (await server.http.post(DRY_RUN)).json()

        assert (organism.pump.registry, sys.modules["dry_shop"], organism.pump.seq) == before
        assert "DRY_SHOP" not in os.environ
        assert file.with_name("opened").read_text() == "version 1\n"
        assert (await server.get("/audit"))["entries"] == []
        broken = answer.pop("would_break")
        assert [(each["message_id"], each["to"], each["status"], each["begun"]) for each in broken] == [
            (sent[0]["message_id"], "pay", "held", False),
            (sent[1]["message_id"], "front", "queued", True),
            (sent[2]["message_id"], "counter", "queued", True),
            (sent[3]["message_id"], "old", "scheduled", False),
        ]
        assert "8842" not in broken[0]["reason"]
        assert broken[3]["reason"] == "the agent old is no longer in the organism"
        assert [answer.pop(name) for name in ("would_break_total", "checked", "unchecked")] == [4, 5, 0]

        edit(file.with_name("dry_shop.py"), ('; os.environ["DRY_SHOP"] = "imported"', ""))
        file.with_name(".env").unlink()
        assert await server.post("/organism/reload") == answer
        assert (answer["added"], answer["changed"], answer["needs_restart"]) == (
            ["new"],
            ["pay"],
            ["server.port"],
        )
    async with open_organism(file, store=store) as organism:
        threads = [await organism.pump.finished(each["thread_id"]) for each in broken[:3]]
        assert [thread.status for thread in threads] == ["error"] * 3
        assert "no longer fits" in threads[0].error and "no longer fits" in broken[0]["reason"]
        for thread, each in zip(threads[1:], broken[1:3], strict=True):
            assert each["reason"] in thread.error


async def test_it_sees_the_messages_of_other_nodes_and_tells_them_nothing(file, postgres_store, monkeypatch):
    monkeypatch.setattr(dry_run, "MAX_LISTED", 2)
    async with nodes(postgres_store, "ab", lambda _: file) as (a, b):
        sent = [await b.inject("counter", {"text": "hi"})]
        sent += [await b.inject("old", {"text": "hi"}, after=3600) for _ in range(2)]
        await eventually(partial(b.organism.journal.waits, sent[0]["thread_id"]))
        edit(file, ("name: old", "name: new"))
        edit(file.with_name("dry_shop.py"), ("Stock", "Shelf"))
        told = []
        for name in b.organism.pump.services:
            b.organism.pump.services[name] = partial(told.append, name)
        found = await a.organism.dry_run_reload()
        assert [each.message_id for each in found.would_break] == [each["message_id"] for each in sent[:2]]
        assert (found.would_break_total, told) == (3, [])
        assert "old" in a.organism.pump.registry.agents and "old" in b.organism.pump.registry.agents


async def test_files_that_do_not_load_are_refused_as_by_a_reload(file):
    async with open_organism(file, store="memory") as organism, serving(organism) as server:
        edit(file, ("dry_shop.counter", "dry_shop.conter"))
        tried, real = [await server.http.post(path) for path in (DRY_RUN, DRY_RUN.replace("true", "false"))]
        assert (tried.status_code, tried.json()) == (real.status_code, real.json())
        assert "conter" in tried.text

        edit(file.with_name("dry_shop.py"), ('print("imported")', "os._exit(7)"))
        with pytest.raises(Invalid, match=r"ended the process .* \(code 7\)"):
            await organism.dry_run_reload()


async def test_a_slip_in_the_query_is_no_real_reload(file):
    async with open_organism(file, store="memory") as organism, serving(organism) as server:
        before = organism.pump.registry
        for query in ("dry_run", "dry_run=", "dry_run=maybe", "dryrun=true", "dry-run=true", "dryRun=1"):
            assert (await server.http.post(f"/api/v1/organism/reload?{query}")).status_code == 400, query
        assert organism.pump.registry is before


async def test_it_ends_on_time_and_says_what_it_has_not_tried(file, monkeypatch):
    async def out_of_time(pump, result, page, reasons):
        if result.checked:
            scopes[0].deadline = 0
            await trio.sleep_forever()
        await add(pump, result, page, reasons)

    def move_on_at(deadline):
        scopes.append(trio.CancelScope(deadline=deadline))
        return scopes[-1]

    add, scopes = dry_run._add, []
    async with open_organism(file, store="memory") as organism:
        for _ in range(3):
            await organism.inject("old", {"text": "hi"}, after=3600, wait=0)
        with monkeypatch.context() as patch:
            patch.setattr(unfinished, "PAGE_BYTES", 1)
            patch.setattr(dry_run, "_add", out_of_time)
            patch.setattr(trio, "move_on_at", move_on_at)
            found = await organism.dry_run_reload()
        assert (found.would_break, found.checked, found.unchecked) == ([], 1, 2)
        assert not found.changes.sources_changed

        edit(file.with_name("dry_shop.py"), ('print("imported")', "import time; time.sleep(1000)"))
        monkeypatch.setattr(dry_run, "TIMEOUT", 0.2)
        with pytest.raises(Unavailable, match=r"had not loaded after 0\.2 s"):
            await organism.dry_run_reload()


async def test_the_page_on_changing_code(tmp_path):
    async def shell(line, code=0):
        result = await trio.to_thread.run_sync(xmlpipeline, *shlex.split(line)[1:], "--url", server.url)
        assert result.exit_code == code, result.output
        return result.stdout

    page = "docs/how-to/change-code.md"
    first, required, defaulted = blocks(page, "python")
    inject, try_it, both = blocks(page, "sh")
    (tmp_path / "organism.yaml").write_text(*blocks(page, "yaml"))
    (module := tmp_path / "refunds.py").write_text(first)
    async with serving(tmp_path / "organism.yaml") as server:
        await shell(inject)
        [held] = (await server.get("/approvals"))["approvals"]
        edit(module, ("    order: str\n", f"    order: str\n{required}"))
        shown = (await shell(try_it, 5)).replace(held["thread_id"], "THREAD").replace(held["id"], "MESSAGE")
        assert [shown] == blocks(page, "text")
        edit(module, (required, defaulted))
        assert "0 of 1" in "".join([await shell(line) for line in both.splitlines()])
        await server.post(f"/approvals/{held['id']}", {"decision": "approve"})
        assert (await server.finished_thread(held["thread_id"]))["status"] == "completed"


async def test_the_client_asks_no_older_server_which_would_reload(file, monkeypatch):
    async with open_organism(file, store="memory") as organism, serving(organism) as server:
        monkeypatch.setattr(topology, "describe", lambda *_: {"paths": {}})
        async with Client(server.url) as client:
            with pytest.raises(ClientError, match="too old"):
                await client.reload(dry_run=True)
