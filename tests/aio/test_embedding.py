"""An organism, and the test kit, inside a program that runs on asyncio."""

import asyncio
import functools
import threading

import pytest

from tests.support.kernel import Note, agent, echo, running
from xmlpipeline import ConfigError, Refusal, open_organism
from xmlpipeline.pump import Filter
from xmlpipeline.testing import ScriptedModel, messages, open_test_organism, run_schedule


def on_asyncio(test):
    @functools.wraps(test)
    def run(**fixtures):
        before = set(threading.enumerate())
        asyncio.run(test(**fixtures))
        for thread in set(threading.enumerate()) - before:
            if thread.name.startswith("xmlpipeline"):
                thread.join(30)
                assert not thread.is_alive()

    return run


async def listen(payload, ctx):
    return Note(await ctx.wait_for("word"))


@on_asyncio
async def test_an_organism_is_used_as_on_trio_and_its_work_outlasts_it(sqlite_store):
    agents = agent("echo", echo), agent("listen", listen, loop="asyncio")
    async with running(sqlite_store, *agents) as organism:
        outcomes = await asyncio.gather(*(organism.inject("echo", Note(n)) for n in "abc"))
        assert [outcome.replies for outcome in outcomes] == [[{"text": n}] for n in "abc"]
        with pytest.raises(Refusal, match="no agent 'nobody'"):
            await organism.inject("nobody", {})
        with organism.pump.watch(filter=Filter(events=frozenset({"signal_awaited"}))) as watcher:
            waiting = asyncio.create_task(organism.inject("listen", {}))
            [event] = await watcher.receive()
        waiting.cancel()
        await asyncio.wait([waiting])
        assert waiting.cancelled() and organism.uptime > 0
        organism.stop()
        await organism.stopped.wait()
    with pytest.raises(Refusal, match="stopping"):
        await organism.inject("echo", {})
    async with running(sqlite_store, *agents) as organism:
        await organism.pump.signal(event.thread_id, "word", "hi")
        assert (await organism.pump.finished(event.thread_id)).status == "completed"


@on_asyncio
async def test_an_exception_or_a_cancellation_ends_the_block_and_closes_resources(tmp_path):
    log = []

    async def resource():
        try:
            yield
        finally:
            log.append("closed")

    with pytest.raises(ConfigError):
        async with open_organism(tmp_path / "missing.yaml"):
            pass
    with pytest.raises(KeyError):
        async with running("memory", resources={"r": resource}):
            raise KeyError
    with pytest.raises(TimeoutError):
        async with asyncio.timeout(None) as timeout, running("memory", resources={"r": resource}):
            timeout.reschedule(0)
            await asyncio.sleep(60)
    assert log == ["closed"] * 2


@on_asyncio
async def test_the_test_kit_calls_a_test_s_functions_on_the_test_s_own_loop():
    loops = []

    async def approve(name, payload):
        loops.append(asyncio.get_running_loop())
        return payload == {"text": "go"}

    async def reply(prompt):
        loops.append(asyncio.get_running_loop())
        return "done"

    config = {
        "models": {"m": {"provider": "openai", "model": "x"}},
        "agents": [{"name": "a", "model": "m", "approval": True}],
        "schedules": [{"name": "s", "every": "1h", "to": "a", "payload": {"text": "go"}}],
    }
    with pytest.raises(AssertionError, match="was never asked for 'more'"):
        async with open_test_organism(
            config, models={"m": ScriptedModel(reply, "more")}, approve=approve
        ) as organism:
            outcome = await run_schedule(organism, "s")
            sent = await messages(organism, outcome.thread_id)
    assert sent[-1] == ("a", "console", {"text": "done"})
    assert loops == [asyncio.get_running_loop()] * 2
