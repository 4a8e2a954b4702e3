"""Whatever a step has seen, a repeat of it sees again."""

import itertools
import math
import random
import threading
import time
from datetime import UTC, datetime
from decimal import Decimal
from uuid import uuid4

import pytest
import trio
import trio.testing

from tests.support import loops
from tests.support.kernel import Note, agent, echo, ended, hang, in_state, running, said, start, until
from tests.support.loops import loop  # noqa: F401
from tests.support.replay import Repeat, failing
from xmlpipeline import AgentError, AskTimeout
from xmlpipeline.pump.replay import replay

pytestmark = pytest.mark.usefixtures("loop")


@pytest.fixture
def repeat(sqlite_store):
    return Repeat(sqlite_store)


async def race(*runners):
    """The names of the runners that got to their end: the first one's alone."""
    won = []

    async def run(name, wait, *args):
        await wait(*args)
        won.append(name)
        nursery.cancel_scope.cancel()

    async with loops.open_nursery() as nursery:
        for runner in runners:
            nursery.start_soon(run, *runner)
    return won


class Declined(Exception):
    def __init__(self, *, code):
        super().__init__(f"declined with {code}")
        self.code = code


async def test_a_failure_that_was_worked_around_fails_again_without_a_call(store):
    card, invoice = failing(1, error=lambda _: Declined(code=402)), failing(0)

    async def course(ctx):
        try:
            return await ctx.once("card", card)
        except Declined as error:
            return error.code, str(error), await ctx.once("invoice", invoice)

    assert await Repeat(store).same(course) == (402, "declined with 402", "ok")
    assert (card.calls, invoice.calls) == (1, 1)


async def test_a_result_comes_back_as_it_was(store):
    result = {1: (Decimal("9.90"), b"\0", uuid4()), "at": datetime.now(UTC), "note": Note("\0\ud800")}

    async def course(ctx):
        return repr(await ctx.once("k", lambda: result))

    assert await Repeat(store).same(course) == repr(result)


@pytest.mark.parametrize("result", [threading.Lock(), "x" * 2000], ids=["type", "size"])
async def test_a_result_that_cannot_be_stored_fails_the_step_for_good_whatever_it_catches(result):
    charge, fallback = failing(0, result), failing(0)

    async def handler(payload, ctx):
        try:
            await ctx.once("charge", charge)
        except Exception:
            await ctx.once("fallback", fallback)

    a = agent("a", handler, retry={"attempts": 3, "backoff": 0})
    async with running("memory", a, limits={"max_payload": 1024}) as organism:
        outcome = await organism.inject("a", {})
        assert "the result of once('charge') cannot be stored" in outcome.error
        await organism.pump.retry(outcome.thread_id)
        assert (await ended(organism, outcome.thread_id)).error == outcome.error
    assert (charge.calls, fallback.calls) == (1, 0)


async def test_outcomes_come_in_the_same_order_however_far_each_has_to_travel(repeat):
    async def course(ctx):
        order = []

        async def run(number):
            await ctx.sleep(random.uniform(0, 0.05))
            for _ in range(number):
                await loops.checkpoint()
            order.append(number)

        async with loops.open_nursery() as nursery:
            for number in range(12):
                nursery.start_soon(run, number)
        return order

    assert sorted(await repeat.same(course)) == list(range(12))


async def test_tasks_that_share_a_key_each_get_their_own_result(repeat):
    numbers = itertools.count()

    async def course(ctx):
        got = {}

        async def draw(name):
            got[name] = await ctx.once("id", lambda: next(numbers))

        async with loops.open_nursery() as nursery:
            for name in range(20):
                nursery.start_soon(draw, name)
        return got

    assert sorted((await repeat.same(course)).values()) == list(range(20))


async def test_a_pool_of_tasks_gets_each_item_s_own_result_however_it_shares_them_out(repeat):
    sent = []

    def send(name):
        sent.append(name)
        return name.upper()

    async def course(ctx):
        names, receipts = iter("abcdefgh"), {}

        async def work(turns):
            for _ in range(turns if ctx.attempt == 1 else 3 - turns):
                await loops.checkpoint()
            for name in names:
                receipts[name] = await ctx.once("send", send, name)

        async with loops.open_nursery() as nursery:
            for turns in range(3):
                nursery.start_soon(work, turns)
        return receipts

    assert await repeat.same(course) == {name: name.upper() for name in "abcdefgh"}
    assert sorted(sent) == list("abcdefgh")


