"""What terminals, service managers, log collectors and backups do to a real process."""

import json
import os
import signal
import sqlite3
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest
import trio

from tests.cli.test_run import inject, wait_until
from tests.support.cli import xmlpipeline
from tests.support.server import TIMEOUT, ServerProcess
from xmlpipeline import open_organism
from xmlpipeline.config import config_from_mapping

CODE = """
import logging, os, pathlib, subprocess, time, trio
HERE = pathlib.Path(__file__).parent
log = logging.getLogger(__name__)
logging.basicConfig(filename=HERE / "own.log", format="%(agent)s %(thread_id)s %(message)s")
(HERE / "shop").write_bytes(os.environb.get(b"SHOP", b""))

def say(payload, ctx):
    log.info("said %s", payload["text"], extra={"order": {"id": 7}})

async def relay(payload, ctx):
    if payload["text"] == "wait":
        await ctx.wait_for("go")

def crunch(payload, ctx):
    if not (worker := os.fork()):
        time.sleep(60)
        os._exit(0)
    return {"text": str(worker)}

def run_child():
    if not (HERE / "again").exists():
        subprocess.run(["sh", "-c", "echo $$ >> children; exec sleep 60"], cwd=HERE, check=True)

async def convert(payload, ctx):
    if payload["text"] == "once":
        await ctx.once("convert", run_child)
    else:
        await trio.to_thread.run_sync(run_child)
"""
AGENTS = "agents:\n" + "".join(
    f"  - {{name: {name}, description: First, payload: {{text: str}}, handler: work.{name}}}\n"
    for name in ("say", "relay", "crunch", "convert")
)


ASCII_LOCALE = {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    folder = tmp_path_factory.mktemp("deployed")
    (folder / "work.py").write_text(CODE)
    (folder / ".env").write_text("DB_PASSWORD=hunter22\nSHOP=Café\n", encoding="utf-8")
    (folder / "organism.yaml").write_text(AGENTS)
    flags = ["--log-level", "info", "--log-format", "json"]
    with ServerProcess(folder / "organism.yaml", env=ASCII_LOCALE, arguments=flags) as process:
        yield process


def thread_of(server, thread_id):
    return server.http.get(f"/api/v1/threads/{thread_id}").json()


def test_a_handlers_record_names_its_step_in_the_users_log_and_in_json(server):
    thread = inject(server, "say", "hunter22\nforged", wait=True)["thread_id"]
    assert f"say {thread} said ***\nforged" in (server.file.parent / "own.log").read_text()
    [record] = [json.loads(line) for line in server.output.splitlines() if "said" in line]
    assert record.pop("time").endswith("Z")
    assert record == {
        "level": "INFO", "logger": "work", "message": "said ***\nforged",
        "thread_id": thread, "agent": "say", "order": {"id": 7},
    }  # fmt: skip


def test_sighup_reloads_and_a_broken_file_is_only_logged(server):
    server.file.write_text("agents: [")
    server.process.send_signal(signal.SIGHUP)
    wait_until(lambda: "Not reloaded" in server.output)
    server.file.write_text(AGENTS.replace("First", "Edited"))
    server.process.send_signal(signal.SIGHUP)
    wait_until(lambda: server.http.get("/api/v1/agents/say").json()["description"] == "Edited")
    [entry] = server.http.get("/api/v1/audit").json()["entries"]
    assert (entry["action"], entry["detail"]) == ("organism.reload", "SIGHUP")


async def relay(payload, ctx):
    if payload["text"] == "wait":
        await ctx.wait_for("go")


async def test_a_backup_taken_under_load_is_whole_and_finishes_its_work(server, tmp_path):
    copy, acknowledged = tmp_path / "backups" / "copy.db", []
    waiting = inject(server, "relay", "wait")["thread_id"]

    def load():
        while not copy.exists() and len(acknowledged) < 5000:
            acknowledged.append(inject(server, "relay", "x")["thread_id"])

    with ThreadPoolExecutor(2) as pool:
        pool.submit(load), pool.submit(load)
        wait_until(lambda: len(acknowledged) >= 20)
        before = list(acknowledged)
        assert xmlpipeline("backup", server.store, copy).exit_code == 0
    assert (os.listdir(copy.parent), copy.stat().st_mode & 0o777) == (["copy.db"], 0o600)
    with closing(sqlite3.connect(copy)) as db:
        assert db.execute("PRAGMA integrity_check").fetchall() == [("ok",)]
    agents = [{"name": "relay", "payload": {"text": "str"}, "handler": relay}]
    async with open_organism(config_from_mapping({"agents": agents}, tmp_path), store=str(copy)) as organism:
        await organism.pump.signal(waiting, "go", None)
        with trio.fail_after(TIMEOUT):
            assert {(await organism.pump.finished(each)).status for each in [waiting, *before]} == {
                "completed"
            }


def test_a_backup_that_cannot_be_made_says_why_and_leaves_nothing(server, tmp_path):
    for source, target, reason in [
        (server.store, server.store, "exists already"),
        (tmp_path / "none.db", tmp_path / "a.db", "there is no journal"),
        (server.file, tmp_path / "a.db", "not a database"),
        ("postgresql://localhost/agents", tmp_path / "a.db", "pg_dump"),
    ]:
        result = xmlpipeline("backup", source, target)
        assert result.exit_code == 1 and reason in result.stderr
    assert os.listdir(tmp_path) == []


def test_a_signal_that_also_ends_child_programs_fails_no_step_and_a_forked_worker_holds_no_port(server):
    worker = int(inject(server, "crunch", "x", wait=True)["replies"][0]["payload"]["text"])
    try:
        threads = [inject(server, "convert", text)["thread_id"] for text in ("plain", "once")]
        children = server.file.parent / "children"
        wait_until(lambda: children.exists() and len(children.read_text().split()) == 2)
        os.kill(worker, signal.SIGSTOP)  # So that it outlives the server.
        for pid in (server.process.pid, *map(int, children.read_text().split())):
            os.kill(pid, signal.SIGTERM)
        assert server.process.wait(TIMEOUT) == 0
        (server.file.parent / "again").touch()
        server.start()
    finally:
        os.kill(worker, signal.SIGKILL)
    wait_until(lambda: all(thread_of(server, each)["status"] != "active" for each in threads))
    assert [thread_of(server, each)["error"] for each in threads] == [None, None]


def test_a_dotenv_file_in_any_script_is_read_under_an_ascii_locale(server):
    assert (server.file.parent / "shop").read_bytes() == "Café".encode()
