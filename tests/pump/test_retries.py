"""A retry does afresh what made the step fail, and sees all else again."""

from contextlib import suppress

import pytest

from tests.support import loops
from tests.support.kernel import Note, agent, echo, ended, events, hang, in_state, running, start, until
from tests.support.loops import loop  # noqa: F401
from tests.support.replay import failing
from xmlpipeline import AgentError, PermanentError

pytestmark = pytest.mark.usefixtures("loop")


@pytest.fixture(params=["automatic", "by hand"])
def twice(request):
    """Runs a strict step that fails at first, and returns what its second attempt returned."""

    async def run(course, *others):
        async def handler(payload, ctx):
            return Note(str(await course(ctx)))

        attempts = 2 if request.param == "automatic" else 1
        a = agent("a", handler, "*", retry={"attempts": attempts}, replay="strict")
        async with running("memory", a, *others) as organism:
            thread_id = (await organism.inject("a", {}, wait=3600)).thread_id
            if attempts == 1:
                await organism.pump.retry(thread_id)
            thread = await organism.pump.finished(thread_id, 3600)
            assert (thread.status, thread.error) == ("completed", None)
            assert len(await events(organism, thread_id, "step_retried")) == attempts - 1
            [reply] = await organism.journal.replies(thread_id, 0, "console")
            return reply.view.removeprefix('{"text":"').removesuffix('"}')

    return run


def as_agent(name, function):
    async def handler(payload, ctx):
        return Note(await function())

    return agent(name, handler)


async def test_a_failure_in_the_final_chain_is_tried_again_even_after_an_alert(twice, autojump_clock):
    pay, alert = failing(1), failing(0)

    async def course(ctx):
        try:
            return await ctx.once("pay", pay)
        except ConnectionError as error:
            await ctx.once("alert", alert)
            raise RuntimeError("not paid") from error

    assert (await twice(course), pay.calls, alert.calls) == ("ok", 2, 1)


async def test_a_failure_that_a_success_followed_stays_and_the_one_after_it_does_not(twice, autojump_clock):
    card, invoice, ship = failing(1), failing(0), failing(1)

    async def course(ctx):
        try:
            await ctx.once("card", card)
        except ConnectionError:
            await ctx.once("invoice", invoice)
        return await ctx.once("ship", ship)

    assert (await twice(course), card.calls, invoice.calls, ship.calls) == ("ok", 1, 1, 2)


async def test_a_sleep_between_failures_is_no_success(twice, autojump_clock):
    pay = failing(3)

    async def course(ctx):
        for _ in range(3):
            with suppress(ConnectionError):
                return await ctx.once("pay", pay)
            await ctx.sleep(1)
        raise RuntimeError("gave up")

    assert (await twice(course), pay.calls) == ("ok", 4)


async def test_a_success_that_only_ended_later_does_not_follow_a_failure(twice, autojump_clock):
    bad, good = failing(1), failing(0)

    async def slow():
        await loops.sleep(5)
        return await good()

    async def course(ctx):
        answers = await ctx.ask_all([("bad", Note()), ("slow", Note())])
        assert not any(isinstance(answer, AgentError) for answer in answers)
        return "both"

    assert await twice(course, as_agent("bad", bad), as_agent("slow", slow)) == "both"
    assert (bad.calls, good.calls) == (2, 1)


async def test_a_loop_s_failed_item_is_tried_again_in_its_own_place(twice, autojump_clock):
    bob, sent = failing(1, "bob"), []

    async def send(name):
        sent.append(await bob() if name == "bob" else name)
        return sent[-1]

    async def course(ctx):
        receipts, errors = [], []
        for name in ("ann", "bob", "cy"):
            try:
                receipts.append(await ctx.once("send", send, name))
            except ConnectionError as error:
                errors.append(error)
        if errors:
            raise ExceptionGroup("some were not sent", errors)
        return " ".join(receipts)

    assert (await twice(course), sent) == ("ann bob cy", ["ann", "cy", "bob"])


async def test_what_a_failing_sibling_or_a_deadline_gave_up_is_done_in_the_retry(twice, autojump_clock):
    async def slow_at_first(payload, ctx):
        await loops.sleep(next(delays))

    async def course(ctx):
        async def sibling():
            await loops.sleep(1)
            assert ctx.attempt > 1

        try:
            async with loops.open_nursery() as nursery:
                nursery.start_soon(sibling)
                await ctx.ask("b", Note())
        except ExceptionGroup:
            await ctx.once("alert", failing(0))
            raise
        return "done"

    async def impatient(ctx):
        try:
            with loops.fail_after(5):
                await ctx.ask("b", Note())
        except loops.TOO_SLOW:
            await ctx.once("alert", failing(0))
            raise
        return "done"

    for each in (course, impatient):
        delays = iter([100, 2])
        assert await twice(each, agent("b", slow_at_first)) == "done"


