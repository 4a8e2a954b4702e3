"""All of a Context works on asyncio, and a step there ends as one on trio does."""

import asyncio
import contextvars
import sys
import threading
import time
from contextlib import contextmanager, suppress

import pytest
import trio

from tests.support.kernel import Note, agent, echo, ended, history, running, said, start, until
from xmlpipeline import ConfigError, Context
from xmlpipeline.aio import loop
from xmlpipeline.aio.context import AsyncioContext, bridge
from xmlpipeline.pump import Filter
from xmlpipeline.testing import ScriptedModel, call, open_test_organism


def on_asyncio(handler, **settings):
    return agent("a", handler, "*", loop="asyncio", **settings)


def test_every_member_of_context_is_bridged():
    public = [name for name in dir(Context) if not name.startswith("_")]
    assert {"ask", "send", "state"} < set(public)
    assert [name for name in public if name not in vars(AsyncioContext)] == []


def test_a_kind_of_member_that_cannot_be_bridged_is_refused():
    async def stream(ctx):
        yield

    def block(ctx):
        yield

    for member in (stream, contextmanager(block), property(id, id), 3):
        with pytest.raises(TypeError, match=r"Context\.new is neither"):
            bridge("new", member)


async def test_a_handler_on_asyncio_uses_its_context_beside_one_on_trio():
    variable = contextvars.ContextVar("variable")

    async def where():
        return [type(asyncio.get_running_loop()) is type(handler.loop), variable.get()]

    async def on_trio(payload, ctx):
        await trio.lowlevel.checkpoint()
        return payload

    async def handler(payload, ctx):
        handler.loop = asyncio.get_running_loop()
        variable.set("mine")
        assert isinstance(ctx, Context) and (ctx.name, ctx.sender, ctx.attempt) == ("a", "console", 1)
        ctx.state["steps"] = ctx.state.get("steps", 0) + 1
        ctx.emit("progress", done=1)
        ctx.send("console", Note("sent"))
        ctx.tag(shop="one")
        assert ctx.tags == {"shop": "one"} and ctx.start("b", payload) != ctx.thread_id
        with pytest.raises(ValueError, match="pump alone"):
            ctx.emit("message")
        one, [two], *functions, _ = await asyncio.gather(
            ctx.ask("b", Note("1")),
            ctx.ask_all([("b/2", Note("2"))]),
            ctx.once("async", where),
            ctx.once("lambda", lambda: where()),
            ctx.sleep(0),
        )
        assert functions == [[True, "mine"]] * 2
        assert await ctx.once("plain", threading.get_ident) != threading.get_ident()
        return Note(f"{one.text} {two.text} {ctx.state['steps']}")

    async with running("memory", on_asyncio(handler), agent("b", on_trio)) as organism:
        with organism.pump.watch(filter=Filter(events=frozenset({"progress"}))) as watcher:
            first = await organism.inject("a", {})
            assert first.error is None
            assert (await watcher.receive())[0].fields["done"] == 1
        second = await organism.inject("a", {}, thread_id=first.thread_id)
    assert second.replies == [{"text": "sent"}, {"text": "1 2 2"}]


async def test_a_model_and_plain_functions_work_where_the_whole_organism_is_on_asyncio():
    async def double(n: int) -> int:
        return await asyncio.sleep(0, 2 * n)

    def plain(payload, ctx):
        return Note(str(trio.from_thread.run(ctx.ask, "double", {"n": 4})["value"]))

    async def handler(payload, ctx):
        return Note(
            await ctx.model("m", "Twice 2?", tools=["double"]) + (await ctx.ask("plain", payload)).text
        )

    config = {
        "organism": {"loop": "asyncio"},
        "models": {"m": {"provider": "openai", "model": "x"}},
        "agents": [
            agent("a", handler, "*"),
            agent("plain", plain, "*"),
            {"name": "double", "function": double},
        ],
    }
    model = ScriptedModel(call("double", n=2), lambda prompt: prompt.turns[-1].text)
    async with open_test_organism(config, models={"m": model}) as organism:
        outcome = await organism.inject("a", {})
    assert (outcome.error, outcome.replies) == (None, [{"text": '{"value":4}8'}])


async def forgets_await(payload, ctx):
    ctx.sleep(1)


async def exits(payload, ctx):
    sys.exit(3)


async def exits_in_a_task(payload, ctx):
    await asyncio.create_task(exits(payload, ctx))


async def cancels_itself(payload, ctx):
    asyncio.current_task().cancel()
    await ctx.sleep(60)


async def uses_trio(payload, ctx):
    await trio.sleep(1)


async def uses_another_loop(payload, ctx):
    await asyncio.to_thread(asyncio.run, ctx.sleep(0))


