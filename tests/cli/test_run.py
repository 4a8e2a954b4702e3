import logging
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import trio

from tests.support.cli import write_organism
from tests.support.server import TIMEOUT, ServerProcess, eventually
from xmlpipeline import open_organism
from xmlpipeline.cli import reloading


def wait_until(condition):
    deadline = time.monotonic() + TIMEOUT
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


def inject(server, to, text, **more):
    return server.http.post("/api/v1/inject", json={"to": to, "payload": {"text": text}, **more}).json()


def test_a_signal_lets_the_running_step_finish_and_keeps_the_rest_for_the_next_start(tmp_path):
    started = tmp_path / "started"
    with ServerProcess(write_organism(tmp_path, "organism: {grace: 60s}")) as server:
        threads = [inject(server, "slow", text)["thread_id"] for text in "abc"]
        wait_until(started.exists)
        server.process.send_signal(signal.SIGINT)
        wait_until(lambda: "Stopping" in server.output)
        (tmp_path / "go").touch()
        assert server.process.wait(TIMEOUT) == 0
        assert started.read_text() == "a"
        server.http.close()
        server.start()
        for thread in threads:
            wait_until(
                lambda t=thread: server.http.get(f"/api/v1/threads/{t}").json()["status"] == "completed"
            )
        assert sorted(started.read_text()) == ["a", "b", "c"]
        assert server.stop(signal.SIGTERM) == 0
        assert "Traceback" not in server.output and "did not stop" not in server.output


def test_a_second_signal_ends_it_at_once(tmp_path):
    with ServerProcess(write_organism(tmp_path, "organism: {grace: 1h}")) as server:
        inject(server, "slow", "a")
        wait_until((tmp_path / "started").exists)
        server.process.terminate()
        wait_until(lambda: "Stopping" in server.output)
        assert server.stop(signal.SIGINT) == -signal.SIGINT


def test_neither_a_blocked_loop_nor_a_left_thread_keeps_the_process_alive(tmp_path):
    file = write_organism(tmp_path, "organism: {grace: 0s}")
    (hasty := tmp_path / "hasty").mkdir()
    write_organism(hasty, "organism: {grace: 0s}")
    with open(hasty / "parts.py", "a") as parts:
        parts.write("from xmlpipeline.cli import serving; serving.EXIT_MARGIN = 0.5")
    with ServerProcess(hasty / "organism.yaml", "memory") as blocked:
        with socket.create_connection(("127.0.0.1", blocked.port)) as connection:
            body = b'{"to": "block", "payload": {"text": "a"}}'
            head = f"POST /api/v1/inject HTTP/1.1\r\nhost: localhost\r\ncontent-length: {len(body)}\r\n\r\n"
            connection.sendall(head.encode() + body)  # The answer may never come.
            wait_until((hasty / "started").exists)
        blocked.process.terminate()
        with ServerProcess(file, "memory") as littered:
            assert inject(littered, "litter", "a", wait=True)["status"] == "completed"
            assert littered.stop() == 0
        assert blocked.process.wait(TIMEOUT) == 0
        assert "did not stop" in blocked.output


def test_a_signal_to_a_forked_worker_ends_the_worker_and_not_the_server(tmp_path):
    file = write_organism(tmp_path)
    with open(file, "a") as agents:
        agents.write("  - {name: fork, description: Forks, payload: {text: str}, handler: parts.fork}")
    with ServerProcess(file, "memory") as server:
        for _ in range(2):
            [reply] = inject(server, "fork", "a", wait=True)["replies"]
            assert reply["payload"] == {"text": str(-signal.SIGTERM)}
        assert "Stopping" not in server.output


def test_a_refused_start_is_one_message_and_the_log_masks_secrets(tmp_path):
    file = write_organism(tmp_path)
    (tmp_path / ".env").write_text("DB_PASSWORD=hunter2-hunter2")

    def refusal(port, store):
        command = [sys.executable, "-m", "xmlpipeline", "run", file, "--port", str(port), "--store", store]
        root = Path(__file__).parents[2]
        result = subprocess.run(command, cwd=root, capture_output=True, text=True, timeout=TIMEOUT)
        assert (result.returncode, result.stdout, result.stderr.count("\n")) == (1, "", 1), result.stderr
        return result.stderr

    with ServerProcess(file, arguments=["--watch"]) as server:
        assert "already in use" in refusal(server.port, tmp_path / "other.db")
        assert not (tmp_path / "other.db").exists()
        assert "journal.db" in refusal(0, server.store)
        inject(server, "fail", "password ", wait=True)
        file.write_text(file.read_text().replace("Books", "Sells"))
        wait_until(lambda: "Reloaded: changed orders" in server.output)
        assert "password ***" in server.output and "hunter2" not in server.output


async def test_watch_follows_renames_and_a_broken_save_changes_nothing(tmp_path, caplog, monkeypatch):
    monkeypatch.setattr(reloading, "POLL_INTERVAL", 0.01)
    caplog.set_level(logging.INFO, "xmlpipeline")
    file = write_organism(tmp_path)

    async def save(path, text, logged):
        caplog.clear()
        (tmp_path / "swap").write_text(text)
        (tmp_path / "swap").replace(path)
        await eventually(lambda: logged in caplog.text)
        return (await organism.inject("echo", {"text": "a"})).replies

    handler = "async def echo(payload, ctx): return {'text': '%s'}"
    async with open_organism(file, store="memory") as organism, trio.open_nursery() as tasks:
        await tasks.start(reloading.reload_on_save, organism)
        moved = file.read_text().replace("parts.echo", "later.echo")
        assert await save(file, moved, "Not reloaded") == [{"text": "a"}]
        assert await save(tmp_path / "later.py", handler % "new", "Reloaded") == [{"text": "new"}]
        assert await save(tmp_path / "later.py", "def (", "Not reloaded") == [{"text": "new"}]
        assert await save(tmp_path / "later.py", handler % "newer", "Reloaded") == [{"text": "newer"}]
        organism.stop()
