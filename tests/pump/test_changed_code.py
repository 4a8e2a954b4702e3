"""Steps that wait while their code changes."""

import logging
import random

import attrs
import pytest

from tests.support import loops
from tests.support.kernel import Note, agent, echo, ended, hang, in_state, running, start
from tests.support.loops import loop  # noqa: F401
from tests.support.replay import Repeat, failing
from xmlpipeline.pump.replay import sequencer

pytestmark = pytest.mark.usefixtures("loop")


@pytest.fixture
def repeat(sqlite_store, monkeypatch):
    monkeypatch.setattr(sequencer, "DIVERGENCE_TIMEOUT", 0.2)
    return Repeat(sqlite_store)


def payload_class(name, module="gone", **fields):
    """A class that no loaded module has. A field is its type, or its type and its default."""
    made = {
        key: attrs.field(type=value[0], default=value[1])
        if isinstance(value, tuple)
        else attrs.field(type=value)
        for key, value in fields.items()
    }
    cls = attrs.make_class(name, made, frozen=True)
    cls.__module__ = module
    return cls


def calls(*names):
    async def course(ctx):
        return [await ctx.once(name, course.function) for name in names]

    course.function = failing(0)
    return course


@pytest.mark.parametrize(
    "today",
    [
        payload_class("Charge", cents=int, note=str, currency=(str, "EUR")),
        payload_class("Payment", cents=int, note=str),
        payload_class("Charge", note=str, cents=int),
    ],
    ids=["a new field", "a new name", "a new order"],
)
async def test_an_ask_is_recognised_by_what_it_means_today(store, today):
    async def course(ctx):
        return [await ctx.ask("b", {"cents": cents, "note": "x"}) for cents in (5, 7, 5)]

    async def b(payload, ctx):
        return {"text": str(random.random())}

    repeat, then = Repeat(store), payload_class("Charge", cents=int, note=str)
    await repeat.first(course, agent("b", b, payload_class=then))
    await repeat.again(course, agent("b", b, payload_class=today), replay="strict")
    assert (repeat.seen[1], len(repeat.asked)) == (repeat.seen[0], 3)


@pytest.mark.parametrize("fits", [True, False])
async def test_an_answer_whose_class_is_gone_is_read_as_today_s_reply_or_names_the_class(repeat, fits):
    then = payload_class("Receipt", "old", total=int)
    today = payload_class("Invoice", "new", total=int, tax=(int, 0) if fits else int)
    fallback = failing(0)

    async def course(ctx):
        try:
            return await ctx.ask("b", Note())
        except Exception:
            return await ctx.once("fallback", fallback)

    async def b(payload, ctx):
        return then(5)

    await repeat.first(course, agent("b", b, reply_class=then))
    await repeat.again(course, agent("b", b, reply_class=today))
    if fits:
        assert repeat.seen[1] == today(5)
    else:
        assert "a stored old:Receipt cannot be read" in repeat.thread.error
        assert "tax" in repeat.thread.error
    assert (len(repeat.asked), fallback.calls) == (1, 0)


async def test_sleeps_of_other_lengths_and_tasks_of_other_names_are_no_divergence(repeat):
    async def then(ctx):
        async def old_name():
            await ctx.sleep(0.01)
            await ctx.once("pay", pay)

        async with loops.open_nursery() as nursery:
            nursery.start_soon(old_name)

    async def today(ctx):
        async def new_name():
            await ctx.sleep(3600)
            await ctx.once("pay", pay)

        async with loops.open_nursery() as nursery:
            nursery.start_soon(new_name)

    pay = failing(0)
    await repeat.first(then)
    await repeat.again(today, replay="strict")
    assert (repeat.thread.status, pay.calls) == ("completed", 1)


async def test_a_step_that_diverges_is_reported_once_and_goes_on_with_what_it_had(repeat, caplog):
    today = calls("check", "ship", "pay")
    await repeat.first(calls("pay", "ship"))
    with caplog.at_level(logging.WARNING):
        await repeat.again(today)
    difference = "at this point an earlier run came to once('pay'), and this one came to once('check')"
    assert (repeat.thread.status, repeat.differences, today.function.calls) == ("completed", [difference], 1)
    assert f"a diverged in thread {repeat.thread_id}: {difference}" in caplog.text


