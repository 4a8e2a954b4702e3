"""Faults that the simulation found, each made to happen."""

from contextlib import suppress

import attrs
import pytest

from tests.support import loops
from tests.support.kernel import (
    Note,
    agent,
    echo,
    ended,
    history,
    running,
    start,
    until,
    with_status,
)
from tests.support.loops import loop  # noqa: F401
from xmlpipeline import AgentError, PermanentError
from xmlpipeline.errors import Conflict
from xmlpipeline.journal import Effects, JournalError, reads
from xmlpipeline.journal.sqlite import MemoryDriver
from xmlpipeline.pump import Registry

pytestmark = pytest.mark.usefixtures("loop")

TWICE = {"retry": {"attempts": 2, "backoff": 1}, "replay": "strict"}
ONCE = {"retry": {"attempts": 1}, "replay": "strict"}


async def reload(organism, name, **changes):
    """Change one agent, or with no changes remove it."""
    registry = organism.pump.registry
    specs = [spec for spec in registry.agents.values() if spec.name != name]
    specs += [attrs.evolve(registry.agents[name], **changes)] if changes else []
    await organism.pump.swap(Registry(registry.spec, specs), Effects())


async def in_tasks(*bodies):
    async with loops.open_nursery() as tasks:
        for body in bodies:
            tasks.start_soon(body, name="task")


async def test_a_step_that_backs_off_while_a_reload_asks_for_approval_is_held(autojump_clock):
    attempts = []

    async def flaky(payload, ctx):
        attempts.append(ctx.attempt)
        if ctx.attempt == 1:
            raise OSError

    async with running("memory", agent("a", flaky, **TWICE)) as organism:
        thread_id = await start(organism, "a")
        await until(lambda: attempts)
        await reload(organism, "a", approval=True)
        [held] = await until(lambda: with_status(organism, "held"))
        assert attempts == [1]
        await organism.pump.decide(held.id, "approve")
        assert (await ended(organism, thread_id)).status == "completed"


async def test_a_step_that_gets_its_slot_as_a_reload_asks_for_approval_is_held(autojump_clock):
    async with running("memory", agent("a", echo)) as organism:
        await organism.pump.pause("a")
        thread_id = await start(organism, "a")
        queue = organism.pump._working().scheduler.queue("a")
        queue.paused = False
        queue.fill_slots()
        await reload(organism, "a", approval=True)
        await loops.sleep(1)
        assert await history(organism, thread_id) == [("console", "a", "held")]


async def test_a_failed_read_of_earlier_asks_does_not_reach_the_handler(autojump_clock, monkeypatch):
    asks_of, faults = reads.asks_of, [JournalError("the read fails")]

    def unreliable(*args):
        if faults:
            raise faults.pop()
        return asks_of(*args)

    async def asker(payload, ctx):
        answer = await ctx.ask("b", Note(str(ctx.attempt)))
        if ctx.attempt == 1:
            raise OSError
        return answer

    monkeypatch.setattr(reads, "asks_of", unreliable)
    async with running("memory", agent("a", asker, "b", retry={"attempts": 2}), agent("b", echo)) as organism:
        assert (await organism.inject("a", {})).replies == [{"text": "2"}]
    assert faults == []


async def test_an_answer_to_a_retried_ask_waits_for_what_the_step_redoes_before_it(autojump_clock):
    async def asker(payload, ctx):
        await loops.sleep(1)  # The dead letter runs again meanwhile.
        with loops.move_on_after(1):
            await ctx.wait_for("nothing")
        return await ctx.ask("b", payload)

    async def flaky(payload, ctx):
        if ctx.attempt == 1:
            raise PermanentError
        return Note("answered")

    async with running("memory", agent("a", asker, "b", **TWICE), agent("b", flaky)) as organism:
        assert (await organism.inject("a", {})).replies == [{"text": "answered"}]