@pytest.mark.parametrize(
    ("handler", "error"),
    [
        (forgets_await, "ctx.sleep was called without `await`"),
        (exits, "SystemExit: 3"),
        (exits_in_a_task, "SystemExit: 3"),
        (cancels_itself, "CancelledError was raised and not caught"),
        (uses_trio, "give its agent or resource `loop: trio`"),
        (uses_another_loop, "ctx.sleep was awaited on another event loop"),
    ],
)
async def test_a_mistake_fails_its_step_and_no_other(handler, error):
    async with running("memory", on_asyncio(handler), agent("b", echo, loop="asyncio")) as organism:
        assert error in (await organism.inject("a", {})).error
        assert (await organism.inject("b", {})).status == "completed"


@pytest.mark.parametrize("by", ["kill", "timeout", "stop"])
async def test_a_step_that_is_ended_cancels_each_of_its_tasks_once(by):
    log = []

    async def work(wait):
        try:
            log.append("began")
            await wait
        finally:
            await asyncio.sleep(0.01)
            log.append("cleaned up")

    async def handler(payload, ctx):
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(work(asyncio.Event().wait()))
            if by != "timeout":  # Which stands still while the step waits.
                tasks.create_task(work(ctx.wait_for("never")))

    async with running("memory", on_asyncio(handler, timeout=0.1 if by == "timeout" else 60)) as organism:
        thread = await start(organism, "a")
        if by == "timeout":
            assert "timeout of 0.1s" in (await ended(organism, thread)).error
        else:
            await until(lambda: organism.journal.waits(thread))
        if by == "kill":
            await organism.pump.kill(thread)
            await until(lambda: len(log) == 4)
    assert log.count("cleaned up") == log.count("began") > 0


async def test_code_that_ignores_its_cancellation_is_given_up(monkeypatch, caplog):
    monkeypatch.setattr(loop, "CANCEL_TIMEOUT", 0.05)

    async def stubborn(payload, ctx):
        with suppress(asyncio.CancelledError):
            await asyncio.sleep(60)
        await asyncio.sleep(60)

    async with running("memory", on_asyncio(stubborn, timeout=0.05)) as organism:
        assert "timeout of 0.05s" in (await organism.inject("a", {})).error
    assert "runs on 0.05s after it was cancelled" in caplog.text


async def test_calls_that_a_handler_leaves_behind_are_withdrawn_and_its_other_tasks_go_on():
    tasks, later = [], []

    async def background(ctx):
        while not later:  # noqa: ASYNC110 (set from another thread)
            await asyncio.sleep(0.005)
        with pytest.raises(RuntimeError, match="this step has ended"):
            await ctx.sleep(0)
        later.append("refused")

    async def handler(payload, ctx):
        tasks.extend(map(asyncio.create_task, [ctx.ask("b", payload), background(ctx)]))
        await ctx.sleep(0)

    async def waits(payload, ctx):
        await ctx.wait_for("never")

    async with running("memory", on_asyncio(handler), agent("b", waits)) as organism:
        outcome = await organism.inject("a", {})
        assert await history(organism, outcome.thread_id) == [("console", "a", "done"), ("a", "b", "dropped")]
        later.append("go")
        await until(lambda: "refused" in later)
    assert tasks[0].cancelled()


async def test_a_handler_that_blocks_the_asyncio_loop_does_not_hold_up_trio():
    began, free = threading.Event(), threading.Event()

    async def blocks(payload, ctx):
        began.set()
        return Note(str(free.wait(30)))

    async with running("memory", on_asyncio(blocks), agent("b", echo)) as organism:
        thread = await start(organism, "a")
        await until(began.is_set)
        assert (await organism.inject("b", {})).status == "completed"
        free.set()
        await ended(organism, thread)
        assert await said(organism, thread) == ["True"]


async def test_a_virtual_clock_stands_for_asyncio_s_work_and_jumps_over_its_waits(autojump_clock):
    async def work():
        await asyncio.to_thread(time.sleep, 0.05)

    async def handler(payload, ctx):
        await work()
        await ctx.once("work", work)
        await ctx.sleep(86_400)
        with suppress(TimeoutError):
            await asyncio.wait_for(ctx.wait_for("never"), 3600)
        await asyncio.sleep(100)
        await work()

    async with running("memory", on_asyncio(handler)) as organism:
        assert (await organism.inject("a", {})).error is None
    assert trio.current_time() == pytest.approx(86_400 + 3600 + 100, abs=30)
    assert (autojump_clock.rate, autojump_clock.autojump_threshold) == (0, 0)


async def test_the_loop_s_thread_is_there_only_while_it_is_needed():
    def threads():
        return [thread for thread in threading.enumerate() if thread.name == "xmlpipeline asyncio"]

    await until(lambda: not threads())
    async with running("memory", agent("b", echo), on_asyncio(echo)) as organism:
        await organism.inject("b", {})
        assert threads() == []
        await organism.inject("a", {})
        assert len(threads()) == 1
    await until(lambda: not threads())


async def test_an_agent_with_a_model_has_no_loop():
    config = {
        "models": {"m": {"provider": "openai", "model": "x"}},
        "agents": [{"name": "a", "model": "m", "loop": "asyncio"}],
    }
    with pytest.raises(ConfigError, match="'loop' says where your own code runs"):
        async with open_test_organism(config):
            pass