async def test_calls_inside_a_finished_once_are_not_missed_or_mistaken_for_later_ones(repeat):
    numbers = itertools.count()

    async def course(ctx):
        async def outer():
            return await ctx.once("n", lambda: next(numbers)), (await ctx.ask("b", Note("x"))).text

        return await ctx.once("outer", outer), await ctx.once("n", lambda: next(numbers))

    assert await repeat.same(course, agent("b", echo), replay="strict") == ((0, "x"), 1)


async def test_a_race_has_one_winner_even_when_both_have_arrived_and_the_loser_s_signal_is_kept(repeat):
    async def course(ctx):
        await ctx.wait_for("ready")
        [winner] = await race(("x", ctx.wait_for, "x"), ("y", ctx.wait_for, "y"))
        return winner, await ctx.wait_for("y" if winner == "x" else "x", timeout=5)

    async def signal(organism, thread_id):
        for name in ("x", "y", "ready"):
            await organism.pump.signal(thread_id, name, name)

    assert set(await repeat.same(course, meanwhile=signal)) == {"x", "y"}


async def test_timers_that_ran_out_while_the_organism_was_down_end_in_their_order(sqlite_store, monkeypatch):
    async def handler(payload, ctx):
        return Note(str(await race(*[(hours, ctx.sleep, hours * 3600) for hours in (3, 5, 1, 4, 2)])))

    async with running(sqlite_store, agent("a", handler)) as organism:
        thread = await start(organism, "a")
        await in_state(organism, "a", "waiting")
        await trio.testing.wait_all_tasks_blocked()
    monkeypatch.setattr("time.time", lambda real=time.time: real() + 86400)
    async with running(sqlite_store, agent("a", handler)) as organism:
        await ended(organism, thread)
        assert await said(organism, thread) == ["[1]"]


async def test_the_deadline_that_gave_up_an_ask_gives_it_up_again_at_once(store):
    repeat = Repeat(store)

    async def course(ctx):
        first = ctx.attempt == 1
        with loops.move_on_after(0.2 if first else 3600) as outer, loops.move_on_after(60) as inner:
            await ctx.ask("slow", Note())
        return outer.cancelled_caught, inner.cancelled_caught

    await repeat.first(course, agent("slow", hang))
    await repeat.again(course, agent("slow", echo))
    assert repeat.seen == [(True, False)] * 2
    assert repeat.asked == [("slow", "dropped")]


async def test_a_once_that_was_given_up_is_not_called_again(repeat):
    calls = []

    async def slow():
        calls.append(1)
        await loops.sleep(math.inf)

    async def course(ctx):
        return await race(("bank", ctx.once, "pay", slow), ("timer", ctx.sleep, 0.05))

    assert (await repeat.same(course), calls) == (["timer"], [1])


async def test_a_result_that_came_as_its_deadline_passed_is_returned_and_the_deadline_passes_again(repeat):
    async def stubborn():
        await loops.sleep_through_cancellation(0.1)
        return "paid"

    async def course(ctx):
        with loops.move_on_after(0.05 if ctx.attempt == 1 else 60) as scope:
            result = await ctx.once("pay", stubborn)
            await loops.checkpoint()
        return result, scope.cancelled_caught

    assert await repeat.same(course) == ("paid", True)


async def test_an_outcome_that_the_step_has_built_on_is_delivered_though_its_deadline_now_passes_first(
    repeat,
):
    async def course(ctx):
        with loops.move_on_after(60 if ctx.attempt == 1 else 0):
            return await ctx.ask("b", Note("x"))

    assert await repeat.same(course, agent("b", echo)) == Note("x")


async def test_timeouts_time_out_again(repeat):
    async def course(ctx):
        with pytest.raises(AskTimeout):
            await ctx.ask("slow", Note(), timeout=0.01)
        with pytest.raises(TimeoutError):
            await ctx.wait_for("late", timeout=0.01)
        return "both"

    assert await repeat.same(course, agent("slow", hang)) == "both"
    assert repeat.asked == [("slow", "dropped")]


@pytest.mark.parametrize("peers", [([], ["b"]), (["b"], [])], ids=["allowed since", "forbidden since"])
async def test_a_change_of_peers_does_not_change_what_an_ask_came_to(repeat, peers):
    async def course(ctx):
        try:
            return await ctx.ask("b", Note("x"))
        except AgentError as error:
            return error.reason

    await repeat.first(course, agent("b", echo), peers=peers[0])
    await repeat.again(course, agent("b", echo), peers=peers[1])
    assert repeat.seen == [Note("x") if peers[0] else "refused"] * 2
    assert (len(repeat.asked), repeat.differences) == (len(peers[0]), [])


