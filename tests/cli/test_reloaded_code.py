"""What a change of code does to a real process's log and to its pools."""

import json
import signal
import subprocess

import pytest

from tests.cli.test_run import inject, wait_until
from tests.support.server import TIMEOUT, ServerProcess

CODE = """
import logging.config, os, pathlib, time
from concurrent.futures import ProcessPoolExecutor
from xmlpipeline import Context

HERE = pathlib.Path(__file__).parent
logging.config.dictConfig({
    "version": 1,
    "handlers": {
        "screen": {"class": "logging.StreamHandler"},
        "file": {"class": "logging.FileHandler", "filename": HERE / "own.log"},
    },
    "root": {"handlers": ["screen", "file"], "level": "INFO"},
})
log = logging.getLogger(__name__)

def open_pool():
    return ProcessPoolExecutor(1)

def work(text):
    if text == "for ever":
        (HERE / "pid").write_text(str(os.getpid()))
        time.sleep(60)
    return "first"

def crunch(ctx: Context, text: str) -> str:
    log.info("crunching %s", text)
    return ctx.resource("pool").submit(work, text).result(30)

def fail(text: str):
    raise OSError(text)
"""
YAML = """
organism: {grace: 0}
resources: {pool: work.open_pool}
agents: [{name: crunch, function: work.crunch}, {name: fail, function: work.fail}]
"""


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    """Its pool has a worker, and its code has changed since."""
    folder = tmp_path_factory.mktemp("reloaded")
    (folder / "work.py").write_text(CODE)
    (folder / ".env").write_text("DB_PASSWORD=hunter22\n")
    (folder / "organism.yaml").write_text(YAML)
    with ServerProcess(folder / "organism.yaml", arguments=["--log-format", "json"]) as process:
        assert crunch(process, "") == "first"
        (folder / "work.py").write_text(CODE.replace('"first"', '"second"'))
        assert process.http.post("/api/v1/organism/reload").status_code == 200
        yield process


def crunch(server, text):
    return inject(server, "crunch", text, wait=True)["replies"][0]["payload"]["text"]


def messages(server):
    return [json.loads(line)["message"] for line in server.output.splitlines() if line.startswith("{")]


def test_a_process_pool_runs_the_new_code(server):
    assert crunch(server, "") == "second"


def test_the_log_goes_on_in_its_format_and_masks_secrets(server):
    crunch(server, "hunter22")
    inject(server, "fail", "no paper", wait=True)
    wait_until(lambda: any("no paper" in each for each in messages(server)))
    assert server.output.count("crunching ***") == messages(server).count("crunching ***") == 1
    assert (server.file.parent / "own.log").read_text().count("crunching ***") == 1


def test_a_forced_exit_leaves_no_worker(server):
    inject(server, "crunch", "for ever")
    pid = server.file.parent / "pid"
    wait_until(lambda: pid.exists() and pid.read_text())
    server.process.send_signal(signal.SIGTERM)
    server.process.wait(TIMEOUT)
    wait_until(lambda: not is_running(int(pid.read_text())))


def is_running(pid):
    state = subprocess.run(["ps", "-o", "stat=", "-p", str(pid)], capture_output=True, text=True).stdout
    return state.strip()[:1] not in ("", "Z")
