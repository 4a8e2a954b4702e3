"""A handler that blocks the event loop is named while it does so."""

import asyncio
import signal
import threading
import time

import pytest
import trio

from tests.server.test_metrics import scrape
from tests.support.kernel import agent, echo, ended, hang, running, start, until
from tests.support.server import serving
from xmlpipeline.pump import blocking


@pytest.mark.parametrize("in_a_task", [False, True])
async def test_the_log_names_the_agent_the_thread_and_the_line(in_a_task, monkeypatch, caplog):
    monkeypatch.setattr(blocking, "BLOCKED_AFTER", 0.2)
    monkeypatch.setattr(blocking, "TICK", 0.05)

    async def hold_up():
        deadline, logged = time.monotonic() + 30, caplog.records
        while (
            not any("stuck has" in record.msg % record.args for record in logged)
            and time.monotonic() < deadline
        ):
            time.sleep(0.01)  # noqa: ASYNC251

    async def stuck(payload, ctx):
        async with trio.open_nursery() as nursery:
            nursery.start_soon(hold_up) if in_a_task else await hold_up()

    agents = agent("stuck", stuck), agent("hang", hang), agent("echo", echo)
    async with running("memory", *agents) as organism, serving(organism) as server:
        await start(organism, "hang")
        thread = await ended(organism, await start(organism, "stuck"))
        await until(lambda: "blocked by stuck" in caplog.text)
        assert f"stuck has blocked the event loop for 0.2s in thread {thread.id}" in caplog.text
        assert "hold_up (" in caplog.text
        values = await scrape(server)
    assert values["event_loop_blocked_seconds_total", "stuck"] >= 0.2
    assert values["event_loop_blocked_seconds_total", "echo"] == 0


def spin(deadline):
    while time.monotonic() < deadline:
        pass


@pytest.mark.skipif(not hasattr(signal, "SIGURG"), reason="needs POSIX signals")
@pytest.mark.parametrize("block", [lambda: time.sleep(30), lambda: spin(time.monotonic() + 30)])
async def test_it_fails_at_its_timeout_and_the_others_go_on(block, monkeypatch):
    monkeypatch.setattr(blocking, "BLOCKED_AFTER", 0.1)
    monkeypatch.setattr(blocking, "TICK", 0.05)

    async def stuck(payload, ctx):
        block()

    agents = agent("stuck", stuck, timeout=0.3, retry={"attempts": 1}), agent("echo", echo)
    async with running("memory", *agents) as organism:
        thread = await ended(organism, await start(organism, "stuck"))
        assert "blocked the event loop past its timeout of 0.3s" in thread.error
        assert (await ended(organism, await start(organism, "echo"))).status == "completed"


@pytest.mark.skipif(not hasattr(signal, "SIGURG"), reason="needs POSIX signals")
async def test_a_stray_signal_does_nothing_to_a_step_within_its_time():
    async def signalled(payload, ctx):
        signal.raise_signal(signal.SIGURG)

    async with running("memory", agent("signalled", signalled, retry={"attempts": 1})) as organism:
        assert (await ended(organism, await start(organism, "signalled"))).status == "completed"


async def test_one_that_blocks_the_asyncio_loop_is_named_too(monkeypatch, caplog):
    monkeypatch.setattr(blocking, "BLOCKED_AFTER", 0.2)
    monkeypatch.setattr(blocking, "TICK", 0.05)
    named = threading.Event()

    async def hold_up():
        named.wait(30)

    async def stuck(payload, ctx):
        await asyncio.create_task(hold_up())

    async with running("memory", agent("stuck", stuck, loop="asyncio")) as organism:
        thread_id = await start(organism, "stuck")
        await until(
            lambda: f"stuck has blocked the asyncio loop for 0.2s in thread {thread_id}" in caplog.text
        )
        named.set()
        assert (await ended(organism, thread_id)).status == "completed"