async def test_a_signal_for_a_step_that_is_withdrawn_before_it_gets_a_slot_goes_to_the_next_wait():
    async def asker(payload, ctx):
        await race(("asked", ctx.ask, "b", Note()), ("told", ctx.wait_for, "give up"))
        return Note(await ctx.wait_for("go"))

    async def b(payload, ctx):
        await (hang(payload, ctx) if payload.text else ctx.wait_for("go"))

    async with running("memory", agent("a", asker, "b"), agent("b", b, concurrency=1)) as organism:
        thread = await start(organism, "a")
        await in_state(organism, "b", "waiting")
        await start(organism, "b", "keeps the slot")
        await in_state(organism, "b", "processing")
        assert await organism.pump.signal(thread, "go", "yes")
        await organism.pump.signal(thread, "give up", None)
        await ended(organism, thread)
        assert await said(organism, thread) == ["yes"]


async def test_a_loop_that_polls_does_not_use_up_the_step_s_memos(autojump_clock, monkeypatch):
    monkeypatch.setattr(replay, "MAX_MEMOS", 5)

    async def handler(payload, ctx):
        for _ in range(20):
            with loops.move_on_after(1):
                await ctx.wait_for("never")
        for _ in range(int(payload.text)):
            await ctx.sleep(1)

    async with running("memory", agent("a", handler)) as organism:
        assert (await organism.inject("a", Note("5"))).error is None
        assert "at most 5 times" in (await organism.inject("a", Note("6"))).error


async def test_def_steps_that_wait_hold_no_slot_and_a_kill_frees_their_threads():
    left = []

    def handler(payload, ctx):
        try:
            if payload.text:
                trio.from_thread.run(ctx.wait_for, "never")
        finally:
            left.append(payload.text)

    async def all_wait():
        return all([await organism.journal.waits(thread) for thread in threads])

    async with running("memory", agent("a", handler, concurrency=1)) as organism:
        threads = [await start(organism, "a", "waits") for _ in range(5)]
        await until(all_wait)
        assert (await organism.inject("a", {}, wait=30)).status == "completed"
        for thread in threads:
            await organism.pump.kill(thread)
        await until(lambda: len(left) == 6)


@pytest.mark.parametrize(
    "shared",
    [
        lambda on: getattr(on, "CapacityLimiter", on.Semaphore)(2),
        lambda on: on.Lock(),
        lambda on: on.Semaphore(3),
    ],
)
async def test_tasks_get_a_lock_or_a_limiter_in_the_same_order(repeat, shared):
    async def course(ctx):
        order = []

        async def work(limiter, name):
            async with limiter:
                order.append(await ctx.once(name, str, name))

        for round_ in range(6):
            limiter = shared(loops.library())
            async with loops.open_nursery() as nursery:
                for number in range(5):
                    nursery.start_soon(work, limiter, f"{round_}.{number}")
        return order

    assert len(await repeat.same(course, replay="strict")) == 30


async def test_a_loop_in_another_order_gives_no_item_the_result_of_another(repeat):
    refunded = []

    async def course(ctx):
        async def refund(item):
            return await ctx.once("refund", lambda: refunded.append(item) or item.upper())

        return {item: await refund(item) for item in ("abc" if ctx.attempt == 1 else "cab")}

    await repeat.first(course)
    await repeat.again(course)
    assert (repeat.seen[1], refunded) == ({"a": "A", "b": "B", "c": "C"}, list("abc"))
    assert "once('refund') with other arguments" in repeat.differences[0]


async def test_an_argument_that_varies_does_not_make_another_call(repeat):
    async def course(ctx):
        return [await ctx.once("log", str, uuid4()) for _ in range(3)]

    assert len(set(await repeat.same(course, replay="strict"))) == 3


@pytest.mark.parametrize("beside", [[], [OSError("while closing")]], ids=["alone", "with an error"])
async def test_a_cancellation_that_leaves_a_once_in_a_group_is_recorded(repeat, beside):
    calls = []

    async def connect():
        calls.append(1)
        try:
            await loops.sleep(math.inf)
        except loops.CANCELLED as cancelled:
            raise BaseExceptionGroup("", [cancelled, *beside]) from None

    async def course(ctx):
        try:
            with loops.move_on_after(0.05):
                await ctx.once("card", connect)
        except ExceptionGroup as group:
            return repr(group.exceptions), await ctx.once("wallet", str)
        return "too slow", await ctx.once("wallet", str)

    outcome, _ = await repeat.same(course, replay="strict")
    assert (outcome, calls) == (repr(tuple(beside)) if beside else "too slow", [1])
