"""`approval` as a function of the payload, and `ctx.approval`."""

import asyncio
import threading

import attrs
import pytest
import trio

from tests.support.kernel import Note, agent, echo, ended, history, running, said, start, until, with_status
from xmlpipeline import Forward
from xmlpipeline.config import ConfigError
from xmlpipeline.journal import Effects
from xmlpipeline.pump import Registry, approvals


def is_large(payload):
    return payload.text.startswith("large")


async def held(organism, count=1):
    async def all_of_them():
        found = await with_status(organism, "held")
        return found if len(found) == count else None

    return await until(all_of_them)


async def tell_approval(payload, ctx):
    return Note(repr(ctx.approval and (ctx.approval.by, ctx.approval.reason)))


async def by_ask(payload, ctx):
    return await ctx.ask("refund", payload)


async def by_send(payload, ctx):
    ctx.send("refund", payload)


async def by_forward(payload, ctx):
    return Forward("refund", payload)


async def by_delay(payload, ctx):
    ctx.send("refund", payload, after=0.01)


async def by_start(payload, ctx):
    ctx.start("refund", payload)


@pytest.mark.parametrize("sender", [None, by_ask, by_send, by_forward, by_delay, by_start])
async def test_it_sees_each_message_once_and_off_the_event_loop(sender):
    seen, done = [], []

    def rule(payload):
        seen.append((payload.text, threading.current_thread() is threading.main_thread()))
        return is_large(payload)

    async def refund(payload, ctx):
        done.append(payload.text)

    agents = agent("refund", refund, approval=rule), agent("sender", sender or echo, "refund")
    async with running("memory", *agents) as organism:
        await start(organism, "sender" if sender else "refund", "large")
        [message] = await held(organism)
        await start(organism, "sender" if sender else "refund", "small")
        await until(lambda: done == ["small"])
        await organism.pump.decide(message.id, "approve")
        await until(lambda: done == ["small", "large"])
    assert seen == [("large", False), ("small", False)]


async def test_the_verdict_is_stored_with_the_message(store):
    async with running(store, agent("refund", tell_approval, approval=is_large)) as organism:
        await organism.pump.pause("refund")
        small, large = await start(organism, "refund", "small"), await start(organism, "refund", "large")
    opposite = agent("refund", tell_approval, approval=lambda payload: not is_large(payload))
    async with running(store, opposite) as organism:
        await organism.pump.resume("refund")
        await ended(organism, small)
        assert await said(organism, small) == ["None"]
        assert await history(organism, large) == [("console", "refund", "held")]


async def test_approval_for_every_message_holds_those_that_a_function_let_through(sqlite_store):
    async with running(sqlite_store, agent("refund", echo, approval=is_large)) as organism:
        await organism.pump.pause("refund")
        await start(organism, "refund", "small")
    async with running(sqlite_store, agent("refund", echo, approval=True)) as organism:
        await held(organism)


async def test_a_reload_keeps_verdicts_until_it_asks_for_approval_of_every_message():
    async def reload(function):
        registry = organism.pump.registry
        refund = attrs.evolve(registry.agents["refund"], approval_function=function)
        await organism.pump.swap(Registry(registry.spec, [refund]), Effects())

    async with running("memory", agent("refund", echo, approval=is_large)) as organism:
        await organism.pump.pause("refund")
        await start(organism, "refund", "small")
        await reload(lambda payload: True)
        assert await with_status(organism, "held") == []
        await reload(None)
        await held(organism)


async def test_an_async_function_runs_on_its_agents_loop():
    async def rule(payload):
        await asyncio.sleep(0)
        return False

    async with running("memory", agent("refund", echo, approval=rule, loop="asyncio")) as organism:
        assert (await organism.inject("refund", Note(), wait=10)).status == "completed"


def raises(payload):
    raise LookupError("no rate")


async def hangs(payload):
    await trio.sleep_forever()


@pytest.mark.parametrize(
    ("rule", "logged"),
    [(raises, "LookupError: no rate"), (lambda _: None, "returned None"), (hangs, "took over")],
)
async def test_a_function_that_gives_no_verdict_holds_the_message(rule, logged, caplog, monkeypatch):
    monkeypatch.setattr(approvals, "TIMEOUT", 0.01 if rule is hangs else 30)
    async with running("memory", agent("refund", echo, approval=rule)) as organism:
        await start(organism, "refund")
        await held(organism)
    assert logged in caplog.text


async def test_it_cannot_change_what_the_function_is_given():
    def rule(payload):
        payload["amounts"].clear()
        return False

    def total(amounts: list[int]) -> int:
        return sum(amounts)

    async with running("memory", {"name": "total", "function": total, "approval": rule}) as organism:
        assert (await organism.inject("total", {"amounts": [1, 2]})).replies == [{"value": 3}]