async def test_an_ask_keeps_its_answer_when_a_later_one_of_that_agent_was_refused(autojump_clock):
    answers = []

    async def asker(payload, ctx):
        answers.append(await ctx.ask("b", Note("first")))
        await ctx.wait_for("go")
        await ctx.ask("b", Note("second"))

    async with running("memory", agent("a", asker, "b", **TWICE), agent("b", echo)) as organism:
        thread_id = await start(organism, "a")
        await until(lambda: answers)
        await reload(organism, "b")
        await organism.pump.signal(thread_id, "go", None)
        assert "there is no agent" in (await ended(organism, thread_id)).error
    assert answers == [Note("first")] * 2


async def test_a_nested_once_is_not_called_again_when_another_task_takes_its_item(autojump_clock):
    calls = []

    async def handler(payload, ctx):
        async def process(item):
            await ctx.once("charge", calls.append, item)
            if ctx.attempt == 1:
                raise OSError

        async def work():
            await ctx.once("process", process, "A")

        async def idle():
            pass

        await in_tasks(*([work, idle] if ctx.attempt == 1 else [idle, work]))

    async with running("memory", agent("a", handler, **TWICE)) as organism:
        assert (await organism.inject("a", {})).status == "completed"
    assert calls == ["A"]


async def test_a_once_that_is_cancelled_in_another_task_keeps_its_result(autojump_clock):
    calls = []

    async def handler(payload, ctx):
        async def work():
            with loops.cancel_scope() as scope:
                if ctx.attempt == 2:
                    scope.cancel()
                await ctx.once("charge", calls.append, "A")

        async def idle():
            pass

        try:
            await ctx.wait_for("nothing", 1)
        except TimeoutError as error:
            missed = error
        await in_tasks(*([work, idle] if ctx.attempt == 1 else [idle, work]))
        if ctx.attempt < 3:
            raise OSError from missed

    async with running("memory", agent("a", handler, retry={"attempts": 3})) as organism:
        assert (await organism.inject("a", {})).status == "completed"
    assert calls == ["A"]


async def test_no_outcome_is_given_until_the_loss_of_an_earlier_one_is_on_disk(autojump_clock, monkeypatch):
    write, given = MemoryDriver.write, {}

    async def slow_write(driver, work):
        await loops.sleep(10)
        return await write(driver, work)

    async def handler(payload, ctx):
        scopes = {}

        async def waiter(name):
            with loops.cancel_scope() as scopes[name]:
                await ctx.wait_for(name)
                given[name] = autojump_clock.current_time()
                scopes["y"].cancel()

        async with loops.open_nursery() as tasks:
            for name in "xyz":
                tasks.start_soon(waiter, name)

    monkeypatch.setattr(MemoryDriver, "write", slow_write)
    async with running("memory", agent("a", handler)) as organism:
        thread_id = await start(organism, "a")
        await loops.sleep(1)
        async with loops.open_nursery() as clients:  # All three are in the next commit.
            for name in "xyz":
                clients.start_soon(organism.pump.signal, thread_id, name, None)
                await loops.sleep(1)
        await ended(organism, thread_id)
    assert list(given) == ["x", "z"]
    assert given["z"] > given["x"]


async def test_a_letter_that_failed_with_the_budget_is_handled_once_its_asker_is_dropped(autojump_clock):
    async def asker(payload, ctx):
        await ctx.ask("b", payload)

    async def spender(payload, ctx):
        await ctx.ask("c", payload)

    agents = agent("a", asker, "b"), agent("b", spender, "c"), agent("c", echo)
    async with running("memory", *agents, limits={"max_messages": 2}) as organism:
        thread_id = (await organism.inject("a", {})).thread_id
        await organism.pump.pause("a")
        await organism.pump.retry(thread_id)
        await organism.pump.kill(thread_id)
        [letter] = await with_status(organism, "failed")
        assert (letter.recipient, letter.progress.handled) == ("b", True)


