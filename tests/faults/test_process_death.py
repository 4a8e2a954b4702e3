"""Faults that take a real process: SIGKILL, a handler that exits, a second server, a full disk."""

import contextlib
import os
import resource
import subprocess
import sys
import time
from pathlib import Path

import httpx
import pytest

from tests.support.server import TIMEOUT, ServerProcess

ENVIRONMENT = {**os.environ, "PYTHONPATH": str(Path(__file__).parents[2])}

HANDLERS = """
import os
import trio

def note(text):
    with open("log", "a") as log:
        print(text, file=log)

async def echo(payload, ctx):
    note(f"{ctx.name}:{payload.text}")
    return {"text": f"{payload.text}@{ctx.attempt}"}

async def order(payload, ctx):
    receipt = await ctx.ask("charge", payload)
    await ctx.wait_for("go")
    return {"text": f"{receipt.text} {ctx.attempt}"}

async def via(payload, ctx):
    return await ctx.ask("fragile", payload)

async def fragile(payload, ctx):
    if payload.text == "poison":
        note("poison")
        os._exit(1)
    while not os.path.exists("release"):
        await trio.sleep(0.02)
    return {"text": "fine"}
"""

ORGANISM = """
agents:
  - {name: echo, payload: {text: str}, handler: code_that_dies.echo}
  - {name: charge, payload: {text: str}, handler: code_that_dies.echo}
  - {name: order, payload: {text: str}, handler: code_that_dies.order, peers: [charge]}
  - {name: via, payload: {text: str}, handler: code_that_dies.via, peers: [fragile]}
  - {name: fragile, payload: {text: str}, handler: code_that_dies.fragile}
"""


@pytest.fixture
def server(tmp_path):
    (tmp_path / "code_that_dies.py").write_text(HANDLERS)
    (tmp_path / "organism.yaml").write_text(ORGANISM)
    with ServerProcess(tmp_path / "organism.yaml") as process:
        yield process


def get(server, path):
    return server.http.get(f"/api/v1{path}").raise_for_status().json()


def post(server, path, body=None, **options):
    return server.http.post(f"/api/v1{path}", json=body, **options).raise_for_status().json()


def message(to, text, thread_id=None):
    return {"to": to, "payload": {"text": text}, "thread_id": thread_id}


def until(condition):
    deadline = time.monotonic() + TIMEOUT
    while not (result := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.02)
    return result


def finished(server, thread_id):
    return until(lambda: (thread := get(server, f"/threads/{thread_id}"))["status"] != "active" and thread)


def answers(thread):
    return [m["payload"]["text"] for m in thread["messages"] if m["to"] == "console"]


def test_pauses_queues_answered_asks_and_idempotency_keys_outlive_sigkill(server, tmp_path):
    key = {"Idempotency-Key": "once"}
    post(server, "/agents/echo/pause")
    first = post(server, "/inject", message("echo", "1"), headers=key)
    for text in "23":
        post(server, "/inject", message("echo", text, first["thread_id"]))
    ordered = post(server, "/inject", message("order", "card"))["thread_id"]
    until(lambda: get(server, f"/threads/{ordered}")["waiting_for"])

    server.kill()
    server.start()

    echo = get(server, "/agents/echo")
    assert (echo["paused"], echo["queue_depth"]) == (True, 3)
    assert post(server, "/inject", message("echo", "1"), headers=key) == first
    post(server, f"/threads/{ordered}/signals/go", {"value": None})
    assert answers(finished(server, ordered)) == ["card@1 2"]
    post(server, "/agents/echo/resume")
    assert answers(finished(server, first["thread_id"])) == ["1@1", "2@1", "3@1"]
    assert (tmp_path / "log").read_text().split() == ["charge:card", "echo:1", "echo:2", "echo:3"]


def test_a_message_that_kills_the_process_is_a_dead_letter_after_three_starts_and_alone(server, tmp_path):
    post(server, "/agents/fragile/pause")
    batch = [message("fragile", "before"), message("via", "poison"), message("fragile", "after")]
    before, poisoned, after = (
        m["thread_id"] for m in post(server, "/inject/batch", {"messages": batch})["messages"]
    )
    until(lambda: get(server, "/agents/fragile")["queue_depth"] == 3)
    with contextlib.suppress(httpx.TransportError):
        post(server, "/agents/fragile/resume")
    assert server.process.wait(TIMEOUT) == 1

    command = [sys.executable, "-m", "xmlpipeline", "run", "--port", "0", "--store", server.store]
    for _ in range(2):
        assert (
            subprocess.run(command, cwd=tmp_path, env=ENVIRONMENT, timeout=60, capture_output=True).returncode
            == 1
        )
        (tmp_path / "release").touch()  # The others were running at two of the deaths.
    server.start()

    assert "died three times" in finished(server, poisoned)["error"]
    assert [answers(finished(server, thread)) for thread in (before, after)] == [["fine"], ["fine"]]
    assert (tmp_path / "log").read_text().split() == ["poison"] * 3


def test_a_second_server_on_the_same_file_refuses_to_start_and_says_why(server, tmp_path):
    command = [sys.executable, "-m", "xmlpipeline", "run", "--port", "0", "--store", server.store]
    second = subprocess.run(
        command, cwd=tmp_path, env=ENVIRONMENT, timeout=60, capture_output=True, text=True
    )
    assert second.returncode != 0
    assert "in use by another process" in second.stderr
    assert "Traceback" not in second.stderr
    assert post(server, "/inject", {**message("echo", "x"), "wait": True})["status"] == "completed"


@pytest.mark.skipif(not hasattr(resource, "prlimit"), reason="needs Linux, to cap another process's files")
def test_with_no_room_injects_get_503_nothing_acknowledged_is_lost_and_it_recovers_unaided(server):
    def cap(size):
        resource.prlimit(server.process.pid, resource.RLIMIT_FSIZE, (size, resource.RLIM_INFINITY))

    def inject():
        return server.http.post("/api/v1/inject", json=message("echo", "x" * 20_000))

    cap(500_000)
    acknowledged = []
    while (response := inject()).status_code == 200:
        acknowledged.append(response.json()["thread_id"])
        assert len(acknowledged) < 100
    cap(1)
    assert (response.status_code, response.json()["error"]) == (503, "UNAVAILABLE")
    assert inject().status_code == 503
    health = server.http.get("/health")
    assert health.status_code == 503
    assert "journal" in health.text
    assert get(server, "/threads")["total"] == len(acknowledged) > 0

    cap(resource.RLIM_INFINITY)
    acknowledged.append(until(lambda: inject().json().get("thread_id")))
    for thread_id in acknowledged:
        thread = finished(server, thread_id)
        assert (thread["status"], thread["message_count"]) == ("completed", 2)
    assert get(server, "/threads")["total"] == len(acknowledged)