async def test_messages_that_are_let_through_count_against_the_budget():
    looping = agent("refund", by_forward, "refund", approval=is_large)
    async with running("memory", looping, limits={"max_messages": 5}) as organism:
        assert "max_messages" in (await organism.inject("refund", Note())).error


async def test_a_steps_asks_keep_their_order_however_long_each_verdict_takes(autojump_clock):
    got = []

    async def rule(payload):
        await trio.sleep(3 - int(payload.text))
        return False

    async def refund(payload, ctx):
        got.append(payload.text)

    async def asker(payload, ctx):
        async with trio.open_nursery() as nursery:
            for number in "012":
                nursery.start_soon(ctx.ask, "refund", Note(number))
                await trio.sleep(0.1)

    async with running(
        "memory", agent("refund", refund, approval=rule), agent("a", asker, "refund")
    ) as organism:
        await organism.inject("a", Note())
    assert got == ["0", "1", "2"]


async def test_an_ask_that_is_given_up_before_its_verdict_is_never_sent(autojump_clock):
    async def asker(payload, ctx):
        with trio.move_on_after(1):
            await ctx.ask("refund", payload)
        if ctx.attempt == 1:
            raise ConnectionError

    agents = agent("refund", echo, approval=hangs), agent("a", asker, "refund", retry={"attempts": 2})
    async with running("memory", *agents) as organism:
        outcome = await organism.inject("a", Note())
        assert await history(organism, outcome.thread_id) == [("console", "a", "done")]


async def test_a_repeated_step_does_not_have_its_ask_judged_again():
    seen = []

    async def asker(payload, ctx):
        answer = await ctx.ask("refund", payload)
        if ctx.attempt == 1:
            raise ConnectionError
        return answer

    refund = agent("refund", echo, approval=lambda payload: bool(seen.append(payload)))
    async with running(
        "memory", refund, agent("a", asker, "refund", retry={"attempts": 2, "backoff": 0})
    ) as organism:
        assert (await organism.inject("a", Note())).status == "completed"
    assert len(seen) == 1


@pytest.mark.parametrize("decision", ["approve", "edit"])
async def test_the_step_knows_who_approved_it_also_after_a_restart(store, decision):
    refund = agent("refund", tell_approval, approval=True)
    async with running(store, refund) as organism:
        await organism.pump.pause("refund")
        thread = await start(organism, "refund")
        [message] = await held(organism)
        payload = Note("less") if decision == "edit" else None
        await organism.pump.decide(message.id, decision, payload=payload, reason="Known customer", by="ada")
    async with running(store, refund) as organism:
        await organism.pump.resume("refund")
        await ended(organism, thread)
        assert await said(organism, thread) == ["('ada', 'Known customer')"]


@pytest.mark.parametrize(
    ("approval", "said"),
    [
        ("maybe", "expected true, false or the dotted name"),
        (lambda a, b: True, "is called with the payload alone"),
    ],
)
def test_a_wrong_approval_is_a_mistake(approval, said):
    with pytest.raises(ConfigError, match=said):
        running("memory", agent("refund", echo, approval=approval))


def pay(customer: str, amount: int = 1):
    return "paid"


def is_new(customer):
    return customer == "new"


async def is_new_and_small(amount: int, *, customer: str, limit=5):
    return customer == "new" and amount < limit


@pytest.mark.parametrize("rule", [is_new, is_new_and_small, lambda call: call.customer == "new"])
@pytest.mark.parametrize("loop", ["trio", "asyncio"])
async def test_it_may_name_the_parameters_of_a_function(rule, loop):
    async with running(
        "memory", {"name": "pay", "function": pay, "approval": rule, "loop": loop}
    ) as organism:
        await organism.inject("pay", {"customer": "new"}, wait=0)
        await held(organism)
        with trio.fail_after(10):
            assert (await organism.inject("pay", {"customer": "old"})).replies == [{"text": "paid"}]


def misspelt(custmer: str): ...
def one_value(text: str | None): ...


@pytest.mark.parametrize(
    ("entry", "said"),
    [
        ({"function": pay, "approval": misspelt}, "'custmer' is one value; did you mean 'customer'"),
        ({"function": pay, "approval": lambda customer, total: True}, r"its fields \(customer, amount\)"),
        ({"handler": echo, "payload": {"text": "str"}, "approval": one_value}, "alone, and 'text' is one"),
    ],
)
async def test_one_that_would_take_the_payload_for_a_field_is_a_mistake(entry, said):
    with pytest.raises(ConfigError, match=said):
        async with running("memory", {"name": "a", **entry}):
            pass