async def test_a_retry_leaves_alone_a_letter_that_is_handled_while_it_reads(autojump_clock, monkeypatch):
    read = MemoryDriver.read

    async def slow_read(driver, work):
        result = await read(driver, work)
        await loops.sleep(10)
        return result

    async def asker(payload, ctx):
        with suppress(AgentError):
            await ctx.ask("b", payload)
        await ctx.sleep(5)

    async def broken(payload, ctx):
        raise PermanentError

    async with running("memory", agent("a", asker, "b"), agent("b", broken)) as organism:
        thread_id = await start(organism, "a")
        await until(lambda: with_status(organism, "failed"))
        monkeypatch.setattr(MemoryDriver, "read", slow_read)
        with pytest.raises(Conflict, match="no dead letters to retry"):
            await organism.pump.retry(thread_id)


async def test_a_signal_that_a_dead_letter_never_received_goes_back_to_the_thread(autojump_clock):
    async def waiter(payload, ctx):
        return Note(await ctx.wait_for("go", 1000))

    async def spender(payload, ctx):
        await ctx.wait_for("spend")
        await ctx.ask_all([("c", payload)] * 3)

    async def waits():
        return len(await organism.journal.waits(thread_id)) == 2

    agents = agent("a", waiter, concurrency=1, timeout=10_000), agent("b", spender, "c"), agent("c", echo)
    async with running("memory", *agents, limits={"max_messages": 2}) as organism:
        thread_id = await start(organism, "a")
        await start(organism, "b", thread_id=thread_id)
        await until(waits)
        organism.pump._working().scheduler.queue("a").concurrency = 0  # So the step cannot go on.
        await organism.pump.signal(thread_id, "go", "value")
        await organism.pump.signal(thread_id, "spend", None)
        await ended(organism, thread_id)
        await organism.pump.dismiss(thread_id)
        [stored] = await organism.journal.stored([thread_id])
        assert stored.signals == {"go": ["value"]}


async def test_a_retry_leaves_alone_an_ask_that_failed_in_a_once_that_was_worked_around(autojump_clock):
    payments = []

    async def order(payload, ctx):
        try:
            await ctx.once("pay", ctx.ask, "card", payload)
        except AgentError:
            await ctx.once("invoice", payments.append, "invoice")
        await ctx.sleep(1)
        if ctx.attempt == 1:
            raise OSError

    async def card(payload, ctx):
        if ctx.attempt == 1:
            raise PermanentError
        payments.append("card")

    async with running("memory", agent("a", order, "card", **TWICE), agent("card", card)) as organism:
        assert (await organism.inject("a", {})).status == "completed"
    assert payments == ["invoice"]


async def test_a_retry_keeps_the_order_of_what_was_seen_before_an_ask_all_returned(autojump_clock):
    orders = []

    async def slow(payload, ctx):
        await ctx.sleep(10)

    async def handler(payload, ctx):
        orders.append(order := [])

        async def late():
            await loops.sleep(ctx.attempt - 1)
            await ctx.sleep(1)
            order.append("first")

        async def early():
            await ctx.sleep(2)
            order.append("second")

        async def fails():
            [error, _] = await ctx.ask_all([("nobody", payload), ("slow", payload)])
            raise error

        await in_tasks(fails, late, early)

    async with running("memory", agent("a", handler, "slow", **TWICE), agent("slow", slow)) as organism:
        await organism.inject("a", {})
    assert orders == [["first", "second"]] * 2


async def test_a_deadline_does_not_pass_while_a_repeat_waits_to_be_given_its_outcomes(autojump_clock):
    seen = []

    async def handler(payload, ctx):
        async def work():
            with loops.fail_after(1):
                await ctx.sleep(0.5)
                await loops.checkpoint()
                seen.append(ctx.attempt)

        async def other():
            await loops.sleep(3 * (ctx.attempt - 1))
            await ctx.sleep(0.25)

        await in_tasks(work, other)
        if ctx.attempt == 1:
            raise OSError

    async with running("memory", agent("a", handler, **TWICE)) as organism:
        await organism.inject("a", {})
        assert await with_status(organism, "failed") == []
    assert seen == [1, 2]
