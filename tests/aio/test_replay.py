"""Replay of what only asyncio can say. The tests of replay in tests/pump run on both loops."""

import asyncio
import random
import threading

import pytest
import trio

from tests.support.kernel import Note, agent, echo, ended, hang, running, said, start, until
from tests.support.replay import Repeat, failing
from xmlpipeline.pump.replay import sequencer


@pytest.fixture
def repeat(sqlite_store):
    return Repeat(sqlite_store, organism={"loop": "asyncio", "replay": "strict"})


async def test_a_signal_is_not_received_by_a_task_that_is_cancelled_before_asyncio_has_it():
    blocking, committed = threading.Event(), threading.Event()

    async def handler(payload, ctx):
        waiting = asyncio.create_task(ctx.wait_for("go"))
        await ctx.wait_for("block")
        await asyncio.sleep(0.01)
        blocking.set()
        committed.wait(30)
        waiting.cancel()
        await asyncio.wait([waiting])
        return Note(f"{waiting.cancelled()} {await ctx.wait_for('go', timeout=5)}")

    async with running("memory", agent("a", handler, loop="asyncio")) as organism:
        thread = await start(organism, "a")
        await organism.pump.signal(thread, "block", None)
        await until(blocking.is_set)
        assert await organism.pump.signal(thread, "go", "kept")
        await until(lambda: organism.pump.status("a").state == "processing")
        committed.set()
        await ended(organism, thread)
        assert await said(organism, thread) == ["True kept"]


async def remind_and_go(organism, thread_id):
    async def waits():
        return "remind" in await organism.journal.waits(thread_id)

    await until(waits)
    for name in ("remind", "go"):
        await organism.pump.signal(thread_id, name, name)


async def by_timeout(call, seconds):
    async with asyncio.timeout(seconds):
        return await call


async def by_wait(call, seconds):
    done, _ = await asyncio.wait([task := asyncio.create_task(call)], timeout=seconds)
    task.cancel()
    if not done:
        raise TimeoutError
    return task.result()


async def by_gather(call, seconds):
    return (await asyncio.wait_for(asyncio.gather(call), seconds))[0]


WAYS = pytest.mark.parametrize("within", [by_timeout, asyncio.wait_for, by_wait, by_gather])


@WAYS
async def test_a_timeout_that_gave_up_an_ask_gives_it_up_again_at_once(repeat, within):
    async def course(ctx):
        with pytest.raises(TimeoutError):
            await within(ctx.ask("slow", Note()), 0.05 if ctx.attempt == 1 else 3600)
        return await ctx.once("next", str, "went on")

    await repeat.first(course, agent("slow", hang))
    await repeat.again(course, agent("slow", echo))
    assert (repeat.seen, repeat.differences, repeat.asked) == (["went on"] * 2, [], [("slow", "dropped")])


@WAYS
async def test_timeouts_that_race_their_signals_lose_none_and_come_out_the_same_again(repeat, within):
    lengths = random.Random(1)

    async def course(ctx):
        seen = []
        while len([each for each in seen if each is not None]) < 15:
            try:
                seen.append(
                    await within(
                        ctx.wait_for("n"), lengths.uniform(0.0002, 0.008) * (1 + seen[-6:].count(None)) ** 2
                    )
                )
            except TimeoutError:
                seen.append(None)
        return seen

    async def signal(organism, thread_id):
        for number in range(15):
            await organism.pump.signal(thread_id, "n", number)

    seen = await repeat.same(course, meanwhile=signal)
    assert [each for each in seen if each is not None] == list(range(15))


async def test_a_timeout_that_had_passed_before_it_was_set_passes_again(repeat):
    async def course(ctx):
        with pytest.raises(TimeoutError):
            await by_timeout(ctx.wait_for("never"), 0 if ctx.attempt == 1 else 0.05)

    await repeat.same(course)


async def test_a_repeat_does_not_take_another_task_s_timeout_for_the_one_that_passed(repeat):
    async def course(ctx):
        with_timeout = asyncio.create_task(
            by_timeout(ctx.wait_for("never"), 0.05 if ctx.attempt == 1 else 3600)
        )
        if ctx.attempt > 1:
            async with asyncio.timeout(60):  # As a library sets one, when it has to connect again.
                await asyncio.sleep(0.05)
        with pytest.raises(TimeoutError):
            await with_timeout

    await repeat.same(course)


async def test_as_completed_gives_the_same_order_again(repeat):
    async def course(ctx):
        async def run(number):
            await ctx.sleep(random.uniform(0, 0.03))
            return number

        return [await each for each in asyncio.as_completed([asyncio.create_task(run(n)) for n in range(10)])]

    assert sorted(await repeat.same(course)) == list(range(10))


async def test_a_timeout_that_cancels_nothing_passes_again(repeat, monkeypatch):
    monkeypatch.setattr(sequencer, "DIVERGENCE_TIMEOUT", 0.3)

    async def course(ctx):
        first = asyncio.create_task(ctx.sleep(0.15))
        in_time, _ = await asyncio.wait([first], timeout=0.03)
        await first
        second = asyncio.create_task(ctx.wait_for("go"))
        await asyncio.wait([second], timeout=0.03)
        await ctx.wait_for("remind")
        return bool(in_time), await second

    assert await repeat.same(course, meanwhile=remind_and_go) == (False, "go")


async def test_a_timeout_that_cancelled_nothing_does_not_hold_a_repeat_up(repeat, monkeypatch):
    monkeypatch.setattr(sequencer, "DIVERGENCE_TIMEOUT", 3600)

    async def course(ctx):
        async with asyncio.timeout(600):
            answer = asyncio.create_task(ctx.wait_for("go"))
            for _ in range(3):
                await asyncio.wait([answer], timeout=0.03)
                await ctx.once("progress", str, "still waiting")
            return await ctx.wait_for("remind"), await answer

    with trio.fail_after(20):
        assert await repeat.same(course, meanwhile=remind_and_go) == ("remind", "go")


async def test_a_retry_does_what_a_failed_gather_left_behind(autojump_clock):
    pay = failing(1)

    async def slow(payload, ctx):
        await ctx.sleep(10)
        return payload

    async def handler(payload, ctx):
        answer, paid = await asyncio.gather(ctx.ask("b", Note("asked")), ctx.once("pay", pay))
        return Note(f"{answer.text} {paid}")

    a = agent("a", handler, "b", loop="asyncio", replay="strict", retry={"attempts": 2})
    async with running("memory", a, agent("b", slow)) as organism:
        assert (await organism.inject("a", {})).replies == [{"text": "asked ok"}]