async def test_a_value_that_skipped_once_is_a_divergence_and_under_strict_nothing_is_sent(repeat):
    async def course(ctx):
        return await ctx.ask("b", Note(str(ctx.attempt)))

    await repeat.first(course, agent("b", echo))
    await repeat.again(course, agent("b", echo), replay="strict")
    assert "replay diverged" in repeat.thread.error
    assert "came to ask('b') with other arguments" in repeat.thread.error
    assert repeat.asked == [("b", "done")]


async def test_a_divergence_among_tasks_is_found_when_none_comes_for_the_next_outcome(repeat):
    async def today(ctx):
        async with loops.open_nursery() as nursery:
            nursery.start_soon(ctx.once, "new", new)
            nursery.start_soon(ctx.once, "ship", new)

    new = failing(0)
    await repeat.first(calls("pay", "ship"))
    await repeat.again(today, replay="strict", timeout=0.1)
    assert ("once('pay')" in repeat.thread.error, new.calls) == (True, 0)


async def test_a_task_that_was_slow_before_is_waited_for(repeat):
    async def course(ctx):
        async def slow():
            await loops.sleep(0.5)
            await ctx.once("slow", failing(0))
            done.set()

        done = loops.library().Event()
        async with loops.open_nursery() as nursery:
            nursery.start_soon(slow)
            await ctx.sleep(0.7)
        return done.is_set()

    assert await repeat.same(course, replay="strict")


async def test_a_strict_step_that_returns_early_sends_nothing_and_goes_on_once_its_code_is_back(repeat):
    async def early(payload, ctx):
        ctx.send("console", payload)

    then = calls("pay")
    await repeat.first(then)
    strict = {"name": "test", "grace": 0, "replay": "strict"}
    async with running(repeat.store, agent("a", early), organism=strict) as organism:
        for last in (False, True):
            thread = await ended(organism, repeat.thread_id)
            assert (thread.error.endswith("and this one returned"), thread.message_count) == (True, 1)
            await organism.pump.pause("a")
            await organism.pump.retry(repeat.thread_id)
            if not last:
                await organism.pump.resume("a")
    async with running(repeat.store, *repeat.agents(then), organism=strict) as organism:
        await organism.pump.resume("a")
        await organism.pump.signal(repeat.thread_id, "end", None)
        assert ((await ended(organism, repeat.thread_id)).status, then.function.calls) == ("completed", 1)


async def test_an_ask_that_the_new_code_no_longer_gives_up_is_a_divergence_and_is_sent(repeat):
    async def then(ctx):
        with loops.move_on_after(0):
            await ctx.ask("b", Note("x"))

    async def today(ctx):
        return await ctx.ask("b", Note("x"))

    await repeat.first(then, agent("b", echo))
    await repeat.again(today, agent("b", echo))
    assert repeat.seen == [None, Note("x")]
    assert repeat.differences == [
        "at this point an earlier run gave up ask('b'), and this one went on waiting for it"
    ]


async def test_a_strict_step_does_not_send_another_ask_beside_one_that_is_still_open(repeat):
    async def handler(payload, ctx):
        await ctx.ask("b", Note(str(ctx.attempt)))

    agents = agent("a", handler, "b", replay="strict"), agent("b", hang)
    async with running(repeat.store, *agents) as organism:
        thread_id = await start(organism, "a")
        await in_state(organism, "b", "processing")
    async with running(repeat.store, *agents) as organism:
        thread = await ended(organism, thread_id)
    assert ("ask('b') with other arguments" in thread.error, thread.message_count) == (True, 2)


async def test_a_result_whose_class_the_handler_defines_is_read_as_the_new_one(repeat):
    async def course(ctx):
        @attrs.frozen
        class Quote:
            cents: int

        quote = await ctx.once("quote", Quote, 5)
        return type(quote) is Quote, quote.cents

    assert await repeat.same(course) == (True, 5)