async def test_an_ask_that_was_given_up_for_another_that_succeeded_stays_given_up(twice, autojump_clock):
    ship, first_choice = failing(1), failing(0)

    async def slow():
        await loops.sleep(10 if not ship.calls else 0)
        return await first_choice()

    async def course(ctx):
        with loops.move_on_after(5):
            return await ctx.ask("first", Note())
        await ctx.ask("second", Note())
        return await ctx.once("ship", ship)

    assert await twice(course, as_agent("first", slow), agent("second", echo)) == "ok"
    assert first_choice.calls == 0


async def test_a_failure_inside_a_once_that_succeeded_is_not_run_again(twice, autojump_clock):
    inner, ship = failing(1), failing(1)

    async def course(ctx):
        async def outer():
            with suppress(AgentError):
                await ctx.ask("inner", Note())

        await ctx.once("outer", outer)
        return await ctx.once("ship", ship)

    assert (await twice(course, as_agent("inner", inner)), inner.calls) == ("ok", 1)


async def test_cleaning_up_after_an_unrecorded_failure_is_no_divergence(twice, autojump_clock):
    async def course(ctx):
        try:
            assert ctx.attempt > 1
        except AssertionError:
            await ctx.once("alert", failing(0))
            raise
        return await ctx.once("pay", failing(0))

    assert await twice(course) == "ok"


async def test_a_wait_that_ran_out_waits_again(autojump_clock):
    async def handler(payload, ctx):
        return Note(await ctx.wait_for("signed", timeout=60))

    async with running("memory", agent("a", handler)) as organism:
        thread = (await organism.inject("a", {})).thread_id
        await organism.pump.retry(thread)
        await loops.sleep(30)
        assert await organism.pump.signal(thread, "signed", "yes")
        assert (await ended(organism, thread)).status == "completed"


async def test_a_restart_during_the_backoff_does_not_use_up_the_retry(sqlite_store):
    pay, bank = failing(1), failing(1)

    async def handler(payload, ctx):
        await (ctx.once("pay", pay) if payload.text else ctx.ask("bank", payload))

    agents = agent("a", handler, "*", retry={"attempts": 2, "backoff": "1h"}), as_agent("bank", bank)
    async with running(sqlite_store, *agents) as organism:
        threads = [await start(organism, "a", text) for text in ("once", "")]
        for thread in threads:
            await until(lambda thread=thread: events(organism, thread, "step_retried"))
    async with running(sqlite_store, *agents) as organism:
        assert [(await ended(organism, thread)).status for thread in threads] == ["completed"] * 2
    assert (pay.calls, bank.calls) == (2, 2)


@pytest.mark.parametrize("where", ["handler", "once", "task"])
async def test_a_permanent_error_skips_the_retries(where, autojump_clock):
    refuse = failing(9, error=lambda _: PermanentError("no such card"))

    async def handler(payload, ctx):
        async with loops.open_nursery() as nursery:
            nursery.start_soon(refuse if where == "task" else loops.checkpoint)
        await (ctx.once("pay", refuse) if where == "once" else refuse())

    async with running("memory", agent("a", handler, retry={"attempts": 5})) as organism:
        assert ((await organism.inject("a", {})).error, refuse.calls) == ("a: no such card", 1)


async def test_a_retry_of_one_dead_letter_leaves_the_thread_failed_by_the_other():
    pay = failing(2)

    async def both(payload, ctx):
        ctx.send("pay/1", payload)
        ctx.send("pay/2", payload)
        ctx.send("idle", payload)

    agents = agent("a", both, "*"), as_agent("pay", pay), agent("idle", echo)
    async with running("memory", *agents) as organism:
        thread = (await organism.inject("a", {})).thread_id
        [stored] = await organism.journal.stored([thread], ["failed"])
        first, second = stored.messages
        assert await organism.pump.retry(thread, [first.id]) == [first.id]
        assert (await ended(organism, thread)).error == f"{second.recipient}: ConnectionError: down"
        assert await organism.pump.retry(thread) == [second.id]
        assert (await ended(organism, thread)).status == "completed"


async def test_a_retried_message_keeps_its_new_place_in_the_queue_through_a_restart(store):
    order = []

    async def at_first(payload, ctx):
        assert payload.text != "old"
        await hang(payload, ctx)

    async def later(payload, ctx):
        order.append(payload.text)

    async with running(store, agent("a", at_first)) as organism:
        thread = (await organism.inject("a", Note("old"))).thread_id
        for text in ("running", "queued"):
            await start(organism, "a", text, thread)
        await in_state(organism, "a", "processing")
        await organism.pump.retry(thread)
        await start(organism, "a", "last", thread)
    async with running(store, agent("a", later)) as organism:
        await ended(organism, thread)
    assert order == ["running", "queued", "old", "last"]


async def test_a_call_that_fails_after_a_fallback_in_the_same_except_block_brings_back_only_itself(
    twice, autojump_clock
):
    card, invoice, email = failing(1), failing(0), failing(1)

    async def course(ctx):
        try:
            return await ctx.once("card", card)
        except ConnectionError:
            await ctx.once("invoice", invoice)
            return await ctx.once("email", email)

    assert (await twice(course), card.calls, invoice.calls, email.calls) == ("ok", 1, 1, 2)
